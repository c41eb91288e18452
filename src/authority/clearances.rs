//! Sanctions matches that a reviewer has found false.
//!
//! They are kept for each principal: a name says nothing about whom another principal means by
//! it, and so they are read in the same commit as the decision that relies on them.

use std::sync::Arc;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::actions::{ActionRecord, DecisionId, Ruling};
use super::directory::unknown_principal;
use super::ledger::{Key, Txn};
use super::records::check_principal_id;
use super::reviews::{MAX_PAGE, Queue};
use super::{Authority, Error, Kind, Manager, ReviewView};
use crate::crypto;
use crate::gates::sanctions::Hit;
use crate::text::printable;

/// All that is cleared for one counterparty.
#[derive(Clone, Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default)]
pub struct Clearance {
    pub counterparty: String,
    pub entries: Vec<ClearedEntry>,
}

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ClearedEntry {
    pub list: String,
    pub id: String,
    pub name: String,
    pub ruling: Ruling,
}

#[derive(Clone, Debug, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ListEntry {
    pub list: String,
    pub id: String,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct ClearancePage {
    pub clearances: Vec<Clearance>,
    pub next: Option<String>,
}

impl Clearance {
    pub(super) fn key(principal: &str, counterparty: &str) -> Key<Self> {
        Self::key_of(&Self::id(principal, counterparty))
    }

    /// An id may be given to another party later, so the name must be the one that was reviewed.
    pub(super) fn covers(&self, hit: &Hit) -> bool {
        let mut entries = self.entries.iter();
        entries.any(|it| it.list == hit.list && it.id == hit.id && it.name == hit.name)
    }

    /// Case and spacing do not make another counterparty. Any other difference does.
    fn id(principal: &str, counterparty: &str) -> String {
        let words: Vec<_> = counterparty.split_whitespace().collect();
        let name = words.join(" ").to_lowercase();
        crypto::base64url(crypto::sha256(format!("{principal}\n{name}")))
    }

    fn key_of(id: &str) -> Key<Self> {
        Key::new("clearance", id)
    }

    fn index(principal: &str) -> String {
        format!("clearances:{principal}")
    }
}

impl Authority {
    /// Clears the `chosen` matches of a decision, or all of them, for its counterparty.
    pub async fn clear_matches(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        chosen: Option<Vec<ListEntry>>,
        reason: Option<String>,
    ) -> Result<ReviewView, Error> {
        let (counterparty, matches) = matches_of(&self.review(&by, id.clone()).await?)?;
        let chosen = choose(&matches, chosen)?;
        self.rule_on(by, id, reason, move |_, txn, id, record, ruling| {
            let clearance = clear(txn, (id, record), &counterparty, &chosen, &ruling)?;
            if matches.iter().all(|hit| clearance.covers(hit)) {
                record.cleared = true;
                Queue::Matches.set(txn, id, false);
            }
            Ok(())
        })
        .await
    }

    pub async fn clearances(
        &self,
        by: &Manager,
        principal: &str,
        after: Option<String>,
    ) -> Result<ClearancePage, Error> {
        if !by.reaches(principal) || check_principal_id(principal).is_err() {
            return Err(unknown_principal(principal));
        }
        let from = after.map(|after| after + "\0").unwrap_or_default();
        let index = Clearance::index(principal);
        let ids = (self.ledger)
            .index(Some(principal), &index, &from, MAX_PAGE)
            .await?;
        let read = async |id: &String| self.ledger.get(principal, &Clearance::key_of(id)).await;
        let found = try_join_all(ids.iter().map(read)).await?;
        Ok(ClearancePage {
            clearances: found.into_iter().flatten().collect(),
            next: ids.last().filter(|_| ids.len() == MAX_PAGE).cloned(),
        })
    }

    /// Every match of the counterparty blocks again. Returns what had been cleared.
    pub async fn withdraw_clearance(
        &self,
        by: Manager,
        principal: &str,
        counterparty: &str,
        reason: Option<String>,
    ) -> Result<Clearance, Error> {
        check_principal_id(principal).map_err(|_| unknown_principal(principal))?;
        let id = Clearance::id(principal, counterparty);
        let keys = vec![Clearance::key_of(&id).into_name()];
        let withdrawn = self.ledger.transact(principal, keys, move |txn| {
            let none = || Error::new(Kind::NotFound, "nothing is cleared for this counterparty");
            let clearance = txn.cloned(&Clearance::key_of(&id))?.ok_or_else(none)?;
            let entry = json!({
                "type": "clearance", "status": "withdrawn", "counterparty": clearance.counterparty,
                "by": by, "reason": reason,
            });
            txn.audit(None, &entry)?;
            txn.delete(Clearance::key_of(&id));
            txn.index(&Clearance::index(txn.scope()), &id, false);
            Ok(clearance)
        });
        withdrawn.await
    }
}

fn clear(
    txn: &mut Txn<'_>,
    (decision, record): (&DecisionId, &ActionRecord),
    counterparty: &str,
    chosen: &[Hit],
    ruling: &Ruling,
) -> Result<Clearance, Error> {
    let id = Clearance::id(txn.scope(), counterparty);
    let mut clearance = txn.cloned(&Clearance::key_of(&id))?.unwrap_or_default();
    let new: Vec<_> = chosen.iter().filter(|hit| !clearance.covers(hit)).collect();
    if new.is_empty() {
        return Ok(clearance);
    }
    let entry = json!({
        "type": "clearance", "status": "cleared", "decisionId": decision,
        "counterparty": counterparty, "matches": new, "by": ruling.by, "reason": ruling.reason,
    });
    txn.audit(Some(&record.agent), &entry)?;
    counterparty.clone_into(&mut clearance.counterparty);
    clearance
        .entries
        .extend(new.into_iter().map(|hit| ClearedEntry {
            list: hit.list.clone(),
            id: hit.id.clone(),
            name: hit.name.clone(),
            ruling: ruling.clone(),
        }));
    txn.index(&Clearance::index(txn.scope()), &id, true);
    txn.put(Clearance::key_of(&id), clearance.clone());
    Ok(clearance)
}

/// The counterparty and the matches that the audit chain has for a decision. A reviewer can
/// clear only what was put before them.
fn matches_of(view: &ReviewView) -> Result<(String, Vec<Hit>), Error> {
    let at = |pointer| view.evidence.as_ref()?.pointer(pointer);
    let gates = at("/compliance/gates").and_then(Value::as_array);
    let matches = gates
        .into_iter()
        .flatten()
        .find_map(|gate| gate.get("matches"));
    let matches = matches.map(Vec::<Hit>::deserialize).transpose();
    let counterparty = at("/compliance/query/counterparty").and_then(Value::as_str);
    match (counterparty, matches.map_err(Error::internal)?) {
        (Some(counterparty), Some(matches)) if !matches.is_empty() => {
            Ok((counterparty.to_owned(), matches))
        }
        _ => Err(Error::new(
            Kind::Conflict,
            "the action has no sanctions match to clear",
        )),
    }
}

fn choose(matches: &[Hit], chosen: Option<Vec<ListEntry>>) -> Result<Vec<Hit>, Error> {
    let Some(chosen) = chosen else {
        return Ok(matches.to_vec());
    };
    let is = |hit: &Hit, entry: &ListEntry| hit.list == entry.list && hit.id == entry.id;
    if let Some(stranger) = chosen
        .iter()
        .find(|it| !matches.iter().any(|hit| is(hit, it)))
    {
        let (list, id) = (printable(&stranger.list, 100), printable(&stranger.id, 100));
        return Err(Error::invalid(format!(
            "matches: the action did not match entry '{id}' of the list '{list}'"
        )));
    }
    let hits = matches
        .iter()
        .filter(|hit| chosen.iter().any(|it| is(hit, it)));
    Ok(hits.cloned().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clearance_does_not_pass_to_another_party_under_the_same_id() {
        let cleared = ClearedEntry {
            list: "own.csv".into(),
            id: "7".into(),
            name: "Zoe Vorpal".into(),
            ruling: Ruling {
                by: Manager::Operator("ops".into()),
                at: crate::clock::Time::default(),
                reason: None,
            },
        };
        let clearance = Clearance {
            counterparty: "Z. Vorpal".into(),
            entries: vec![cleared],
        };
        let hit = |name: &str| Hit {
            list: "own.csv".into(),
            id: "7".into(),
            name: name.into(),
            score: 80,
        };
        assert!(clearance.covers(&hit("Zoe Vorpal")));
        assert!(!clearance.covers(&hit("Zed Vorpal")));
    }
}
