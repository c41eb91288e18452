//! An agent with all three kill switches above it, as read for one request and never cached.

use std::sync::Arc;

use super::agent::Agent;
use super::freeze::FreezeState;
use super::kill_switch::{KillSwitch, StopKind};
use super::principal::Principal;
use crate::clock::Time;
use crate::error::{Error, ErrorCode, ErrorKind};
use crate::ids::{AgentId, PrincipalId};
use crate::txn::{Snapshot, Txn};

/// How often the agent, its principal and everything had been stopped at some moment.
pub type StopCounts = [u64; 3];

pub struct AgentState {
    /// A copy: a use case that changes it puts it back.
    pub agent: Agent,
    pub principal: Arc<Principal>,
    pub freeze: Arc<FreezeState>,
}

impl AgentState {
    /// What `load` and `from_snapshot` read.
    pub fn keys(principal: &PrincipalId, agent_id: &AgentId) -> Vec<String> {
        vec![
            Agent::key(agent_id).into_name(),
            Principal::key(principal).into_name(),
            FreezeState::key().into_name(),
        ]
    }

    /// `None` for an agent that is not enrolled.
    pub fn load(txn: &mut Txn<'_>, agent_id: &AgentId) -> Result<Option<Self>, Error> {
        let agent = txn.cloned(&Agent::key(agent_id))?;
        agent.map(|agent| Self::around(txn, agent)).transpose()
    }

    pub fn around(txn: &mut Txn<'_>, agent: Agent) -> Result<Self, Error> {
        Ok(Self {
            agent,
            principal: txn
                .get(&Principal::key(&txn.principal_id()))?
                .unwrap_or_default(),
            freeze: txn.get(&FreezeState::key())?.unwrap_or_default(),
        })
    }

    pub fn from_snapshot(
        read: &Snapshot,
        principal: &PrincipalId,
        agent_id: &AgentId,
    ) -> Result<Option<Self>, Error> {
        let Some(agent) = read.get(&Agent::key(agent_id))? else {
            return Ok(None);
        };
        Ok(Some(Self {
            agent,
            principal: Arc::new(read.get(&Principal::key(principal))?.unwrap_or_default()),
            freeze: Arc::new(read.get(&FreezeState::key())?.unwrap_or_default()),
        }))
    }

    /// The stop's own reason is for its owner and the audit chain, not for the agent.
    pub fn check_running(&self) -> Result<(), Error> {
        let whose = ["the agent", "the agent's principal", "every agent"];
        for (who, switch) in whose.into_iter().zip(self.switches()) {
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

    /// A suspension for failed challenges holds only at the client where they failed.
    pub fn check_welcome_at(&self, client_id: &str) -> Result<(), Error> {
        if self
            .agent
            .challenges
            .suspended_at
            .iter()
            .any(|at| at == client_id)
        {
            return Err(stopped("the agent failed too many challenges at this client, and is suspended here until its principal reactivates it".into()));
        }
        Ok(())
    }

    pub fn stop_counts(&self) -> StopCounts {
        self.switches().map(|switch| switch.count)
    }

    /// Rises with every stop of any of the three, and whenever their tokens are ended.
    pub fn stop_count(&self) -> u64 {
        self.stop_counts().iter().sum()
    }

    /// For one of our tokens, which carries the counts that it was minted under.
    pub fn check_minted_under(&self, counts: StopCounts) -> Result<(), Error> {
        self.check_running()?;
        if counts == self.stop_counts() {
            Ok(())
        } else {
            Err(predates_stop())
        }
    }

    /// For another issuer's token. `iat` counts whole seconds, so a tie goes to the stop.
    pub fn check_issued_at(&self, issued_at: Time) -> Result<(), Error> {
        self.check_running()?;
        let mut thrown = self
            .switches()
            .into_iter()
            .filter_map(|switch| switch.last_thrown_at);
        if thrown.any(|at| issued_at.seconds() <= at.seconds()) {
            return Err(predates_stop());
        }
        Ok(())
    }

    /// A credential with no time, or one that is yet to be made, is judged by the present stops alone.
    pub fn check_unstopped(&self, issued_at: Option<Time>) -> Result<(), Error> {
        issued_at.map_or_else(|| self.check_running(), |at| self.check_issued_at(at))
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
