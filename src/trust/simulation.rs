//! The engine of `attp simulate`: replays events on in-memory agents, under the same rules as the
//! server.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::{
    ActingAgent, ActionInput, ActionOutcome, ActionRefusal, AnomalyKind, ApprovalStatus,
    BehaviourHistory, GateVerdict, Level, LimitKind, Policy, RefusalCode, RoleAssignment,
    RoleClaim, RoleMode, SharedSpend, SpendBudget, SpendWindow, TrustStanding, Verdict,
};
use crate::clock::Time;
use crate::text::printable;

/// One line of the simulator's input.
#[derive(Clone, Debug, Deserialize)]
#[serde(
    rename_all = "camelCase",
    deny_unknown_fields,
    expecting = "an event, as a JSON object"
)]
pub struct SimulationEvent {
    pub at: Time,
    agent: String,
    event: SimulationEventKind,
    principal: Option<String>,
    daily_limit: Option<u64>,
    level: Option<Level>,
    action: Option<String>,
    magnitude: Option<u64>,
    currency: Option<String>,
    counterparty: Option<String>,
    outcome: Option<ActionOutcome>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum SimulationEventKind {
    #[serde(alias = "enroll")]
    Enrol,
    Action,
    Attest,
    Approve,
    Grant,
    Kill,
    Reactivate,
    Query,
}

/// The agent's state after an event.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct SimulationReport {
    pub at: Time,
    pub agent: String,
    pub score: u8,
    pub level: Level,
    pub limit_level: Level,
    pub stopped: bool,
    #[serde(flatten)]
    pub action: Option<SimulatedDecision>,
    /// Why an action was not allowed, or an approval was refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct SimulatedDecision {
    pub decision: Verdict,
    pub code: Option<RefusalCode>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<LimitKind>,
    pub anomalies: Vec<AnomalyKind>,
}

/// Simulated agents have every scope and no ceiling, and no compliance gate applies.
pub struct Simulation<'a> {
    policy: &'a Policy,
    agents: HashMap<String, SimulatedAgent>,
    principals: HashMap<String, SimulatedPrincipal>,
}

struct SimulatedAgent {
    principal: String,
    standing: TrustStanding,
    history: BehaviourHistory,
    spend: SpendWindow,
    stopped: bool,
}

#[derive(Default)]
struct SimulatedPrincipal {
    spend: SharedSpend,
    daily_cents: Option<u64>,
}

impl<'a> Simulation<'a> {
    pub fn new(policy: &'a Policy) -> Self {
        Self {
            policy,
            agents: HashMap::new(),
            principals: HashMap::new(),
        }
    }

    /// Applies one event. Events must be in time order. The error says why this one is invalid.
    pub fn apply(&mut self, event: &SimulationEvent) -> Result<SimulationReport, String> {
        let (at, policy) = (event.at, self.policy);
        let (mut action, mut reason) = (None, None);
        match event.event {
            SimulationEventKind::Enrol => self.enrol(event)?,
            SimulationEventKind::Action => {
                let (refusal, anomalies) = self.decide_action(event)?;
                action = Some(SimulatedDecision {
                    decision: Verdict::from_refusal(refusal.as_ref()),
                    code: refusal.as_ref().map(|refusal| refusal.code),
                    limit: refusal.as_ref().and_then(|refusal| refusal.limit),
                    anomalies,
                });
                reason = refusal.map(|refusal| refusal.reason);
            }
            SimulationEventKind::Attest => {
                drop(self.agent_mut(event)?.standing.attest(None, at, policy))
            }
            SimulationEventKind::Approve => {
                reason = self.agent_mut(event)?.standing.approve_l4(at, policy).err()
            }
            SimulationEventKind::Grant => {
                let level = event.level.ok_or("a grant needs a `level`")?;
                self.agent_mut(event)?.standing.grant(level, at, policy);
            }
            SimulationEventKind::Kill => self.agent_mut(event)?.stop(at, policy),
            SimulationEventKind::Reactivate => {
                let agent = self.agent_mut(event)?;
                agent.stopped = false;
                agent.standing.resume(at);
            }
            SimulationEventKind::Query => {}
        }
        let agent = self.agent_mut(event)?;
        let assessed = agent.standing.assess(at, policy);
        Ok(SimulationReport {
            at,
            agent: event.agent.clone(),
            score: assessed.score,
            level: assessed.level,
            limit_level: assessed.limit_level,
            stopped: agent.stopped,
            action,
            reason,
        })
    }

    fn enrol(&mut self, event: &SimulationEvent) -> Result<(), String> {
        if self.agents.contains_key(&event.agent) {
            return Err(format!(
                "agent \"{}\" is enrolled twice",
                printable(&event.agent, 80)
            ));
        }
        let roles = RoleAssignment {
            mode: RoleMode::Ignore,
            initial_level: event.level.unwrap_or_default(),
            max_level: Level::L4,
            role: RoleClaim::Absent,
            issued_at: None,
        };
        let mut standing = TrustStanding::new(event.at);
        standing.apply_roles(&roles, event.at, self.policy);
        let principal = event.principal.as_ref().unwrap_or(&event.agent).clone();
        let owner = self.principals.entry(principal.clone()).or_default();
        owner.daily_cents = event.daily_limit.or(owner.daily_cents);
        let (history, spend) = Default::default();
        let agent = SimulatedAgent {
            principal,
            standing,
            history,
            spend,
            stopped: false,
        };
        self.agents.insert(event.agent.clone(), agent);
        Ok(())
    }

    fn decide_action(
        &mut self,
        event: &SimulationEvent,
    ) -> Result<(Option<ActionRefusal>, Vec<AnomalyKind>), String> {
        let (at, policy) = (event.at, self.policy);
        let action = event
            .action
            .as_deref()
            .ok_or("an action event needs an `action`")?;
        let cents = policy.action_cents(action, event.magnitude, event.currency.as_deref())?;
        let payee = event
            .counterparty
            .as_ref()
            .and_then(|id| self.agents.get(id));
        let payee_principal = payee.map(|payee| payee.principal.clone());
        let agent = self
            .agents
            .get_mut(&event.agent)
            .ok_or_else(|| not_enrolled(event))?;
        if agent.stopped {
            let refusal = ActionRefusal::new(RefusalCode::KillSwitchActive, "the agent is stopped");
            return Ok((Some(refusal), Vec::new()));
        }
        let attempt = ActionInput {
            action,
            in_scope: true,
            cents,
            counterparty: event.counterparty.as_deref(),
            self_dealing: payee_principal.as_ref() == Some(&agent.principal),
            min_level: Level::L0,
            level_cap: Level::L4,
            gate: GateVerdict::Allow,
            approval: ApprovalStatus::Unapproved,
            prior_review: super::PriorReview::None,
        };
        let principal = self.principals.entry(agent.principal.clone()).or_default();
        let mut actor = ActingAgent {
            standing: &mut agent.standing,
            history: &mut agent.history,
            budget: SpendBudget {
                own: &mut agent.spend,
                delegators: Vec::new(),
                shared: &mut principal.spend,
                principal_daily_cents: principal.daily_cents,
            },
        };
        let mut decision = actor.decide(&attempt, at, policy);
        if let (Some(booking), Some(outcome)) = (&mut decision.booking, event.outcome) {
            if matches!(outcome, ActionOutcome::Disputed | ActionOutcome::Reversed) {
                actor.report_outcome(booking, ActionOutcome::Success, at, policy)?;
            }
            actor.report_outcome(booking, outcome, at, policy)?;
        }
        if decision.effects.quarantine {
            agent.stop(at, policy);
        }
        Ok((decision.refusal, decision.anomalies))
    }

    fn agent_mut(&mut self, event: &SimulationEvent) -> Result<&mut SimulatedAgent, String> {
        self.agents
            .get_mut(&event.agent)
            .ok_or_else(|| not_enrolled(event))
    }
}

impl SimulatedAgent {
    fn stop(&mut self, at: Time, policy: &Policy) {
        self.stopped = true;
        self.standing.pause(at, policy);
    }
}

fn not_enrolled(event: &SimulationEvent) -> String {
    format!(
        "agent \"{}\" has no `enrol` event before this one",
        printable(&event.agent, 80)
    )
}
