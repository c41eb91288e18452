//! The state of the whole fleet, or of one principal's, from a fixed number of records.

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use super::{Entry, Tally};
use crate::authority::actions::shared_key;
use crate::authority::ledger::chain::{Head, UNSEALED_INDEX};
use crate::authority::ledger::{Key, Ledger, Txn};
use crate::authority::records::Principal;
use crate::authority::reviews::Queue;
use crate::authority::{Authority, Error, Manager};
use crate::clock::{DAY_MS, Time};
use crate::trust::Level;

/// In each partition. The counts of any more show once their chains are sealed.
const UNSEALED_READ: usize = 16;
const SPENDERS: usize = 6;

pub struct Overview {
    pub tally: Tally,
    /// The latest, newest first.
    pub denials: Vec<Entry>,
    /// The limits that the biggest spenders are nearest to, fullest first.
    pub spend: Vec<Spend>,
}

/// One of a principal's limits for 24 hours.
pub struct Spend {
    pub principal: String,
    /// `None` for a limit across levels.
    pub level: Option<Level>,
    pub spent_cents: u64,
    pub limit_cents: u64,
}

/// The totals of one partition's principals.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Totals {
    tally: Tally,
    spenders: Vec<Spender>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Spender {
    principal: String,
    /// In the 24 hours before `at`.
    cents: u64,
    at: Time,
}

impl Authority {
    pub async fn overview(&self, by: &Manager) -> Result<Overview, Error> {
        let (mut totals, now) = (Totals::default(), self.clock.now());
        match by {
            Manager::Principal(own) => {
                let (key, head) = (principal_key(own), Head::key(own));
                let read = self
                    .ledger
                    .read(own, vec![key.name().into(), head.name().into()])
                    .await?;
                totals.tally = read.get(&key)?.unwrap_or_default();
                totals
                    .tally
                    .add(&read.get(&head)?.unwrap_or_default().tally, own);
                totals.note_spender(own, totals.tally.sum(25, now).cents, now);
            }
            Manager::Operator(_) => {
                let parts = Ledger::scope_of_each_partition().map(|scope| self.totals_of(scope));
                for part in try_join_all(parts).await? {
                    totals.tally.add(&part.tally, "");
                    totals.spenders.extend(part.spenders);
                }
                totals.rank(now);
            }
        }
        let denials = (totals.tally.denials.iter()).map(|it| self.entry(&it.chain, it.position));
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
    pub async fn waiting(&self, by: &Manager, queue: Queue, most: usize) -> Result<usize, Error> {
        let principal = by.principal();
        Ok(self
            .ledger
            .index(principal, &queue.index(principal), "", most)
            .await?
            .len())
    }

    /// The totals and the heads are read at one instant, so that nothing is counted twice.
    async fn totals_of(&self, scope: String) -> Result<Totals, Error> {
        let chains = self
            .ledger
            .index(Some(&scope), UNSEALED_INDEX, "", UNSEALED_READ)
            .await?;
        let heads = chains.iter().map(|chain| Head::key(chain).into_name());
        let read = self
            .ledger
            .read(&scope, heads.chain([Totals::key().into_name()]).collect())
            .await?;
        let (mut totals, now) = (
            read.get(&Totals::key())?.unwrap_or_default(),
            self.clock.now(),
        );
        for chain in &chains {
            let pending = read.get(&Head::key(chain))?.unwrap_or_default().tally;
            totals.tally.add(&pending, chain);
            if totals.spenders.iter().all(|it| it.principal != *chain) {
                totals.note_spender(chain, pending.sum(25, now).cents, now);
            }
        }
        Ok(totals)
    }

    async fn spend_of(&self, id: &str) -> Result<Vec<Spend>, Error> {
        let (key, shared, now) = (Principal::key(id), shared_key(id), self.clock.now());
        let read = self
            .ledger
            .read(id, vec![key.name().into(), shared.name().into()])
            .await?;
        let (principal, shared) = (
            read.get(&key)?.unwrap_or_default(),
            read.get(&shared)?.unwrap_or_default(),
        );
        let spend = |level, spent_cents, limit_cents| Spend {
            principal: id.to_owned(),
            level,
            spent_cents,
            limit_cents,
        };
        let of_level = |level| {
            let limit = self.settings.policy.limits(level).shared_daily_cents;
            spend(Some(level), shared.spent_at(level, now), limit)
        };
        let mut spend = match self.principal_daily_cents(id, &principal) {
            Some(limit) => vec![spend(None, shared.spent(now), limit)],
            None => Level::ALL.map(of_level).into(),
        };
        spend.retain(|it| it.spent_cents > 0);
        Ok(spend)
    }
}

/// What [`settle_tally`] reads.
pub fn tally_keys(chain: &str) -> Vec<String> {
    vec![principal_key(chain).into_name(), Totals::key().into_name()]
}

/// Adds what a chain's head has counted to the totals.
pub fn settle_tally(txn: &mut Txn<'_>, pending: &Tally) -> Result<(), Error> {
    if pending.is_empty() {
        return Ok(());
    }
    let (chain, now) = (txn.scope().to_owned(), txn.now());
    let mut own = txn.cloned(&principal_key(&chain))?.unwrap_or_default();
    let mut totals = txn.cloned(&Totals::key())?.unwrap_or_default();
    own.add(pending, &chain);
    totals.tally.add(pending, &chain);
    totals.note_spender(&chain, own.sum(25, now).cents, now);
    txn.put(principal_key(&chain), own);
    txn.put(Totals::key(), totals);
    Ok(())
}

impl Spend {
    pub fn share(&self) -> f64 {
        self.spent_cents as f64 / self.limit_cents.max(1) as f64
    }
}

impl Totals {
    fn key() -> Key<Self> {
        Key::new("totals", "")
    }

    fn note_spender(&mut self, principal: &str, cents: u64, at: Time) {
        self.spenders.retain(|it| it.principal != principal);
        self.spenders.push(Spender {
            principal: principal.to_owned(),
            cents,
            at,
        });
        self.rank(at);
    }

    fn rank(&mut self, now: Time) {
        self.spenders
            .retain(|it| it.cents > 0 && now.ms_since(it.at) < DAY_MS);
        self.spenders.sort_by_key(|it| std::cmp::Reverse(it.cents));
        self.spenders.truncate(SPENDERS);
    }
}

fn principal_key(principal: &str) -> Key<Tally> {
    Key::new("tally", principal)
}
