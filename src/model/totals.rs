//! The totals that the overview reads, for each principal and each partition.

use serde::{Deserialize, Serialize};

use crate::clock::{DAY_MS, Time};
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::txn::tally::Tally;
use crate::txn::{Key, Txn};

pub const MAX_TOP_SPENDERS: usize = 6;

/// The totals of one partition's principals.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PartitionTotals {
    pub tally: Tally,
    /// The principals that spent the most recently, highest first.
    pub spenders: Vec<TopSpender>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TopSpender {
    pub principal: PrincipalId,
    /// The spend in the hour of `at` and the 24 hours before that hour.
    pub cents: u64,
    /// When `cents` was computed.
    at: Time,
}

impl PartitionTotals {
    pub fn key() -> Key<Self> {
        Key::new("totals", "")
    }

    pub fn record_spender(&mut self, principal: &PrincipalId, cents: u64, at: Time) {
        self.spenders.retain(|it| it.principal != *principal);
        self.spenders.push(TopSpender {
            principal: principal.to_owned(),
            cents,
            at,
        });
        self.rank_spenders(at);
    }

    /// Sorts the spenders and keeps the top ones, dropping those with no spend or a day-old figure.
    pub fn rank_spenders(&mut self, now: Time) {
        self.spenders
            .retain(|it| it.cents > 0 && now.ms_since(it.at) < DAY_MS);
        self.spenders.sort_by_key(|it| std::cmp::Reverse(it.cents));
        self.spenders.truncate(MAX_TOP_SPENDERS);
    }
}

/// The keys that [`add_to_totals`] reads.
pub fn tally_keys(chain: &str) -> Vec<String> {
    vec![
        principal_tally_key(&PrincipalId::new(chain)).into_name(),
        PartitionTotals::key().into_name(),
    ]
}

/// Adds the counts from a chain's head to the totals of its principal and of its partition.
pub fn add_to_totals(txn: &mut Txn<'_>, pending: &Tally) -> Result<(), Error> {
    if pending.is_empty() {
        return Ok(());
    }
    let (chain, now) = (txn.principal_id(), txn.now());
    let mut principal_tally = txn
        .get_cloned(&principal_tally_key(&chain))?
        .unwrap_or_default();
    let mut totals = txn.get_cloned(&PartitionTotals::key())?.unwrap_or_default();
    principal_tally.add(pending, &chain);
    totals.tally.add(pending, &chain);
    totals.record_spender(&chain, principal_tally.sum_hours(25, now).cents, now);
    txn.put(principal_tally_key(&chain), principal_tally);
    txn.put(PartitionTotals::key(), totals);
    Ok(())
}

pub fn principal_tally_key(principal: &PrincipalId) -> Key<Tally> {
    Key::new("tally", principal)
}
