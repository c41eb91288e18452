//! An overview of the whole fleet, or of one principal's agents, read from a bounded number of
//! records.

use futures_util::future::try_join_all;

use super::ReportService;
use crate::authority::audit_log::ChainEntry;
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::model::manager::Manager;
use crate::model::principal::{Principal, shared_spend_key};
use crate::model::review_queue::ReviewQueue;
use crate::model::totals::{MAX_TOP_SPENDERS, PartitionTotals, principal_tally_key};
use crate::trust::Level;
use crate::txn::Transactions;
use crate::txn::chain::{ChainHead, UNSEALED_INDEX};
use crate::txn::tally::Tally;

/// How many unsealed chains are read in each partition. The counts of any others appear once those
/// chains are sealed.
const MAX_UNSEALED_CHAINS_READ: usize = 16;

pub struct FleetOverview {
    pub tally: Tally,
    /// The latest denials, newest first.
    pub denials: Vec<ChainEntry>,
    /// The biggest spenders' limits, ordered by the fraction used, highest first.
    pub spend: Vec<SpendAgainstLimit>,
}

/// A principal's spend against one of its 24-hour limits.
pub struct SpendAgainstLimit {
    pub principal: PrincipalId,
    /// `None` for a limit that covers all levels.
    pub level: Option<Level>,
    pub spent_cents: u64,
    pub limit_cents: u64,
}

impl ReportService {
    /// An operator sees the whole fleet, and a principal sees only its own agents.
    pub async fn overview(&self, by: &Manager) -> Result<FleetOverview, Error> {
        let (mut totals, now) = (PartitionTotals::default(), self.clock.now());
        match by {
            Manager::Principal(principal) => {
                let (key, head) = (principal_tally_key(principal), ChainHead::key(principal));
                let snapshot = self
                    .transactions
                    .read(principal, vec![key.name().into(), head.name().into()])
                    .await?;
                totals.tally = snapshot.get(&key)?.unwrap_or_default();
                totals
                    .tally
                    .add(&snapshot.get(&head)?.unwrap_or_default().tally, principal);
                totals.record_spender(principal, totals.tally.sum_hours(25, now).cents, now);
            }
            Manager::Operator(_) => {
                let partitions = Transactions::key_of_each_partition()
                    .map(|partition_key| self.partition_totals(partition_key));
                for partition in try_join_all(partitions).await? {
                    totals.tally.add(&partition.tally, "");
                    totals.spenders.extend(partition.spenders);
                }
                totals.rank_spenders(now);
            }
        }
        let denials = (totals.tally.denials.iter())
            .map(|it| self.audit_log.find_entry(&it.chain, it.position));
        let denials = try_join_all(denials).await?.into_iter().flatten().collect();
        let spend = totals
            .spenders
            .iter()
            .map(|it| self.principal_spend(&it.principal));
        let mut spend: Vec<_> = try_join_all(spend).await?.into_iter().flatten().collect();
        spend.sort_by(|a, b| b.fraction_used().total_cmp(&a.fraction_used()));
        spend.truncate(MAX_TOP_SPENDERS);
        Ok(FleetOverview {
            tally: totals.tally,
            denials,
            spend,
        })
    }

    /// Counts the reviews waiting in `queue` that `by` can access, up to `limit`.
    pub async fn count_waiting_reviews(
        &self,
        by: &Manager,
        queue: ReviewQueue,
        limit: usize,
    ) -> Result<usize, Error> {
        let principal = by.principal().map(PrincipalId::as_str);
        Ok(self
            .transactions
            .read_index(principal, &queue.index_name(principal), "", limit)
            .await?
            .len())
    }

    /// A partition's totals, including the pending tallies of its unsealed chains. The totals and
    /// the chain heads are read in one snapshot, so that nothing is counted twice.
    async fn partition_totals(&self, partition_key: String) -> Result<PartitionTotals, Error> {
        let chains = self
            .transactions
            .read_index(
                Some(&partition_key),
                UNSEALED_INDEX,
                "",
                MAX_UNSEALED_CHAINS_READ,
            )
            .await?;
        let heads = chains.iter().map(|chain| ChainHead::key(chain).into_name());
        let snapshot = self
            .transactions
            .read(
                &partition_key,
                heads.chain([PartitionTotals::key().into_name()]).collect(),
            )
            .await?;
        let (mut totals, now) = (
            snapshot.get(&PartitionTotals::key())?.unwrap_or_default(),
            self.clock.now(),
        );
        for chain in &chains {
            let pending = snapshot
                .get(&ChainHead::key(chain))?
                .unwrap_or_default()
                .tally;
            totals.tally.add(&pending, chain);
            if totals
                .spenders
                .iter()
                .all(|it| it.principal.as_str() != chain)
            {
                totals.record_spender(
                    &PrincipalId::new(chain.as_str()),
                    pending.sum_hours(25, now).cents,
                    now,
                );
            }
        }
        Ok(totals)
    }

    /// A principal's spend against its own daily limit, or else against each level's shared limit.
    /// Limits with no spend are left out.
    async fn principal_spend(&self, id: &PrincipalId) -> Result<Vec<SpendAgainstLimit>, Error> {
        let (key, shared, now) = (Principal::key(id), shared_spend_key(id), self.clock.now());
        let snapshot = self
            .transactions
            .read(id, vec![key.name().into(), shared.name().into()])
            .await?;
        let (principal, shared) = (
            snapshot.get(&key)?.unwrap_or_default(),
            snapshot.get(&shared)?.unwrap_or_default(),
        );
        let spend = |level, spent_cents, limit_cents| SpendAgainstLimit {
            principal: id.to_owned(),
            level,
            spent_cents,
            limit_cents,
        };
        let spend_at_level = |level| {
            let limit = self.policy.limits(level).shared_daily_cents;
            spend(Some(level), shared.spent_at_level(level, now), limit)
        };
        let mut spend = match self.sources.principal_daily_cents(id, &principal) {
            Some(limit) => vec![spend(None, shared.spent(now), limit)],
            None => Level::ALL.map(spend_at_level).into(),
        };
        spend.retain(|it| it.spent_cents > 0);
        Ok(spend)
    }
}

impl SpendAgainstLimit {
    pub fn fraction_used(&self) -> f64 {
        self.spent_cents as f64 / self.limit_cents.max(1) as f64
    }
}
