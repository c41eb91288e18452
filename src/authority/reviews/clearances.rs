//! Clearances: sanctions matches that a reviewer has marked as false positives.
//!
//! They are stored per principal, for two reasons. The same name may mean a different party to
//! another principal, and a decision can then read the clearance in its own transaction.

use std::sync::Arc;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::ReviewService;
use super::queue::{MAX_PAGE_SIZE, ReviewView};
use crate::audit::AuditEntryType;
use crate::error::{Error, ErrorKind};
use crate::gates::sanctions::ScreeningHit;
use crate::ids::PrincipalId;
use crate::model::clearance::{ClearedEntry, SanctionsClearance};
use crate::model::decision::{ActionRecord, DecisionId, ReviewerRuling};
use crate::model::manager::Manager;
use crate::model::principal::{check_principal_id, unknown_principal};
use crate::model::review_queue::ReviewQueue;
use crate::text::printable;
use crate::txn::Txn;

/// An entry of a sanctions list.
#[derive(Clone, Debug, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ListEntry {
    pub list: String,
    pub id: String,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct ClearancePage {
    pub clearances: Vec<SanctionsClearance>,
    pub next: Option<String>,
}

impl ReviewService {
    /// Clears a decision's sanctions matches for its counterparty: those `selected`, or else all.
    pub async fn clear_matches(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        selected: Option<Vec<ListEntry>>,
        reason: Option<String>,
    ) -> Result<ReviewView, Error> {
        let (counterparty, matches) = recorded_matches(&self.find_review(&by, id.clone()).await?)?;
        let selected = select_matches(&matches, selected)?;
        self.apply_ruling(by, id, reason, move |_, txn, id, record, ruling| {
            let clearance = add_clearance(txn, (id, record), &counterparty, &selected, &ruling)?;
            if matches.iter().all(|hit| clearance.covers(hit)) {
                record.cleared = true;
                ReviewQueue::Matches.set_membership(txn, id, false);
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
        if !by.can_access(principal) || check_principal_id(principal).is_err() {
            return Err(unknown_principal(principal));
        }
        let from = after.map(|after| after + "\0").unwrap_or_default();
        let index = SanctionsClearance::index_name(principal);
        let ids = (self.transactions)
            .read_index(Some(principal), &index, &from, MAX_PAGE_SIZE)
            .await?;
        let load = async |id: &String| {
            self.transactions
                .get(principal, &SanctionsClearance::key_for_id(id))
                .await
        };
        let found = try_join_all(ids.iter().map(load)).await?;
        Ok(ClearancePage {
            clearances: found.into_iter().flatten().collect(),
            next: ids.last().filter(|_| ids.len() == MAX_PAGE_SIZE).cloned(),
        })
    }

    /// Removes a counterparty's clearance, so that all its matches block actions again. Returns the
    /// removed clearance.
    pub async fn withdraw_clearance(
        &self,
        by: Manager,
        principal: &PrincipalId,
        counterparty: &str,
        reason: Option<String>,
    ) -> Result<SanctionsClearance, Error> {
        check_principal_id(principal).map_err(|_| unknown_principal(principal))?;
        let id = SanctionsClearance::id(principal, counterparty);
        let keys = vec![SanctionsClearance::key_for_id(&id).into_name()];
        let withdrawn = self.transactions.transact(principal, keys, move |txn| {
            let not_found = || {
                Error::new(
                    ErrorKind::NotFound,
                    "nothing is cleared for this counterparty",
                )
            };
            let clearance = txn
                .get_cloned(&SanctionsClearance::key_for_id(&id))?
                .ok_or_else(not_found)?;
            let entry = AuditEntryType::Clearance.with(json!({
                "status": "withdrawn", "counterparty": clearance.counterparty,
                "by": by, "reason": reason,
            }));
            txn.audit(None, &entry)?;
            txn.delete(SanctionsClearance::key_for_id(&id));
            txn.set_index_member(
                &SanctionsClearance::index_name(&txn.principal_id()),
                &id,
                false,
            );
            Ok(clearance)
        });
        withdrawn.await
    }
}

/// Adds the `selected` matches to the counterparty's clearance, and audits those that are new.
fn add_clearance(
    txn: &mut Txn<'_>,
    (decision, record): (&DecisionId, &ActionRecord),
    counterparty: &str,
    selected: &[ScreeningHit],
    ruling: &ReviewerRuling,
) -> Result<SanctionsClearance, Error> {
    let id = SanctionsClearance::id(&txn.principal_id(), counterparty);
    let mut clearance = txn
        .get_cloned(&SanctionsClearance::key_for_id(&id))?
        .unwrap_or_default();
    let uncleared: Vec<_> = selected
        .iter()
        .filter(|hit| !clearance.covers(hit))
        .collect();
    if uncleared.is_empty() {
        return Ok(clearance);
    }
    let entry = AuditEntryType::Clearance.with(json!({
        "status": "cleared", "decisionId": decision,
        "counterparty": counterparty, "matches": uncleared, "by": ruling.by, "reason": ruling.reason,
    }));
    txn.audit(Some(&record.agent), &entry)?;
    counterparty.clone_into(&mut clearance.counterparty);
    clearance
        .entries
        .extend(uncleared.into_iter().map(|hit| ClearedEntry {
            list: hit.list.clone(),
            id: hit.id.clone(),
            name: hit.name.clone(),
            ruling: ruling.clone(),
        }));
    txn.set_index_member(
        &SanctionsClearance::index_name(&txn.principal_id()),
        &id,
        true,
    );
    txn.put(SanctionsClearance::key_for_id(&id), clearance.clone());
    Ok(clearance)
}

/// The counterparty and sanctions matches in a decision's audit evidence. A reviewer can clear only
/// these, which are the ones shown in the review.
fn recorded_matches(view: &ReviewView) -> Result<(String, Vec<ScreeningHit>), Error> {
    let evidence_at = |pointer| view.evidence.as_ref()?.pointer(pointer);
    let gates = evidence_at("/compliance/gates").and_then(Value::as_array);
    let matches = gates
        .into_iter()
        .flatten()
        .find_map(|gate| gate.get("matches"));
    let matches = matches.map(Vec::<ScreeningHit>::deserialize).transpose();
    let counterparty = evidence_at("/compliance/query/counterparty").and_then(Value::as_str);
    match (counterparty, matches.map_err(Error::internal)?) {
        (Some(counterparty), Some(matches)) if !matches.is_empty() => {
            Ok((counterparty.to_owned(), matches))
        }
        _ => Err(Error::conflict(
            "the action has no sanctions match to clear",
        )),
    }
}

fn select_matches(
    matches: &[ScreeningHit],
    selected: Option<Vec<ListEntry>>,
) -> Result<Vec<ScreeningHit>, Error> {
    let Some(selected) = selected else {
        return Ok(matches.to_vec());
    };
    let is_same_entry =
        |hit: &ScreeningHit, entry: &ListEntry| hit.list == entry.list && hit.id == entry.id;
    if let Some(unmatched) = selected
        .iter()
        .find(|it| !matches.iter().any(|hit| is_same_entry(hit, it)))
    {
        let (list, id) = (
            printable(&unmatched.list, 100),
            printable(&unmatched.id, 100),
        );
        return Err(Error::invalid(format!(
            "matches: the action did not match entry '{id}' of the list '{list}'"
        )));
    }
    let hits = matches
        .iter()
        .filter(|hit| selected.iter().any(|it| is_same_entry(hit, it)));
    Ok(hits.cloned().collect())
}
