//! An agent together with the three kill switches that apply to it: its own, its principal's and
//! the global freeze. This state is read for each request and never cached.

use std::sync::Arc;

use super::agent::Agent;
use super::freeze::FreezeState;
use super::kill_switch::{KillSwitch, StopKind};
use super::principal::Principal;
use crate::clock::Time;
use crate::error::{Error, ErrorCode, ErrorKind};
use crate::ids::{AgentId, PrincipalId};
use crate::txn::{Snapshot, Txn};

/// The [`KillSwitch::count`] of the agent, of its principal and of the freeze, in that order.
pub type StopCounts = [u64; 3];

pub struct AgentState {
    /// A copy. A caller that changes it must save it.
    pub agent: Agent,
    pub principal: Arc<Principal>,
    pub freeze: Arc<FreezeState>,
}

impl AgentState {
    /// The keys that [`load`](Self::load) and [`from_snapshot`](Self::from_snapshot) read.
    pub fn keys(principal: &PrincipalId, agent_id: &AgentId) -> Vec<String> {
        vec![
            Agent::key(agent_id).into_name(),
            Principal::key(principal).into_name(),
            FreezeState::key().into_name(),
        ]
    }

    /// Returns `None` if the agent is not enrolled.
    pub fn load(txn: &mut Txn<'_>, agent_id: &AgentId) -> Result<Option<Self>, Error> {
        let agent = txn.get_cloned(&Agent::key(agent_id))?;
        agent
            .map(|agent| Self::load_with_agent(txn, agent))
            .transpose()
    }

    /// Loads the principal and the freeze for an agent that the caller already has.
    pub fn load_with_agent(txn: &mut Txn<'_>, agent: Agent) -> Result<Self, Error> {
        Ok(Self {
            agent,
            principal: txn
                .get(&Principal::key(&txn.principal_id()))?
                .unwrap_or_default(),
            freeze: txn.get(&FreezeState::key())?.unwrap_or_default(),
        })
    }

    pub fn from_snapshot(
        snapshot: &Snapshot,
        principal: &PrincipalId,
        agent_id: &AgentId,
    ) -> Result<Option<Self>, Error> {
        let Some(agent) = snapshot.get(&Agent::key(agent_id))? else {
            return Ok(None);
        };
        Ok(Some(Self {
            agent,
            principal: Arc::new(
                snapshot
                    .get(&Principal::key(principal))?
                    .unwrap_or_default(),
            ),
            freeze: Arc::new(snapshot.get(&FreezeState::key())?.unwrap_or_default()),
        }))
    }

    /// Fails if any of the three kill switches is active. The error omits the stop's `reason`,
    /// which is meant for the agent's owner and the audit chain, not for the agent.
    pub fn check_running(&self) -> Result<(), Error> {
        let subjects = ["the agent", "the agent's principal", "every agent"];
        for (who, switch) in subjects.into_iter().zip(self.switches()) {
            if let Some(stop) = &switch.stop {
                let (what, remedy) = match stop.kind {
                    StopKind::Kill => ("killed", "a person must reactivate it"),
                    StopKind::Quarantine => ("quarantined", "a person must reactivate it"),
                    StopKind::Revoke => ("revoked", "a person must reactivate it"),
                    StopKind::Freeze => ("frozen", "two operators must lift the freeze"),
                };
                return Err(stopped(format!(
                    "{who} was {what} at {}; {remedy}",
                    stop.at
                )));
            }
        }
        Ok(())
    }

    /// Fails if the agent is suspended at this client. A suspension for failed challenges applies
    /// only at the client where they failed.
    pub fn check_not_suspended_at(&self, client_id: &str) -> Result<(), Error> {
        if self
            .agent
            .challenges
            .suspended_at
            .iter()
            .any(|client| client == client_id)
        {
            return Err(stopped("the agent failed too many challenges at this client, and is suspended here until its principal reactivates it".into()));
        }
        Ok(())
    }

    pub fn stop_counts(&self) -> StopCounts {
        self.switches().map(|switch| switch.count)
    }

    /// The sum of the three counts. It rises whenever one of the switches is activated or
    /// invalidates its tokens.
    pub fn total_stop_count(&self) -> u64 {
        self.stop_counts().iter().sum()
    }

    /// Checks one of our own tokens, which carries the stop counts from when it was issued. Fails
    /// if the agent is stopped, or has been since then.
    pub fn check_stop_counts(&self, counts: StopCounts) -> Result<(), Error> {
        self.check_running()?;
        if counts == self.stop_counts() {
            Ok(())
        } else {
            Err(predates_stop())
        }
    }

    /// Checks another issuer's token. Fails if the agent is stopped, or has been since `issued_at`.
    /// `iat` has whole seconds, so a token from the same second as a stop is refused.
    pub fn check_not_stopped_since(&self, issued_at: Time) -> Result<(), Error> {
        self.check_running()?;
        let mut activations = self
            .switches()
            .into_iter()
            .filter_map(|switch| switch.last_thrown_at);
        if activations.any(|at| issued_at.seconds() <= at.seconds()) {
            return Err(predates_stop());
        }
        Ok(())
    }

    /// Checks a credential that may have no issue time, or may not be issued yet. With `None`, only
    /// the stops that are active now are checked.
    pub fn check_not_stopped(&self, issued_at: Option<Time>) -> Result<(), Error> {
        issued_at.map_or_else(
            || self.check_running(),
            |at| self.check_not_stopped_since(at),
        )
    }

    fn switches(&self) -> [&KillSwitch; 3] {
        [
            &self.agent.switch,
            &self.principal.switch,
            &self.freeze.switch,
        ]
    }
}

fn predates_stop() -> Error {
    stopped(
        "the token or signature is from before the agent was last stopped; get a new one".into(),
    )
}

fn stopped(hint: String) -> Error {
    Error::new(ErrorKind::Stopped, hint).with_code(ErrorCode::KillSwitchActive)
}
