//! Three accounts of each order, side by side: the client's, the service's and the authority's.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::clients::{End, Reply, Try};
use super::faults::{Episode, Fault};
use super::plan::{Agent, Order, principal_name};
use super::service::Call;
use super::{AUTHORITY_TIMEOUT, Run, UPSTREAM_TIMEOUT};

/// How far one process may lag behind another on a busy machine.
const SLACK: Duration = Duration::from_millis(500);

pub struct History {
    /// By id.
    pub orders: Vec<Story>,
    pub episodes: Vec<Episode>,
    pub stalled_commits: Vec<String>,
    /// What the audit chains count against each agent: what was allowed, less what failed.
    pub spend: Totals,
    /// The most that they counted at any time.
    pub peak: Totals,
    pub chain_entries: usize,
}

pub struct Story {
    pub order: Order,
    /// By attempt.
    pub tries: Vec<Try>,
    pub calls: Vec<Call>,
    pub decisions: Vec<Decision>,
}

/// An `action` entry of the audit chain, with the outcomes that followed it.
pub struct Decision {
    pub id: String,
    pub allowed: bool,
    pub cents: u64,
    pub limit: Option<String>,
    pub outcomes: Vec<String>,
}

/// In cents.
#[derive(Default)]
pub struct Totals {
    pub agents: BTreeMap<Agent, u64>,
    pub principals: BTreeMap<u64, u64>,
}

impl History {
    pub(super) async fn gather(run: &Run) -> Self {
        let stories = run.plan.orders(0..run.batches).map(|order| Story {
            order,
            tries: Vec::new(),
            calls: Vec::new(),
            decisions: Vec::new(),
        });
        let mut history = Self {
            orders: stories.collect(),
            episodes: run.episodes.clone(),
            stalled_commits: run.store.caught(),
            spend: Totals::default(),
            peak: Totals::default(),
            chain_entries: 0,
        };
        for principal in 0..run.batches {
            history.replay(&run.attp.audit(&principal_name(principal)).await);
        }
        let mut tries = run.clients.tries();
        tries.sort_by_key(|it| it.attempt);
        for sent in tries {
            history.orders[sent.order as usize].tries.push(sent);
        }
        for call in run.service.books() {
            history.orders[call.order as usize].calls.push(call);
        }
        history
    }

    fn replay(&mut self, chain: &[Value]) {
        self.chain_entries += chain.len();
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let mut places = BTreeMap::new();
        for entry in chain {
            if entry["type"] == "action" {
                let payee = text(&entry["counterparty"]);
                let order: usize = payee.trim_start_matches("Payee ").parse().unwrap();
                let decision = Decision {
                    id: text(&entry["decisionId"]),
                    allowed: entry["decision"] == "allow",
                    cents: entry["baseMagnitude"].as_u64().unwrap(),
                    limit: entry["limit"].as_str().map(str::to_owned),
                    outcomes: Vec::new(),
                };
                let story = &mut self.orders[order];
                let agent = story.order.agent;
                if decision.allowed {
                    self.spend.change(agent, |sum| sum + decision.cents);
                    self.peak.raise_to(&self.spend, agent);
                }
                places.insert(decision.id.clone(), (order, story.decisions.len()));
                story.decisions.push(decision);
            } else if entry["type"] == "outcome" {
                let (order, place) = places[&text(&entry["decisionId"])];
                let story = &mut self.orders[order];
                let decision = &mut story.decisions[place];
                if entry["status"] == "failed" && decision.is_counted() {
                    self.spend
                        .change(story.order.agent, |sum| sum - decision.cents);
                }
                decision.outcomes.push(text(&entry["status"]));
            }
        }
    }

    /// Whether the service went down just as this try was sent to it. The call is then lost in a
    /// closing connection: the books lack it, and yet the gateway cannot know that it did not run.
    fn may_be_lost(&self, sent: &Try) -> bool {
        let forwarded_by = match sent.end {
            End::HungUp => sent.ended + AUTHORITY_TIMEOUT + SLACK,
            _ => sent.ended,
        };
        self.episodes.iter().any(|it| {
            it.fault == Fault::ServiceDown
                && it.began <= forwarded_by
                && sent.began <= it.struck + SLACK
        })
    }

    /// An order's tries, calls and decisions, and the faults meanwhile.
    pub fn tell(&self, story: &Story) -> String {
        let start = story.tries.iter().map(|it| it.began).min().unwrap();
        let at = |time: Instant| (time - start).as_secs_f64() - (start - time).as_secs_f64();
        let mut lines = vec![format!("{:?}", story.order)];
        for sent in &story.tries {
            let end = match &sent.end {
                End::Answered(reply) => {
                    let decision = reply.decision.as_deref().unwrap_or("no decision");
                    let detail = reply.body["detail"].as_str().unwrap_or_default();
                    format!("{} ({decision}) {detail}", reply.gist())
                }
                End::HungUp => "hung up".into(),
                End::Broken(error) => format!("no answer: {error}"),
            };
            lines.push(format!(
                "{:.3} to {:.3} s: {}try {} at gateway {}: {end}",
                at(sent.began),
                at(sent.ended),
                if sent.calm { "calm " } else { "" },
                sent.attempt,
                sent.gateway,
            ));
            lines.extend(story.calls_of(sent).map(|call| {
                format!(
                    "    reached the service at {:.3} under {}: {:?} with a stall of {:?}, paid {:?}, replied at {:.3?}, {:?}",
                    at(call.arrived),
                    call.decision,
                    call.act,
                    call.stall,
                    call.paid_cents,
                    call.replied.map(at),
                    call.stage,
                )
            }));
        }
        lines.extend(story.decisions.iter().map(|it| {
            let verdict = if it.allowed { "allowed" } else { "denied" };
            format!("audit chain: {} {verdict}, then {:?}", it.id, it.outcomes)
        }));
        lines.extend(self.episodes.iter().filter_map(|it| {
            let near = |sent: &Try| it.overlaps(sent.began, sent.ended + UPSTREAM_TIMEOUT);
            let line = format!(
                "{:.3} to {:.3} s: {:?}",
                at(it.began),
                at(it.ended),
                it.fault
            );
            story.tries.iter().any(near).then_some(line)
        }));
        lines.join("\n    ")
    }
}

impl Story {
    pub fn calls_of(&self, sent: &Try) -> impl Iterator<Item = &Call> {
        let attempt = sent.attempt;
        self.calls.iter().filter(move |it| it.attempt == attempt)
    }

    pub fn try_of(&self, call: &Call) -> &Try {
        &self.tries[call.attempt]
    }

    pub fn call_under(&self, decision: &str) -> Option<&Call> {
        self.calls.iter().find(|it| it.decision == decision)
    }

    pub fn decision_of(&self, call: &Call) -> Option<&Decision> {
        self.decisions.iter().find(|it| it.id == call.decision)
    }

    pub fn times_paid(&self) -> usize {
        self.calls.iter().filter_map(|it| it.paid_cents).count()
    }

    /// Whether the service replied well before the gateway could have stopped waiting.
    pub fn replied_in_time(&self, call: &Call) -> bool {
        let deadline = self.try_of(call).began + UPSTREAM_TIMEOUT - SLACK;
        call.replied.is_some_and(|replied| replied < deadline)
    }

    /// Whether the gateway is sure to have had the service's reply.
    pub fn was_heard(&self, call: &Call) -> bool {
        let reply = self.try_of(call).reply();
        let relayed = reply.is_some_and(|it| it.code.is_none());
        relayed || self.replied_in_time(call)
    }

    /// Whether the gateway must know that this try did not run.
    pub fn certainly_did_not_run(&self, sent: &Try, history: &History) -> bool {
        match self.calls_of(sent).next() {
            Some(call) => call.act.refuses() && self.was_heard(call),
            None => {
                let never_sent = |it: &Reply| it.says("not-run") || it.is_repeat();
                sent.reply().is_some_and(never_sent) || !history.may_be_lost(sent)
            }
        }
    }

    /// Whether a retry with the order's key must get its payment, if the limits have room.
    pub fn is_owed(&self, history: &History) -> bool {
        let not_run = |sent| self.certainly_did_not_run(sent, history);
        self.order.has_key() && self.tries.iter().all(not_run)
    }
}

impl Decision {
    pub fn is_counted(&self) -> bool {
        self.allowed && !self.outcomes.iter().any(|it| it == "failed")
    }
}

impl Totals {
    pub fn change(&mut self, agent: Agent, change: impl Fn(u64) -> u64) {
        let own = self.agents.entry(agent).or_default();
        let shared = self.principals.entry(agent.principal).or_default();
        (*own, *shared) = (change(*own), change(*shared));
    }

    /// The agent's own total, and its principal's.
    pub fn of(&self, agent: Agent) -> (u64, u64) {
        let own = self.agents.get(&agent);
        let shared = self.principals.get(&agent.principal);
        (*own.unwrap_or(&0), *shared.unwrap_or(&0))
    }

    fn raise_to(&mut self, other: &Self, agent: Agent) {
        let (mine, theirs) = (self.of(agent), other.of(agent));
        self.agents.insert(agent, mine.0.max(theirs.0));
        self.principals
            .insert(agent.principal, mine.1.max(theirs.1));
    }
}
