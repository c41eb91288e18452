//! The emergency freeze of all agents, which requires two operators (attp-01 section 7.3).
//!
//! A freeze or unfreeze is decided by one commit in the system partition. It is then copied to
//! every partition, where requests read it atomically with their own records. It is reported as
//! done only after that.

use std::sync::Arc;

use futures_util::future::join_all;
use serde::Serialize;
use serde_json::json;
use tracing::Instrument;

use super::FreezeService;
use super::kills::wait_for_next_second;
use crate::audit::{AuditEntryType, SYSTEM_CHAIN};
use crate::clock::{MINUTE_MS, Time};
use crate::error::{Error, ErrorKind};
use crate::model::freeze::{FreezeControl, FreezeState, PendingFreezeVote};
use crate::model::kill_switch::{Stop, StopKind};
use crate::model::manager::Manager;
use crate::txn::{Transactions, Txn};

/// How long a vote waits for a second operator.
const CONFIRMATION_WINDOW_MS: i64 = 10 * MINUTE_MS;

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
    /// Records one operator's vote to freeze or unfreeze. A second operator's vote puts it into
    /// effect.
    pub async fn vote_freeze(
        self: &Arc<Self>,
        by: Manager,
        frozen: bool,
        reason: Option<String>,
    ) -> Result<FreezeStatus, Error> {
        by.check_operator()?;
        let service = self.clone();
        // Run in a separate task, so that a caller who disconnects cannot leave the change in only
        // some partitions.
        let vote_and_propagate = async move {
            let vote = move |txn: &mut Txn<'_>| record_vote(txn, &by, frozen, &reason);
            let keys = vec![FreezeControl::key().into_name()];
            let voted = service
                .transactions
                .transact(SYSTEM_CHAIN, keys, vote)
                .await;
            if voted.is_err() {
                // The commit may have succeeded despite the error. Propagate it now, rather than
                // leaving a freeze to the periodic maintenance task.
                let service = service.clone();
                tokio::spawn(async move { service.finish_freeze().await }.in_current_span());
            }
            let last_frozen_at = voted?;
            let status = service.finish_freeze().await?;
            if !status.frozen {
                wait_for_next_second(&service.clock, last_frozen_at).await;
            }
            Ok(status)
        };
        let voted = tokio::spawn(vote_and_propagate.in_current_span());
        voted.await.map_err(Error::internal)?
    }

    /// Returns the freeze status, after copying any decided change to every partition so that the
    /// status is true everywhere.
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
            let copies = Transactions::key_of_each_partition().map(|partition_key| {
                self.copy_to_partition(partition_key, control.decided.clone())
            });
            // Use `join_all`, so that one unavailable node does not keep the freeze from the
            // others.
            join_all(copies)
                .await
                .into_iter()
                .try_for_each(|copied| copied)?;
            let keys = vec![FreezeControl::key().into_name()];
            let recorded = self.transactions.transact(SYSTEM_CHAIN, keys, move |txn| {
                let mut control = txn.get_cloned(&FreezeControl::key())?.unwrap_or_default();
                control.spread_epoch = control.spread_epoch.max(epoch);
                txn.put(FreezeControl::key(), control);
                Ok(())
            });
            recorded.await?;
        }
        Ok(FreezeStatus {
            frozen: control.decided.switch.stop.is_some(),
            stop: control.decided.switch.stop,
            pending: control
                .pending
                .filter(|pending| self.clock.now() <= pending.expires_at),
        })
    }

    /// Waits until an unfreeze is replicated, before it is copied to the partitions. If a failover
    /// lost the unfreeze but kept its copies, agents would run while the status said "frozen".
    /// Losing a freeze in that way fails safe, so a freeze is copied without this step.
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

    async fn copy_to_partition(
        &self,
        partition_key: String,
        decided: FreezeState,
    ) -> Result<(), Error> {
        let copied = self.transactions.transact(
            &partition_key,
            vec![FreezeState::key().into_name()],
            move |txn| {
                txn.await_replica();
                if txn
                    .get(&FreezeState::key())?
                    .is_none_or(|stored| stored.epoch < decided.epoch)
                {
                    txn.put(FreezeState::key(), decided.clone());
                }
                Ok(())
            },
        );
        copied.await
    }
}

/// Records a first vote, or applies the change on a second operator's vote. Returns when the most
/// recent freeze began.
fn record_vote(
    txn: &mut Txn<'_>,
    by: &Manager,
    frozen: bool,
    reason: &Option<String>,
) -> Result<Option<Time>, Error> {
    txn.await_replica();
    let now = txn.now();
    let mut control = txn.get_cloned(&FreezeControl::key())?.unwrap_or_default();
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
                switch.activate(Stop {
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
                expires_at: now.plus_ms(CONFIRMATION_WINDOW_MS),
            });
        }
    }
    let last_frozen_at = control.decided.switch.last_thrown_at;
    txn.put(FreezeControl::key(), control);
    Ok(last_frozen_at)
}
