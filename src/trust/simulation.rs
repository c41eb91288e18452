//! The engine of `attp simulate`: a fleet in memory, under the rules that the server applies.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::{
    Actor, Admission, AnomalyKind, Attempt, Budget, Code, Gate, History, Hold, Level, LimitKind,
    Outcome, Policy, Refusal, RoleClaim, RoleMode, SharedSpend, SpendWindow, Standing, Verdict,
};
use crate::clock::Time;
use crate::text::printable;

/// One line of a history.
#[derive(Clone, Debug, Deserialize)]
#[serde(
    rename_all = "camelCase",
    deny_unknown_fields,
    expecting = "an event, as a JSON object"
)]
pub struct Event {
    pub at: Time,
    agent: String,
    event: EventKind,
    principal: Option<String>,
    daily_limit: Option<u64>,
    level: Option<Level>,
    action: Option<String>,
    magnitude: Option<u64>,
    currency: Option<String>,
    counterparty: Option<String>,
    outcome: Option<Outcome>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum EventKind {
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

/// The agent after an event.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub at: Time,
    pub agent: String,
    pub score: u8,
    pub level: Level,
    pub limit_level: Level,
    pub stopped: bool,
    #[serde(flatten)]
    pub action: Option<Decided>,
    /// Why an action was not allowed, or an approval not taken.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Decided {
    pub decision: Verdict,
    pub code: Option<Code>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<LimitKind>,
    pub anomalies: Vec<AnomalyKind>,
}

/// Its agents have every scope and no ceiling, and meet no compliance gate.
pub struct Simulation<'a> {
    policy: &'a Policy,
    agents: HashMap<String, Agent>,
    principals: HashMap<String, Principal>,
}

struct Agent {
    principal: String,
    standing: Standing,
    history: History,
    spend: SpendWindow,
    stopped: bool,
}

#[derive(Default)]
struct Principal {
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

    /// Events must come in the order of their times. An error says what is wrong with this one.
    pub fn apply(&mut self, event: &Event) -> Result<Report, String> {
        let (at, policy) = (event.at, self.policy);
        let (mut action, mut reason) = (None, None);
        match event.event {
            EventKind::Enrol => self.enrol(event)?,
            EventKind::Action => {
                let (refusal, anomalies) = self.act(event)?;
                action = Some(Decided {
                    decision: Verdict::of(refusal.as_ref()),
                    code: refusal.as_ref().map(|refusal| refusal.code),
                    limit: refusal.as_ref().and_then(|refusal| refusal.limit),
                    anomalies,
                });
                reason = refusal.map(|refusal| refusal.reason);
            }
            EventKind::Attest => drop(self.agent(event)?.standing.attest(None, at, policy)),
            EventKind::Approve => reason = self.agent(event)?.standing.approve(at, policy).err(),
            EventKind::Grant => {
                let level = event.level.ok_or("a grant needs a `level`")?;
                self.agent(event)?.standing.grant(level, at, policy);
            }
            EventKind::Kill => self.agent(event)?.stop(at, policy),
            EventKind::Reactivate => {
                let agent = self.agent(event)?;
                agent.stopped = false;
                agent.standing.resume(at);
            }
            EventKind::Query => {}
        }
        let agent = self.agent(event)?;
        let assessed = agent.standing.assess(at, policy);
        Ok(Report {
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

    fn enrol(&mut self, event: &Event) -> Result<(), String> {
        if self.agents.contains_key(&event.agent) {
            return Err(format!(
                "agent \"{}\" is enrolled twice",
                printable(&event.agent, 80)
            ));
        }
        let admission = Admission {
            mode: RoleMode::Ignore,
            initial_level: event.level.unwrap_or_default(),
            max_level: Level::L4,
            role: RoleClaim::Absent,
            issued_at: None,
        };
        let mut standing = Standing::new(event.at);
        standing.admit(&admission, event.at, self.policy);
        let principal = event.principal.as_ref().unwrap_or(&event.agent).clone();
        let owner = self.principals.entry(principal.clone()).or_default();
        owner.daily_cents = event.daily_limit.or(owner.daily_cents);
        let (history, spend) = Default::default();
        let agent = Agent {
            principal,
            standing,
            history,
            spend,
            stopped: false,
        };
        self.agents.insert(event.agent.clone(), agent);
        Ok(())
    }

    fn act(&mut self, event: &Event) -> Result<(Option<Refusal>, Vec<AnomalyKind>), String> {
        let (at, policy) = (event.at, self.policy);
        let action = event
            .action
            .as_deref()
            .ok_or("an action event needs an `action`")?;
        let cents = policy.cents_of(action, event.magnitude, event.currency.as_deref())?;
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
            let refusal = Refusal::new(Code::KillSwitchActive, "the agent is stopped");
            return Ok((Some(refusal), Vec::new()));
        }
        let attempt = Attempt {
            action,
            in_scope: true,
            cents,
            counterparty: event.counterparty.as_deref(),
            self_dealing: payee_principal.as_ref() == Some(&agent.principal),
            min_level: Level::L0,
            cap: Level::L4,
            gate: Gate::Allow,
            hold: Hold::Possible,
            precedent: super::Precedent::None,
        };
        let principal = self.principals.entry(agent.principal.clone()).or_default();
        let mut actor = Actor {
            standing: &mut agent.standing,
            history: &mut agent.history,
            budget: Budget {
                own: &mut agent.spend,
                delegators: Vec::new(),
                shared: &mut principal.spend,
                principal_daily_cents: principal.daily_cents,
            },
        };
        let mut decision = actor.decide(&attempt, at, policy);
        if let (Some(booking), Some(outcome)) = (&mut decision.booking, event.outcome) {
            if matches!(outcome, Outcome::Disputed | Outcome::Reversed) {
                actor.report(booking, Outcome::Success, at, policy)?;
            }
            actor.report(booking, outcome, at, policy)?;
        }
        if decision.effects.quarantine {
            agent.stop(at, policy);
        }
        Ok((decision.refusal, decision.anomalies))
    }

    fn agent(&mut self, event: &Event) -> Result<&mut Agent, String> {
        self.agents
            .get_mut(&event.agent)
            .ok_or_else(|| not_enrolled(event))
    }
}

impl Agent {
    fn stop(&mut self, at: Time, policy: &Policy) {
        self.stopped = true;
        self.standing.pause(at, policy);
    }
}

fn not_enrolled(event: &Event) -> String {
    format!(
        "agent \"{}\" has no `enrol` event before this one",
        printable(&event.agent, 80)
    )
}
