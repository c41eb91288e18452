//! What people read about a fleet: counts, search, an agent's recent past, and hints of a ring.
//!
//! No decision depends on any of it. Requests keep it up inside records that they write anyway,
//! and no reading of it grows with the fleet or a chain.

mod entries;
mod hints;
mod overview;
mod search;
#[cfg(test)]
mod tests;
mod trail;

pub use super::ledger::tally::{Hour, Tally};
pub use entries::Entry;
pub use hints::{Hint, Signal};
pub(super) use hints::{Origin, OriginKey};
pub use overview::Spend;
pub(super) use overview::{settle_tally, tally_keys};
pub use search::AgentFilter;
pub(super) use trail::{Trail, withdraw};

use super::{Authority, Error};

/// How far upkeep has come in its slow rounds of the fleet.
#[derive(Default)]
pub(super) struct Rounds {
    agents_from: String,
    marks: hints::Scan,
}

impl Authority {
    /// One bounded step of each round.
    pub(super) async fn make_rounds(&self, rounds: &mut Rounds) -> Result<(), Error> {
        self.refile_agents(&mut rounds.agents_from).await?;
        self.look_for_rings(&mut rounds.marks).await
    }
}
