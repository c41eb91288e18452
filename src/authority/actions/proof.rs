//! Who is acting. What needs no state is checked before the queue, and the rest in the commit.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Credential, DecisionId, Possession, SignedRequest};
use crate::authority::agent_keys::{AgentKeys, key_hash, no_key};
use crate::authority::introspect::check_audience;
use crate::authority::ledger::{Key, Txn};
use crate::authority::live::Live;
use crate::authority::possession::MARGIN_MS;
use crate::authority::token::AccessToken;
use crate::authority::worth::not_enrolled;
use crate::authority::{Authority, Client, Error};
use crate::clock::{SECOND_MS, Time};
use crate::crypto::{base64url, signed_json};
use crate::identity::{Binding, DpopProof, DpopTarget};
use crate::trust::{Code, Level, Refusal, scope};

/// An agent whose credential is genuine.
pub struct Claimant {
    pub principal: String,
    pub agent_id: String,
    /// The other agents of a delegation chain.
    pub delegators: Vec<String>,
    /// The most that the credential stands for.
    pub cap: Level,
    proof: Proof,
    nonce: Option<Nonce>,
}

enum Proof {
    Own(Arc<AccessToken>),
    Foreign { issued_at: Time },
    Signed { key_hash: String },
}

/// What makes a signed request or a DPoP proof good only once, and only for a while.
struct Nonce {
    text: String,
    from: Time,
    until: Time,
}

/// A nonce that has been used, and the decision that it led to.
#[derive(Serialize, Deserialize)]
pub struct UsedNonce {
    pub client: String,
    pub decision: DecisionId,
}

/// Why a nonce counts for nothing now.
pub struct Stale {
    pub refusal: Refusal,
    pub first_use: Option<Arc<UsedNonce>>,
}

impl Authority {
    pub(super) async fn identify(
        &self,
        client: &Client,
        credential: Credential,
    ) -> Result<Claimant, Error> {
        let (text, possession) = match credential {
            Credential::Signed(request) => return self.identify_signer(request).await,
            Credential::Token(text, possession) => (text, possession),
        };
        if let Some(token) = self.own_token(&text).transpose()? {
            check_audience(client, &token.aud.0)?;
            return Ok(Claimant {
                nonce: self.check_possession(&text, &token.cnf, possession)?,
                principal: self.home_of_token(&token).await?.principal.clone(),
                agent_id: token.agent_id().to_owned(),
                delegators: token
                    .agents()
                    .skip(1)
                    .map(|(id, _)| id.to_owned())
                    .collect(),
                cap: token.attp.trust_level,
                proof: Proof::Own(token),
            });
        }
        let identity = self.verifier.verify_for_any_audience(&text).await?;
        check_audience(client, &identity.audiences)?;
        let home = self.directory.find(&identity.agent_id).await?;
        let home = home
            .filter(|home| home.source == identity.source)
            .ok_or_else(not_enrolled)?;
        Ok(Claimant {
            nonce: self.check_possession(&text, &identity.binding, possession)?,
            principal: home.principal.clone(),
            agent_id: identity.agent_id.clone(),
            delegators: Vec::new(),
            cap: self.level_in(&identity)?,
            // With no `iat`, a token cannot show that it came after a stop.
            proof: Proof::Foreign {
                issued_at: identity.issued_at.unwrap_or_default(),
            },
        })
    }

    /// A DPoP proof names its token, and so its principal, in whose commit it is used up.
    fn check_possession(
        &self,
        token: &str,
        bound: &Binding,
        shown: Possession,
    ) -> Result<Option<Nonce>, Error> {
        let proof = shown.dpop.filter(|_| bound.dpop_key.is_some()).map(|dpop| {
            let target = DpopTarget {
                method: &dpop.method,
                url: &dpop.url,
                access_token: Some(token),
            };
            DpopProof::verify(&dpop.proof, &target, self.clock.now())
        });
        let proof = proof.transpose()?;
        bound.check(&Binding {
            certificate: shown.certificate_thumbprint,
            dpop_key: proof.as_ref().map(|proof| proof.key_thumbprint.clone()),
        })?;
        Ok(proof.map(|proof| Nonce {
            text: format!("dpop\n{}", base64url(proof.id)),
            from: Time::default(),
            until: proof.usable_until,
        }))
    }

    async fn identify_signer(&self, request: SignedRequest) -> Result<Claimant, Error> {
        request.check()?;
        let SignedRequest {
            agent_id,
            nonce,
            timestamp,
            message,
            signature,
        } = request;
        let agent_id = self.real_id(&agent_id);
        let home = self
            .directory
            .find(&agent_id)
            .await?
            .ok_or_else(not_enrolled)?;
        let keys = self
            .ledger
            .get(&home.principal, &AgentKeys::key(&agent_id))
            .await?;
        let usable = keys.ok_or_else(no_key)?.usable(self.clock.now())?;
        let key = usable
            .into_iter()
            .find(|key| signed_json::verifies(key, &message, &signature));
        let key = key.ok_or_else(|| {
            Error::identity(
                "the signature is wrong: it must be by the agent's registered key, over the \
                 RFC 8785 form of the request without `signature`",
            )
        })?;
        let window_ms = i64::from(self.settings.policy.signature_window_seconds) * SECOND_MS;
        Ok(Claimant {
            principal: home.principal.clone(),
            agent_id,
            delegators: Vec::new(),
            cap: Level::L4,
            proof: Proof::Signed {
                key_hash: key_hash(key.spki()),
            },
            nonce: Some(Nonce {
                text: nonce,
                from: timestamp.plus_ms(-window_ms),
                until: timestamp.plus_ms(window_ms),
            }),
        })
    }
}

impl Claimant {
    pub fn keys(&self) -> Vec<String> {
        let mut keys = match &self.proof {
            Proof::Own(token) => token.keys(&self.principal),
            _ => Live::keys(&self.principal, &self.agent_id),
        };
        if let Proof::Signed { .. } = self.proof {
            keys.push(AgentKeys::key(&self.agent_id).into_name());
        }
        keys.extend(
            self.nonce
                .iter()
                .map(|nonce| self.key_of(nonce).into_name()),
        );
        keys
    }

    /// The acting agent and then its delegators. It is an error if the credential has been
    /// revoked, or if any of them is stopped or has been since the credential was made.
    pub fn load_agents(&self, txn: &mut Txn<'_>) -> Result<Vec<Live>, Error> {
        if let Proof::Own(token) = &self.proof {
            return token.load_agents(txn);
        }
        if let Proof::Signed { key_hash } = &self.proof {
            let keys = txn
                .get(&AgentKeys::key(&self.agent_id))?
                .ok_or_else(no_key)?;
            keys.passport_ends(txn.now())?;
            if keys.held(txn.now()).all(|key| key.hash() != *key_hash) {
                return Err(Error::identity("the key has just been replaced"));
            }
        }
        let live = Live::load(txn, &self.agent_id)?.ok_or_else(not_enrolled)?;
        match self.proof {
            Proof::Foreign { issued_at } => live.check_issued_at(issued_at)?,
            _ => live.check_running()?,
        }
        Ok(vec![live])
    }

    pub fn stale(&self, txn: &mut Txn<'_>) -> Result<Option<Stale>, Error> {
        let (Some(nonce), now) = (&self.nonce, txn.now()) else {
            return Ok(None);
        };
        if !(nonce.from..=nonce.until).contains(&now) {
            let reason = format!(
                "the request is good from {} to {}, and it is now {now}",
                nonce.from, nonce.until
            );
            return Ok(Some(Stale {
                refusal: Refusal::new(Code::TimestampExpired, reason),
                first_use: None,
            }));
        }
        let reason = "the nonce or DPoP proof has been used; each request needs a new one";
        let used = txn.get(&self.key_of(nonce))?;
        Ok(used.map(|used| Stale {
            refusal: Refusal::new(Code::NonceReplay, reason),
            first_use: Some(used),
        }))
    }

    /// Uses up the nonce, if the credential has one.
    pub fn use_up(&self, txn: &mut Txn<'_>, client: &Client, decision: &DecisionId) {
        if let Some(nonce) = &self.nonce {
            let used = UsedNonce {
                client: client.id.clone(),
                decision: decision.clone(),
            };
            txn.put_until(self.key_of(nonce), used, nonce.until.plus_ms(MARGIN_MS));
        }
    }

    pub fn allows(&self, action: &str) -> bool {
        match &self.proof {
            Proof::Own(token) => scope::covers(&token.scopes(), action),
            Proof::Foreign { .. } | Proof::Signed { .. } => true,
        }
    }

    fn key_of(&self, nonce: &Nonce) -> Key<UsedNonce> {
        Key::new("nonce", &[&self.agent_id, "\n", &nonce.text].concat())
    }
}
