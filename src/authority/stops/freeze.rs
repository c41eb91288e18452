//! The emergency freeze of every agent, which takes two operators (attp-01 section 7.3).
//!
//! The decision is one commit in the system scope. It is then copied to every partition, where
//! requests read it atomically with their own records, and only then reported as done.

use std::sync::Arc;

use futures_util::future::join_all;
use serde::Serialize;
use serde_json::json;
use tracing::Instrument;

use super::FreezeService;
use super::kills::wait_out_second_of;
use crate::audit::{AuditEntryType, SYSTEM_CHAIN};
use crate::clock::{MINUTE_MS, Time};
use crate::error::{Error, ErrorKind};
use crate::model::freeze::{FreezeControl, FreezeState, PendingFreezeVote};
use crate::model::kill_switch::{Stop, StopKind};
use crate::model::manager::Manager;
use crate::txn::{Transactions, Txn};

const CONFIRM_WITHIN_MS: i64 = 10 * MINUTE_MS;

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct FreezeStatus {
    pub frozen: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stop: Option<Stop>,
    /// A request for the opposite state that awaits a second operator.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pending: Option<PendingFreezeVote>,
}

impl FreezeService {
    /// One operator's vote to freeze, or to unfreeze.
    pub async fn vote_freeze(
        self: &Arc<Self>,
        by: Manager,
        frozen: bool,
        reason: Option<String>,
    ) -> Result<FreezeStatus, Error> {
        by.check_operator()?;
        let service = self.clone();
        // A task of its own, so that a caller who hangs up does not leave it half spread.
        let vote_and_spread = async move {
            let vote = move |txn: &mut Txn<'_>| vote(txn, &by, frozen, &reason);
            let keys = vec![FreezeControl::key().into_name()];
            let voted = service
                .transactions
                .transact(SYSTEM_CHAIN, keys, vote)
                .await;
            if voted.is_err() {
                // It may be decided all the same, and a freeze should not wait for upkeep.
                let service = service.clone();
                tokio::spawn(async move { service.finish_freeze().await }.in_current_span());
            }
            let last_thrown_at = voted?;
            let status = service.finish_freeze().await?;
            if !status.frozen {
                wait_out_second_of(&service.clock, last_thrown_at).await;
            }
            Ok(status)
        };
        let voted = tokio::spawn(vote_and_spread.in_current_span());
        voted.await.map_err(Error::internal)?
    }

    /// Completes a freeze or unfreeze that is decided but not yet in every partition, so the
    /// status returned holds everywhere.
    pub async fn finish_freeze(&self) -> Result<FreezeStatus, Error> {
        let control = self
            .transactions
            .get(SYSTEM_CHAIN, &FreezeControl::key())
            .await?
            .unwrap_or_default();
        let epoch = control.decided.epoch;
        if control.spread_epoch < epoch {
            if control.decided.switch.stop.is_none() {
                self.confirm_unfreeze(epoch).await?;
            }
            let copies = Transactions::key_of_each_partition()
                .map(|scope| self.copy_freeze(scope, control.decided.clone()));
            // A node that is down must not keep the freeze from the others.
            join_all(copies)
                .await
                .into_iter()
                .try_for_each(|copied| copied)?;
            let keys = vec![FreezeControl::key().into_name()];
            let noted = self.transactions.transact(SYSTEM_CHAIN, keys, move |txn| {
                let mut control = txn.cloned(&FreezeControl::key())?.unwrap_or_default();
                control.spread_epoch = control.spread_epoch.max(epoch);
                txn.put(FreezeControl::key(), control);
                Ok(())
            });
            noted.await?;
        }
        Ok(FreezeStatus {
            frozen: control.decided.switch.stop.is_some(),
            stop: control.decided.switch.stop,
            pending: control
                .pending
                .filter(|pending| self.clock.now() <= pending.expires_at),
        })
    }

    /// If a failover lost the decision but not its copies, agents would run while the status
    /// said "frozen". The other way round errs on the safe side, so a freeze is spread at once.
    async fn confirm_unfreeze(&self, epoch: u64) -> Result<(), Error> {
        let keys = vec![FreezeControl::key().into_name()];
        let confirmed = self.transactions.transact(SYSTEM_CHAIN, keys, move |txn| {
            txn.await_replica();
            match txn.get(&FreezeControl::key())? {
                Some(control) if control.decided.epoch >= epoch => Ok(()),
                _ => Err(Error::new(
                    ErrorKind::Unavailable,
                    "the store lost the unfreeze in a failover; send it again",
                )),
            }
        });
        confirmed.await
    }

    async fn copy_freeze(&self, scope: String, decided: FreezeState) -> Result<(), Error> {
        let copied =
            self.transactions
                .transact(&scope, vec![FreezeState::key().into_name()], move |txn| {
                    txn.await_replica();
                    if txn
                        .get(&FreezeState::key())?
                        .is_none_or(|held| held.epoch < decided.epoch)
                    {
                        txn.put(FreezeState::key(), decided.clone());
                    }
                    Ok(())
                });
        copied.await
    }
}

/// Returns when the last freeze began.
fn vote(
    txn: &mut Txn<'_>,
    by: &Manager,
    frozen: bool,
    reason: &Option<String>,
) -> Result<Option<Time>, Error> {
    txn.await_replica();
    let now = txn.now();
    let mut control = txn.cloned(&FreezeControl::key())?.unwrap_or_default();
    let switch = &mut control.decided.switch;
    let pending = control
        .pending
        .take()
        .filter(|pending| now <= pending.expires_at);
    let (requested, confirmed) = match frozen {
        true => (AuditEntryType::FreezeRequested, AuditEntryType::Freeze),
        false => (AuditEntryType::UnfreezeRequested, AuditEntryType::Unfreeze),
    };
    match pending {
        _ if switch.stop.is_some() == frozen => return Ok(switch.last_thrown_at),
        Some(first) if first.by != *by => {
            let reason = first.reason.or_else(|| reason.clone());
            txn.audit(
                None,
                &confirmed.with(json!({"requestedBy": first.by, "by": by, "reason": reason})),
            )?;
            control.decided.epoch += 1;
            if frozen {
                switch.throw(Stop {
                    kind: StopKind::Freeze,
                    by: Some(by.clone()),
                    at: now,
                    reason,
                });
            } else {
                switch.stop = None;
            }
        }
        _ => {
            txn.audit(None, &requested.with(json!({"by": by, "reason": reason})))?;
            control.pending = Some(PendingFreezeVote {
                by: by.clone(),
                reason: reason.clone(),
                expires_at: now.plus_ms(CONFIRM_WITHIN_MS),
            });
        }
    }
    let last_thrown_at = control.decided.switch.last_thrown_at;
    txn.put(FreezeControl::key(), control);
    Ok(last_thrown_at)
}
