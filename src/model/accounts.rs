//! The behaviour history and spend records that an action or its outcome changes.

use super::agent::{Agent, history_key};
use super::principal::shared_spend_key;
use crate::error::Error;
use crate::ids::{AgentId, PrincipalId};
use crate::trust::{
    ActingAgent, BehaviourHistory, Level, SharedSpend, SpendBudget, SpendWindow, TrustStanding,
};
use crate::txn::Txn;

/// Working copies of an agent's history and of every spend record that its actions count against:
/// its own, its principal's and its delegators'. Changes take effect on [`save`](Self::save).
pub struct SpendAndHistory<'a> {
    agent_id: &'a AgentId,
    history: BehaviourHistory,
    spend: SpendWindow,
    shared: SharedSpend,
    delegators: Vec<(&'a AgentId, Level, SpendWindow)>,
}

impl<'a> SpendAndHistory<'a> {
    /// Loads the records. Each delegator is paired with the level whose limits apply to it.
    pub fn load(
        txn: &mut Txn<'_>,
        agent_id: &'a AgentId,
        delegators: impl IntoIterator<Item = (&'a AgentId, Level)>,
    ) -> Result<Self, Error> {
        let mut spend = |id| {
            txn.get_cloned(&Agent::spend_key(id))
                .map(Option::unwrap_or_default)
        };
        let delegators = delegators
            .into_iter()
            .map(|(id, level)| Ok((id, level, spend(id)?)));
        Ok(Self {
            agent_id,
            delegators: delegators.collect::<Result<_, Error>>()?,
            spend: spend(agent_id)?,
            history: txn.get_cloned(&history_key(agent_id))?.unwrap_or_default(),
            shared: txn
                .get_cloned(&shared_spend_key(&txn.principal_id()))?
                .unwrap_or_default(),
        })
    }

    /// A refund is not checked against any limit, so the delegators' levels are not needed.
    pub fn load_for_refund(
        txn: &mut Txn<'_>,
        agent_id: &'a AgentId,
        delegators: &'a [AgentId],
    ) -> Result<Self, Error> {
        let delegators = delegators.iter().map(|id| (id, Level::L0));
        Self::load(txn, agent_id, delegators)
    }

    /// Borrows the records in the form that the trust rules take.
    pub fn acting_agent<'b>(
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

    /// Saves the history, and the spend records too if `money_moved`.
    pub fn save(self, txn: &mut Txn<'_>, money_moved: bool) {
        txn.put(history_key(self.agent_id), self.history);
        if money_moved {
            txn.put(Agent::spend_key(self.agent_id), self.spend);
            txn.put(shared_spend_key(&txn.principal_id()), self.shared);
            for (id, _, spend) in self.delegators {
                txn.put(Agent::spend_key(id), spend);
            }
        }
    }
}

/// The keys that [`SpendAndHistory::load`] reads.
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
            shared_spend_key(principal).into_name(),
        ])
        .collect()
}
