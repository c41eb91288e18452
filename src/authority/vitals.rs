//! What monitoring asks about.

use std::sync::LazyLock;

use prometheus_client::metrics::counter::Counter;

use super::{Authority, Error, Manager, Queue};

const MOST_REVIEWS_COUNTED: usize = 100;

/// What has happened in this process.
pub static COUNTS: LazyLock<Counts> = LazyLock::new(Counts::default);

#[derive(Default)]
pub struct Counts {
    pub store_failures: Counter,
    pub agent_kills: Counter,
    pub principal_kills: Counter,
}

/// The state of the whole fleet, which every replica sees alike.
#[derive(Clone, Copy, Debug)]
pub struct Vitals {
    pub frozen: bool,
    pub vote_pending: bool,
    /// Agents at L0 to L4.
    pub levels: [i64; 5],
    pub stopped_agents: i64,
    pub reviews_waiting: i64,
}

impl Authority {
    pub async fn vitals(&self) -> Result<Vitals, Error> {
        let all = Manager::Operator(String::new());
        let ((), freeze, overview, held) = tokio::try_join!(
            self.check_store(),
            self.finish_freeze(),
            self.overview(&all),
            self.waiting(&all, Queue::Held, MOST_REVIEWS_COUNTED),
        )?;
        Ok(Vitals {
            frozen: freeze.frozen,
            vote_pending: freeze.pending.is_some(),
            levels: overview.tally.levels,
            stopped_agents: overview.tally.stopped,
            reviews_waiting: held as i64,
        })
    }
}
