//! The state of the whole fleet, or of one principal's, from a fixed number of records.

use futures_util::future::try_join_all;

use super::ReportService;
use crate::authority::audit_log::ChainEntry;
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::model::manager::Manager;
use crate::model::principal::{Principal, shared_key};
use crate::model::review_queue::ReviewQueue;
use crate::model::totals::{PartitionTotals, SPENDERS, principal_tally_key};
use crate::trust::Level;
use crate::txn::Transactions;
use crate::txn::chain::{ChainHead, UNSEALED_INDEX};
use crate::txn::tally::Tally;

/// In each partition. The counts of any more show once their chains are sealed.
const UNSEALED_READ: usize = 16;

pub struct Overview {
    pub tally: Tally,
    /// The latest, newest first.
    pub denials: Vec<ChainEntry>,
    /// The limits that the biggest spenders are nearest to, fullest first.
    pub spend: Vec<SpendAgainstLimit>,
}

/// One of a principal's limits for 24 hours.
pub struct SpendAgainstLimit {
    pub principal: PrincipalId,
    /// `None` for a limit across levels.
    pub level: Option<Level>,
    pub spent_cents: u64,
    pub limit_cents: u64,
}

impl ReportService {
    pub async fn overview(&self, by: &Manager) -> Result<Overview, Error> {
        let (mut totals, now) = (PartitionTotals::default(), self.clock.now());
        match by {
            Manager::Principal(own) => {
                let (key, head) = (principal_tally_key(own), ChainHead::key(own));
                let read = self
                    .transactions
                    .read(own, vec![key.name().into(), head.name().into()])
                    .await?;
                totals.tally = read.get(&key)?.unwrap_or_default();
                totals
                    .tally
                    .add(&read.get(&head)?.unwrap_or_default().tally, own);
                totals.note_spender(own, totals.tally.sum(25, now).cents, now);
            }
            Manager::Operator(_) => {
                let parts =
                    Transactions::key_of_each_partition().map(|scope| self.totals_of(scope));
                for part in try_join_all(parts).await? {
                    totals.tally.add(&part.tally, "");
                    totals.spenders.extend(part.spenders);
                }
                totals.rank(now);
            }
        }
        let denials =
            (totals.tally.denials.iter()).map(|it| self.audit_log.entry(&it.chain, it.position));
        let denials = try_join_all(denials).await?.into_iter().flatten().collect();
        let spend = totals
            .spenders
            .iter()
            .map(|it| self.spend_of(&it.principal));
        let mut spend: Vec<_> = try_join_all(spend).await?.into_iter().flatten().collect();
        spend.sort_by(|a, b| b.share().total_cmp(&a.share()));
        spend.truncate(SPENDERS);
        Ok(Overview {
            tally: totals.tally,
            denials,
            spend,
        })
    }

    /// How many wait in a queue, counted up to `most`.
    pub async fn count_waiting(
        &self,
        by: &Manager,
        queue: ReviewQueue,
        most: usize,
    ) -> Result<usize, Error> {
        let principal = by.principal().map(PrincipalId::as_str);
        Ok(self
            .transactions
            .index(principal, &queue.index(principal), "", most)
            .await?
            .len())
    }

    /// The totals and the heads are read at one instant, so that nothing is counted twice.
    async fn totals_of(&self, scope: String) -> Result<PartitionTotals, Error> {
        let chains = self
            .transactions
            .index(Some(&scope), UNSEALED_INDEX, "", UNSEALED_READ)
            .await?;
        let heads = chains.iter().map(|chain| ChainHead::key(chain).into_name());
        let read = self
            .transactions
            .read(
                &scope,
                heads.chain([PartitionTotals::key().into_name()]).collect(),
            )
            .await?;
        let (mut totals, now) = (
            read.get(&PartitionTotals::key())?.unwrap_or_default(),
            self.clock.now(),
        );
        for chain in &chains {
            let pending = read.get(&ChainHead::key(chain))?.unwrap_or_default().tally;
            totals.tally.add(&pending, chain);
            if totals
                .spenders
                .iter()
                .all(|it| it.principal.as_str() != chain)
            {
                totals.note_spender(
                    &PrincipalId::new(chain.as_str()),
                    pending.sum(25, now).cents,
                    now,
                );
            }
        }
        Ok(totals)
    }

    async fn spend_of(&self, id: &PrincipalId) -> Result<Vec<SpendAgainstLimit>, Error> {
        let (key, shared, now) = (Principal::key(id), shared_key(id), self.clock.now());
        let read = self
            .transactions
            .read(id, vec![key.name().into(), shared.name().into()])
            .await?;
        let (principal, shared) = (
            read.get(&key)?.unwrap_or_default(),
            read.get(&shared)?.unwrap_or_default(),
        );
        let spend = |level, spent_cents, limit_cents| SpendAgainstLimit {
            principal: id.to_owned(),
            level,
            spent_cents,
            limit_cents,
        };
        let of_level = |level| {
            let limit = self.policy.limits(level).shared_daily_cents;
            spend(Some(level), shared.spent_at_level(level, now), limit)
        };
        let mut spend = match self.sources.principal_daily_cents(id, &principal) {
            Some(limit) => vec![spend(None, shared.spent(now), limit)],
            None => Level::ALL.map(of_level).into(),
        };
        spend.retain(|it| it.spent_cents > 0);
        Ok(spend)
    }
}

impl SpendAgainstLimit {
    pub fn share(&self) -> f64 {
        self.spent_cents as f64 / self.limit_cents.max(1) as f64
    }
}
