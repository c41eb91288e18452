//! One agent's recent scores and decisions.

use futures_util::future::try_join_all;

use super::ReportService;
use crate::authority::audit_log::ChainEntry;
use crate::clock::Time;
use crate::error::Error;
use crate::model::agent::{Agent, unknown_agent};
use crate::model::manager::Manager;

pub struct AgentHistory {
    /// The start of each day with a request, and that day's last score. Oldest first.
    pub scores: Vec<(Time, u8)>,
    /// The envelopes of its latest allowed actions and of its latest refused ones, newest first.
    pub decisions: Vec<ChainEntry>,
}

impl ReportService {
    pub async fn agent_history(&self, by: &Manager, id: &str) -> Result<AgentHistory, Error> {
        let (id, home) = &self.agents.find_managed(by, id).await?;
        let chain = &home.principal;
        let agent = self.transactions.get(chain, &Agent::key(id)).await?;
        let trail = agent.ok_or_else(|| unknown_agent(id))?.trail;
        let entries = trail
            .decisions()
            .into_iter()
            .map(|position| self.audit_log.entry(chain, position));
        let decisions = try_join_all(entries).await?.into_iter().flatten().collect();
        Ok(AgentHistory {
            scores: trail.scores(),
            decisions,
        })
    }
}
