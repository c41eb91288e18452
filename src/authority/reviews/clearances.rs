//! Sanctions matches that a reviewer has found false.
//!
//! They are kept for each principal: a name says nothing about whom another principal means by
//! it, and so they are read in the same commit as the decision that relies on them.

use std::sync::Arc;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::ReviewService;
use super::queue::{MAX_PAGE, ReviewView};
use crate::audit::AuditEntryType;
use crate::error::{Error, ErrorKind};
use crate::gates::sanctions::ScreeningHit;
use crate::ids::PrincipalId;
use crate::model::clearance::{Clearance, ClearedEntry};
use crate::model::decision::{ActionRecord, DecisionId, Ruling};
use crate::model::manager::Manager;
use crate::model::principal::{check_principal_id, unknown_principal};
use crate::model::review_queue::ReviewQueue;
use crate::text::printable;
use crate::txn::Txn;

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

impl ReviewService {
    /// Clears the `chosen` matches of a decision, or all of them, for its counterparty.
    pub async fn clear_matches(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        chosen: Option<Vec<ListEntry>>,
        reason: Option<String>,
    ) -> Result<ReviewView, Error> {
        let (counterparty, matches) = matches_of(&self.find_review(&by, id.clone()).await?)?;
        let chosen = choose(&matches, chosen)?;
        self.rule_on(by, id, reason, move |_, txn, id, record, ruling| {
            let clearance = clear(txn, (id, record), &counterparty, &chosen, &ruling)?;
            if matches.iter().all(|hit| clearance.covers(hit)) {
                record.cleared = true;
                ReviewQueue::Matches.set(txn, id, false);
            }
            Ok(())
        })
        .await
    }

    pub async fn list_clearances(
        &self,
        by: &Manager,
        principal: &PrincipalId,
        after: Option<String>,
    ) -> Result<ClearancePage, Error> {
        if !by.reaches(principal) || check_principal_id(principal).is_err() {
            return Err(unknown_principal(principal));
        }
        let from = after.map(|after| after + "\0").unwrap_or_default();
        let index = Clearance::index(principal);
        let ids = (self.transactions)
            .index(Some(principal), &index, &from, MAX_PAGE)
            .await?;
        let read = async |id: &String| {
            self.transactions
                .get(principal, &Clearance::key_of(id))
                .await
        };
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
        principal: &PrincipalId,
        counterparty: &str,
        reason: Option<String>,
    ) -> Result<Clearance, Error> {
        check_principal_id(principal).map_err(|_| unknown_principal(principal))?;
        let id = Clearance::id(principal, counterparty);
        let keys = vec![Clearance::key_of(&id).into_name()];
        let withdrawn = self.transactions.transact(principal, keys, move |txn| {
            let none = || {
                Error::new(
                    ErrorKind::NotFound,
                    "nothing is cleared for this counterparty",
                )
            };
            let clearance = txn.cloned(&Clearance::key_of(&id))?.ok_or_else(none)?;
            let entry = AuditEntryType::Clearance.with(json!({
                "status": "withdrawn", "counterparty": clearance.counterparty,
                "by": by, "reason": reason,
            }));
            txn.audit(None, &entry)?;
            txn.delete(Clearance::key_of(&id));
            txn.index(&Clearance::index(&txn.principal_id()), &id, false);
            Ok(clearance)
        });
        withdrawn.await
    }
}

fn clear(
    txn: &mut Txn<'_>,
    (decision, record): (&DecisionId, &ActionRecord),
    counterparty: &str,
    chosen: &[ScreeningHit],
    ruling: &Ruling,
) -> Result<Clearance, Error> {
    let id = Clearance::id(&txn.principal_id(), counterparty);
    let mut clearance = txn.cloned(&Clearance::key_of(&id))?.unwrap_or_default();
    let new: Vec<_> = chosen.iter().filter(|hit| !clearance.covers(hit)).collect();
    if new.is_empty() {
        return Ok(clearance);
    }
    let entry = AuditEntryType::Clearance.with(json!({
        "status": "cleared", "decisionId": decision,
        "counterparty": counterparty, "matches": new, "by": ruling.by, "reason": ruling.reason,
    }));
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
    txn.index(&Clearance::index(&txn.principal_id()), &id, true);
    txn.put(Clearance::key_of(&id), clearance.clone());
    Ok(clearance)
}

/// The counterparty and the matches that the audit chain has for a decision. A reviewer can
/// clear only what was put before them.
fn matches_of(view: &ReviewView) -> Result<(String, Vec<ScreeningHit>), Error> {
    let at = |pointer| view.evidence.as_ref()?.pointer(pointer);
    let gates = at("/compliance/gates").and_then(Value::as_array);
    let matches = gates
        .into_iter()
        .flatten()
        .find_map(|gate| gate.get("matches"));
    let matches = matches.map(Vec::<ScreeningHit>::deserialize).transpose();
    let counterparty = at("/compliance/query/counterparty").and_then(Value::as_str);
    match (counterparty, matches.map_err(Error::internal)?) {
        (Some(counterparty), Some(matches)) if !matches.is_empty() => {
            Ok((counterparty.to_owned(), matches))
        }
        _ => Err(Error::conflict(
            "the action has no sanctions match to clear",
        )),
    }
}

fn choose(
    matches: &[ScreeningHit],
    chosen: Option<Vec<ListEntry>>,
) -> Result<Vec<ScreeningHit>, Error> {
    let Some(chosen) = chosen else {
        return Ok(matches.to_vec());
    };
    let is = |hit: &ScreeningHit, entry: &ListEntry| hit.list == entry.list && hit.id == entry.id;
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
