//! What one of our tokens is worth now: the least of what it says and what each of its agents has.

use std::sync::Arc;

use super::directory::Home;
use super::ledger::{Snapshot, Txn};
use super::live::Live;
use super::records::Agent;
use super::token::{AccessToken, AttpClaim};
use super::{Authority, Error};
use crate::clock::Time;
use crate::scope;
use crate::trust::{Level, Policy};

pub struct Worth {
    pub level: Level,
    /// The level whose limits apply; lower than `level` while a promotion cools.
    pub limit_level: Level,
    pub scopes: Vec<String>,
}

impl Worth {
    pub fn at_most(level: Level, scopes: Vec<String>) -> Self {
        Self {
            level,
            limit_level: level,
            scopes,
        }
    }

    pub fn lower(&mut self, level: Level, limit_level: Level) {
        self.level = self.level.min(level);
        self.limit_level = self.limit_level.min(limit_level).min(level);
    }

    pub fn claim(&self, policy: &Policy) -> AttpClaim {
        AttpClaim::new(self.level, self.limit_level, &self.scopes, policy)
    }
}

impl Authority {
    /// Gives the agent's score.
    pub(super) fn lower_to_agent(
        &self,
        worth: &mut Worth,
        agent: &Agent,
        now: Time,
    ) -> Result<u8, Error> {
        let entitled = self.entitlement(agent)?;
        let assessed = agent.standing.assess(now, &self.settings.policy);
        worth.lower(assessed.level.min(entitled.max_level), assessed.limit_level);
        worth.scopes = scope::intersect(&worth.scopes, entitled.scopes);
        Ok(assessed.score)
    }

    /// All the agents of a token share it.
    pub(super) async fn home_of_token(&self, token: &AccessToken) -> Result<Arc<Home>, Error> {
        self.directory
            .find(token.agent_id())
            .await?
            .ok_or_else(not_enrolled)
    }
}

impl AccessToken {
    /// What `load_agents` and `read_agents` read.
    pub fn keys(&self, principal: &str) -> Vec<String> {
        let mut keys = Live::keys(principal, self.agent_id());
        keys.extend(
            self.attp_delegators
                .iter()
                .map(|(id, _)| Agent::key(id).into_name()),
        );
        keys.extend(
            self.lineage()
                .map(|jti| Self::revocation_key_of(jti).into_name()),
        );
        keys
    }

    /// The token's agents, in the order of [`agents`](Self::agents). It is an error if the token or
    /// one that it came from is revoked, or if any of them has been stopped since.
    pub fn load_agents(&self, txn: &mut Txn<'_>) -> Result<Vec<Live>, Error> {
        for jti in self.lineage() {
            check_unrevoked(txn.get(&Self::revocation_key_of(jti))?)?;
        }
        self.running_agents(|id| Live::load(txn, id))
    }

    /// As [`load_agents`](Self::load_agents), outside a transaction.
    pub fn read_agents(&self, read: &Snapshot, principal: &str) -> Result<Vec<Live>, Error> {
        for jti in self.lineage() {
            check_unrevoked(read.get(&Self::revocation_key_of(jti))?)?;
        }
        self.running_agents(|id| Live::from_snapshot(read, principal, id))
    }

    fn running_agents(
        &self,
        mut load: impl FnMut(&str) -> Result<Option<Live>, Error>,
    ) -> Result<Vec<Live>, Error> {
        let running = self.agents().map(|(id, counts)| {
            let live = load(id)?.ok_or_else(not_enrolled)?;
            match live.check_minted_under(counts) {
                Err(stop) if id != self.agent_id() => {
                    Err(stop.about("an agent in the delegation chain"))
                }
                checked => checked.map(|()| live),
            }
        });
        running.collect()
    }
}

pub fn not_enrolled() -> Error {
    Error::identity("the agent is not enrolled")
}

fn check_unrevoked<T>(revocation: Option<T>) -> Result<(), Error> {
    revocation.map_or(Ok(()), |_| Err(Error::identity("the token was revoked")))
}
