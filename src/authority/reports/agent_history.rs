//! One agent's recent scores and decisions.

use futures_util::future::try_join_all;

use super::ReportService;
use crate::authority::audit_log::ChainEntry;
use crate::clock::Time;
use crate::error::Error;
use crate::model::agent::{Agent, unknown_agent};
use crate::model::manager::Manager;

pub struct AgentHistory {
    /// For each day with a request: the start of the day, and its last score. Oldest first.
    pub scores: Vec<(Time, u8)>,
    /// The audit entries of the agent's latest allowed and latest refused actions, newest first.
    pub decisions: Vec<ChainEntry>,
}

impl ReportService {
    pub async fn agent_history(&self, by: &Manager, id: &str) -> Result<AgentHistory, Error> {
        let (id, owner) = &self.agents.find_managed(by, id).await?;
        let chain = &owner.principal;
        let agent = self.transactions.get(chain, &Agent::key(id)).await?;
        let trail = agent.ok_or_else(|| unknown_agent(id))?.trail;
        let entries = trail
            .recent_decision_positions()
            .into_iter()
            .map(|position| self.audit_log.find_entry(chain, position));
        let decisions = try_join_all(entries).await?.into_iter().flatten().collect();
        Ok(AgentHistory {
            scores: trail.daily_scores(),
            decisions,
        })
    }
}
