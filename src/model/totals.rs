//! The totals that the overview reads, for each principal and each partition.

use serde::{Deserialize, Serialize};

use crate::clock::{DAY_MS, Time};
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::txn::tally::Tally;
use crate::txn::{Key, Txn};

pub const SPENDERS: usize = 6;

/// The totals of one partition's principals.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PartitionTotals {
    pub tally: Tally,
    pub spenders: Vec<Spender>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Spender {
    pub principal: PrincipalId,
    /// In the 24 hours before `at`.
    pub cents: u64,
    at: Time,
}

/// What [`settle_tally`] reads.
pub fn tally_keys(chain: &str) -> Vec<String> {
    vec![
        principal_tally_key(&PrincipalId::new(chain)).into_name(),
        PartitionTotals::key().into_name(),
    ]
}

/// Adds what a chain's head has counted to the totals.
pub fn settle_tally(txn: &mut Txn<'_>, pending: &Tally) -> Result<(), Error> {
    if pending.is_empty() {
        return Ok(());
    }
    let (chain, now) = (txn.principal_id(), txn.now());
    let mut own = txn
        .cloned(&principal_tally_key(&chain))?
        .unwrap_or_default();
    let mut totals = txn.cloned(&PartitionTotals::key())?.unwrap_or_default();
    own.add(pending, &chain);
    totals.tally.add(pending, &chain);
    totals.note_spender(&chain, own.sum(25, now).cents, now);
    txn.put(principal_tally_key(&chain), own);
    txn.put(PartitionTotals::key(), totals);
    Ok(())
}

impl PartitionTotals {
    pub fn key() -> Key<Self> {
        Key::new("totals", "")
    }

    pub fn note_spender(&mut self, principal: &PrincipalId, cents: u64, at: Time) {
        self.spenders.retain(|it| it.principal != *principal);
        self.spenders.push(Spender {
            principal: principal.to_owned(),
            cents,
            at,
        });
        self.rank(at);
    }

    pub fn rank(&mut self, now: Time) {
        self.spenders
            .retain(|it| it.cents > 0 && now.ms_since(it.at) < DAY_MS);
        self.spenders.sort_by_key(|it| std::cmp::Reverse(it.cents));
        self.spenders.truncate(SPENDERS);
    }
}

pub fn principal_tally_key(principal: &PrincipalId) -> Key<Tally> {
    Key::new("tally", principal)
}
