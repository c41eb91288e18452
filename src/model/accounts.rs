//! The stored history and spend that an action or its outcome changes.

use super::agent::{Agent, history_key};
use super::principal::shared_key;
use crate::error::Error;
use crate::ids::{AgentId, PrincipalId};
use crate::trust::{
    ActingAgent, BehaviourHistory, Level, SharedSpend, SpendBudget, SpendWindow, TrustStanding,
};
use crate::txn::Txn;

/// Copies, which count once they are saved.
pub struct SpendAccounts<'a> {
    agent_id: &'a AgentId,
    history: BehaviourHistory,
    spend: SpendWindow,
    shared: SharedSpend,
    delegators: Vec<(&'a AgentId, Level, SpendWindow)>,
}

/// What [`SpendAccounts::load`] reads.
pub fn account_keys(
    principal: &PrincipalId,
    agent_id: &AgentId,
    delegators: &[AgentId],
) -> Vec<String> {
    let spenders = delegators.iter().chain([agent_id]);
    let spend = spenders.map(|id| Agent::spend_key(id).into_name());
    spend
        .chain([
            history_key(agent_id).into_name(),
            shared_key(principal).into_name(),
        ])
        .collect()
}

impl<'a> SpendAccounts<'a> {
    /// Each delegator comes with the level whose limits bind it.
    pub fn load(
        txn: &mut Txn<'_>,
        agent_id: &'a AgentId,
        delegators: impl IntoIterator<Item = (&'a AgentId, Level)>,
    ) -> Result<Self, Error> {
        let mut spend = |id| {
            txn.cloned(&Agent::spend_key(id))
                .map(Option::unwrap_or_default)
        };
        let delegators = delegators
            .into_iter()
            .map(|(id, level)| Ok((id, level, spend(id)?)));
        Ok(Self {
            agent_id,
            delegators: delegators.collect::<Result<_, Error>>()?,
            spend: spend(agent_id)?,
            history: txn.cloned(&history_key(agent_id))?.unwrap_or_default(),
            shared: txn
                .cloned(&shared_key(&txn.principal_id()))?
                .unwrap_or_default(),
        })
    }

    /// A refund meets no limit, so the delegators' levels do not matter.
    pub fn load_for_refund(
        txn: &mut Txn<'_>,
        agent_id: &'a AgentId,
        delegators: &'a [AgentId],
    ) -> Result<Self, Error> {
        let delegators = delegators.iter().map(|id| (id, Level::L0));
        Self::load(txn, agent_id, delegators)
    }

    pub fn actor<'b>(
        &'b mut self,
        standing: &'b mut TrustStanding,
        principal_daily_cents: Option<u64>,
    ) -> ActingAgent<'b> {
        ActingAgent {
            standing,
            history: &mut self.history,
            budget: SpendBudget {
                own: &mut self.spend,
                delegators: self
                    .delegators
                    .iter_mut()
                    .map(|(_, level, spend)| (*level, spend))
                    .collect(),
                shared: &mut self.shared,
                principal_daily_cents,
            },
        }
    }

    pub fn save(self, txn: &mut Txn<'_>, money_moved: bool) {
        txn.put(history_key(self.agent_id), self.history);
        if money_moved {
            txn.put(Agent::spend_key(self.agent_id), self.spend);
            txn.put(shared_key(&txn.principal_id()), self.shared);
            for (id, _, spend) in self.delegators {
                txn.put(Agent::spend_key(id), spend);
            }
        }
    }
}
