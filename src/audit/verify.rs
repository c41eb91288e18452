//! Verifies an exported audit chain using only the authority's public keys.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::{Map, Value};

use super::ChainLink;
use crate::crypto::{PublicKey, signed_json};
use crate::strict_json;

type JsonObject = Map<String, Value>;

/// Verifies an export one line at a time.
pub struct ChainVerifier {
    keys: HashMap<String, PublicKey>,
    /// Revoked keys. A signature by one counts only if a later checkpoint by a valid key covers it.
    revoked: HashMap<String, PublicKey>,
    /// Links from earlier receipts and checkpoints, which the chain must contain.
    required_links: Vec<ClaimedLink>,
    chain: Option<String>,
    end: ChainLink,
    /// The last position that a valid signature covers.
    last_signed_position: u64,
    ends_with_checkpoint: bool,
    last_checkpoint_is_revoked: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("broken at position {position}: {cause}")]
pub struct BrokenChain {
    pub position: u64,
    pub cause: String,
}

/// The members that entry lines, checkpoints and receipts have in common.
#[derive(Deserialize)]
struct ClaimedLink {
    chain: String,
    #[serde(flatten)]
    link: ChainLink,
}

impl ChainVerifier {
    pub fn new(key_set: &Value) -> Result<Self, String> {
        let keys = keys_under("keys", key_set);
        if keys.is_empty() {
            return Err(
                "holds no key with a kid; save the authority's /.well-known/jwks.json".into(),
            );
        }
        Ok(Self {
            keys,
            revoked: keys_under("revoked", key_set),
            last_checkpoint_is_revoked: false,
            required_links: Vec::new(),
            chain: None,
            end: ChainLink::default(),
            last_signed_position: 0,
            ends_with_checkpoint: false,
        })
    }

    /// Requires the chain to contain an earlier receipt or checkpoint. That may be given bare, or
    /// inside the `receipt` or `checkpoint` member in which it was delivered.
    pub fn require_inclusion(&mut self, required: &JsonObject) -> Result<(), String> {
        let inner = ["receipt", "checkpoint"]
            .iter()
            .find_map(|name| required.get(*name)?.as_object());
        let required = inner.unwrap_or(required);
        self.check_signature(required)
            .map_err(|why| format!("is no receipt or checkpoint of this authority: {why}"))?;
        self.required_links.push(claimed_link(required)?);
        Ok(())
    }

    pub fn verify_line(&mut self, line: &[u8]) -> Result<(), BrokenChain> {
        let next = self.end.position + 1;
        let at_next = |cause| BrokenChain {
            position: next,
            cause,
        };
        let line: JsonObject = strict_json::parse_object(line).map_err(at_next)?;
        match (line.get("entry"), line.get("checkpoint")) {
            (Some(Value::Object(entry)), None) => {
                self.verify_entry(&claimed_link(&line).map_err(at_next)?, entry)
            }
            (None, Some(Value::Object(checkpoint))) => self.verify_checkpoint(checkpoint),
            _ => Err(at_next(
                "the line is neither an entry nor a checkpoint".into(),
            )),
        }
    }

    /// Runs the checks that need the whole export, and returns the chain's name and last link.
    pub fn finish(self) -> Result<(String, ChainLink), BrokenChain> {
        let broken = |cause| {
            Err(BrokenChain {
                position: self.end.position + 1,
                cause,
            })
        };
        let (true, Some(chain)) = (self.ends_with_checkpoint, self.chain) else {
            return broken("the export does not end with a checkpoint, so it was cut off".into());
        };
        if self.last_checkpoint_is_revoked {
            return broken("the last checkpoint is by a revoked key, so anyone could have made it; export the chain again".into());
        }
        for ClaimedLink { chain: named, link } in &self.required_links {
            if *named != chain {
                return broken(format!(
                    "the receipt is from the chain {named:?}, and this is {chain:?}"
                ));
            }
            if link.position > self.end.position {
                return broken(format!(
                    "the chain ends before position {}, which the receipt proves: it was rolled back",
                    link.position
                ));
            }
        }
        Ok((chain, self.end))
    }

    fn verify_entry(
        &mut self,
        claimed: &ClaimedLink,
        entry: &JsonObject,
    ) -> Result<(), BrokenChain> {
        let position = self.end.position + 1;
        let broken = |cause: String| BrokenChain { position, cause };
        self.check_chain(&claimed.chain).map_err(broken)?;
        if claimed.link.position != position {
            return Err(broken(format!(
                "the entry is missing or out of order; position {} is in its place",
                claimed.link.position
            )));
        }
        let link = self
            .end
            .next(&signed_json::canonical(entry).map_err(|error| broken(error.message))?);
        if link != claimed.link {
            return Err(broken(
                "the entry does not give its hash, so one of them was changed".into(),
            ));
        }
        if entry.contains_key("signature") || entry.get("type").is_some_and(|kind| kind == "action")
        {
            self.check_signature(entry).map_err(broken)?;
            if entry.get("previousHash").and_then(Value::as_str)
                != Some(&hex::encode(self.end.hash))
            {
                return Err(self.rewritten_error("the signed previousHash of the entry", position));
            }
            self.last_signed_position = position;
        }
        let mut required_links = self
            .required_links
            .iter()
            .filter(|required| required.chain == claimed.chain);
        if required_links
            .any(|required| required.link.position == position && required.link != link)
        {
            return Err(broken("the receipt proves another history up to here: the chain was rolled back or rewritten".into()));
        }
        (self.end, self.ends_with_checkpoint) = (link, false);
        Ok(())
    }

    fn verify_checkpoint(&mut self, checkpoint: &JsonObject) -> Result<(), BrokenChain> {
        let end = self.end.position;
        let broken = |cause| BrokenChain {
            position: end,
            cause: format!("the checkpoint after it is not valid: {cause}"),
        };
        self.check_signature(checkpoint).map_err(broken)?;
        // A receipt also has a signed chain, position and hash, but does not state that the chain
        // ended there. Only a checkpoint has `at`.
        if !checkpoint.contains_key("at") {
            return Err(broken("it has no `at`".into()));
        }
        let claimed = claimed_link(checkpoint).map_err(broken)?;
        self.check_chain(&claimed.chain).map_err(broken)?;
        if claimed.link.position != end {
            let cause = format!(
                "a checkpoint for position {} follows position {end}, so entries were removed or added",
                claimed.link.position
            );
            return Err(BrokenChain {
                position: claimed.link.position.min(end) + 1,
                cause,
            });
        }
        if claimed.link != self.end {
            return Err(self.rewritten_error("the checkpoint", end));
        }
        let kid = checkpoint.get("kid").and_then(Value::as_str);
        self.last_checkpoint_is_revoked = kid.is_some_and(|kid| self.revoked.contains_key(kid));
        (self.last_signed_position, self.ends_with_checkpoint) = (end, true);
        Ok(())
    }

    /// The error for hashes that are consistent with each other but not with a signature. They were
    /// all recomputed, so the change can only be located as after the last valid signature.
    fn rewritten_error(&self, signed_item: &str, at: u64) -> BrokenChain {
        BrokenChain {
            position: (self.last_signed_position + 1).min(at),
            cause: format!(
                "{signed_item} at position {at} proves another history: an entry from here to there was changed"
            ),
        }
    }

    fn check_chain(&mut self, named: &str) -> Result<(), String> {
        let chain = self.chain.get_or_insert_with(|| named.to_owned());
        if chain == named {
            Ok(())
        } else {
            Err(format!("it is from the chain {named:?}, not {chain:?}"))
        }
    }

    fn check_signature(&self, object: &JsonObject) -> Result<(), String> {
        let kid = object
            .get("kid")
            .and_then(Value::as_str)
            .ok_or("it has no kid")?;
        let key = self
            .keys
            .get(kid)
            .or_else(|| self.revoked.get(kid))
            .ok_or_else(|| format!("its key {kid:?} is not in the key set"))?;
        if signed_json::is_signed_by(key, object) {
            Ok(())
        } else {
            Err("its signature is wrong".into())
        }
    }
}

fn keys_under(member: &str, key_set: &Value) -> HashMap<String, PublicKey> {
    let jwks = key_set.get(member).and_then(Value::as_array);
    let named = |jwk: &Value| {
        let kid = jwk.get("kid")?.as_str()?.to_owned();
        Some((kid, PublicKey::from_jwk(jwk).ok()?))
    };
    jwks.into_iter().flatten().filter_map(named).collect()
}

fn claimed_link(object: &JsonObject) -> Result<ClaimedLink, String> {
    let part = |name: &str| {
        (
            name.to_owned(),
            object.get(name).cloned().unwrap_or_default(),
        )
    };
    serde_json::from_value(
        ["chain", "position", "hash"]
            .map(part)
            .into_iter()
            .collect(),
    )
    .map_err(|_| "it lacks a chain, a position or a hash".into())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::clock::Time;
    use crate::crypto::{Signer, SoftwareKey};

    /// An export with one entry for each amount, followed by a checkpoint.
    fn export(key: &SoftwareKey, amounts: &[u64]) -> Vec<String> {
        let (mut link, mut out) = (ChainLink::default(), Vec::new());
        for amount in amounts {
            let entry = signed_json::canonical(&json!({"type": "note", "amount": amount})).unwrap();
            link = link.next(&entry);
            crate::audit::write_entry_line(
                &mut out,
                "p",
                link.position,
                &link.to_stored_entry(&entry),
            );
        }
        crate::audit::write_checkpoint_line(
            &mut out,
            &link.sign_checkpoint("p", Time::default(), key).unwrap(),
        );
        String::from_utf8(out)
            .unwrap()
            .lines()
            .map(str::to_owned)
            .collect()
    }

    fn verify(key: &SoftwareKey, lines: &[String], required: Option<&String>) -> Result<u64, u64> {
        let mut verifier = ChainVerifier::new(&json!({"keys": [key.public_jwk()]})).unwrap();
        if let Some(required) = required {
            verifier
                .require_inclusion(&serde_json::from_str(required).unwrap())
                .unwrap();
        }
        let read = lines
            .iter()
            .try_for_each(|line| verifier.verify_line(line.as_bytes()));
        read.and_then(|()| verifier.finish())
            .map(|(_, end)| end.position)
            .map_err(|broken| broken.position)
    }

    #[test]
    fn every_kind_of_tampering_is_placed() {
        let key = SoftwareKey::generate_p256().unwrap();
        let good = export(&key, &[10, 20, 30, 40]);
        let pick = |lines: &[usize]| lines.iter().map(|n| good[*n].clone()).collect::<Vec<_>>();
        let edit = |from: &str, to: &str| {
            good.iter()
                .map(|line| line.replace(from, to))
                .collect::<Vec<_>>()
        };
        assert_eq!(verify(&key, &good, None), Ok(4));
        assert_eq!(verify(&key, &export(&key, &[]), None), Ok(0));
        let mut second: JsonObject = serde_json::from_str(&good[1]).unwrap();
        second.remove("entry");
        let receipt = signed_json::sign(&key, &second).unwrap();
        let rehashed = [&export(&key, &[10, 21, 30, 40])[..4], &good[4..]].concat();
        for (lines, position) in [
            (edit("\"amount\":30", "\"amount\":31"), 3),
            (edit("\"amount\":30", "\"amount\":99,\"amount\":30"), 3),
            (edit("\"p\",\"position\":2", "\"q\",\"position\":2"), 2),
            (pick(&[0, 2, 3, 4]), 2),
            (pick(&[0, 2, 1, 3, 4]), 2),
            (pick(&[1, 2, 3, 4]), 1),
            (pick(&[0, 1, 2, 4]), 4),
            (pick(&[0, 1, 2, 3]), 5),
            (pick(&[]), 1),
            (rehashed, 1),
            (
                [&good[..2], &[json!({"checkpoint": receipt}).to_string()]].concat(),
                2,
            ),
            (export(&SoftwareKey::generate_p256().unwrap(), &[10]), 1),
        ] {
            assert_eq!(verify(&key, &lines, None), Err(position), "{lines:?}");
        }
    }

    #[test]
    fn an_earlier_checkpoint_exposes_a_rollback_that_the_authority_itself_signed() {
        let key = SoftwareKey::generate_p256().unwrap();
        let earlier = export(&key, &[10, 20, 30]);
        assert_eq!(
            verify(&key, &export(&key, &[10, 20, 30, 40]), earlier.last()),
            Ok(4)
        );
        assert_eq!(verify(&key, &export(&key, &[10]), earlier.last()), Err(2));
        assert_eq!(
            verify(&key, &export(&key, &[10, 20, 99, 40]), earlier.last()),
            Err(3)
        );
    }
}
