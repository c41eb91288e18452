//! Counts what happened, since a run in which a fault never struck proves nothing about it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::UPSTREAM_TIMEOUT;
use super::checks::{About, Finding};
use super::clients::{End, Try};
use super::faults::{Episode, Fault};
use super::history::{History, Story};
use super::service::{Act, Call, Stage};

#[derive(Default)]
pub struct Summary {
    counts: BTreeMap<String, usize>,
    /// What every run must have had.
    required: BTreeSet<String>,
}

impl Summary {
    pub fn of(history: &History) -> Self {
        let mut summary = Self::default();
        for fault in Fault::ALL {
            let episodes = || history.episodes.iter().filter(|it| it.fault == fault);
            summary.require(&format!("fault: {fault:?}"), episodes().count());
            let status = if fault == Fault::ServiceDown {
                502
            } else {
                503
            };
            let tries = history.orders.iter().flat_map(|it| &it.tries);
            let felt = tries.filter(|sent| {
                is_gateways(sent, status)
                    && episodes().any(|it| it.overlaps(sent.began, sent.ended))
            });
            summary.require(
                &format!("fault: {fault:?}, tries that met it"),
                felt.count(),
            );
        }
        for story in &history.orders {
            summary.count_tries(story, history);
            summary.count_calls(story, history);
            summary.count_decisions(story, history);
        }
        summary
    }

    pub fn gaps(&self) -> impl Iterator<Item = Finding> {
        let missing = self.required.iter().filter(|it| self.counts[*it] == 0);
        missing.map(|what| Finding {
            rule: "every kind of fault happens",
            about: About::Other(format!("never seen: {what}")),
        })
    }

    fn count_tries(&mut self, story: &Story, history: &History) {
        self.add("all: payments", 1);
        self.add("all: payments made", story.times_paid());
        self.add("all: tries", story.tries.len());
        for sent in &story.tries {
            match &sent.end {
                End::Answered(reply) => self.add(&format!("answer: {}", reply.gist()), 1),
                End::HungUp => self.add("answer: none, the client hung up", 1),
                End::Broken(_) => self.add("answer: none, the gateway broke off", 1),
            }
            let unseen = story.calls_of(sent).next().is_none();
            let hung_up = matches!(sent.end, End::HungUp);
            self.require(
                "client: hung up, and no call left",
                (hung_up && unseen).into(),
            );
            let repeat = sent.reply().is_some_and(|it| it.is_repeat());
            self.require("client: was told of a repeat", repeat.into());
            self.add("client: calm retries", sent.calm.into());
            let lost = unseen && !story.certainly_did_not_run(sent, history);
            self.add("excused: tries as the service went down", lost.into());
        }
        let on_retry = |it: &Call| it.paid_cents.is_some() && it.attempt > 0;
        let paid_on_retry = story.calls.iter().any(on_retry);
        for (keyed, who) in [(true, "with a key"), (false, "with no key")] {
            let so = paid_on_retry && story.order.has_key() == keyed;
            self.require(&format!("client: {who}, paid on a retry"), so.into());
        }
    }

    fn count_calls(&mut self, story: &Story, history: &History) {
        let calls = |is: &dyn Fn(&Call) -> bool| story.calls.iter().filter(|it| is(it)).count();
        for (_, act) in Act::WEIGHTED {
            let done = calls(&|it| it.act == act && it.stage == Stage::Finished);
            self.require(&format!("service: {act:?}"), done);
        }
        let late = calls(&|it| it.stall > UPSTREAM_TIMEOUT);
        self.require("service: stalled past the timeout", late);
        let stalled = calls(&|it| !it.stall.is_zero());
        self.require("service: stalled within the timeout", stalled - late);
        let cut_off = calls(&|it| it.stage == Stage::CutOff);
        self.add("service: went down during a call", cut_off);
        let abandoned = |call: &Call| {
            let sent = story.try_of(call);
            matches!(sent.end, End::HungUp) && call.replied.is_some_and(|at| at > sent.ended)
        };
        let refused = calls(&|it| abandoned(it) && it.act.refuses());
        self.require("client: hung up before a refusal", refused);
        let paid = calls(&|it| abandoned(it) && it.paid_cents.is_some());
        self.require("client: hung up before a payment's reply", paid);
        let restarts = history.episodes.iter();
        let restarts = restarts.filter(|it| it.fault.restarts_the_authority());
        let spanning = calls(&|call| {
            let replied = |it: &Episode| call.replied.is_some_and(|at| it.overlaps(at, at));
            restarts.clone().any(replied)
        });
        self.require("service: replied while the authority was away", spanning);
        let unheard = calls(&|it| it.act.refuses() && !story.was_heard(it));
        self.add("excused: refusals that came late or never", unheard);
    }

    fn count_decisions(&mut self, story: &Story, history: &History) {
        for limit in ["daily", "principal"] {
            let denials = story.decisions.iter();
            let denials = denials.filter(|it| it.limit.as_deref() == Some(limit));
            self.require(
                &format!("authority: denied at the {limit} limit"),
                denials.count(),
            );
        }
        let stalled = |id: &str| history.stalled_commits.iter().any(|it| it.contains(id));
        let unused = story.decisions.iter();
        let unused = unused.filter(|it| it.allowed && story.call_under(&it.id).is_none());
        let late = unused.clone().filter(|it| stalled(&it.id)).count();
        let timed_out = story.tries.iter().any(|it| is_gateways(it, 503));
        self.add("authority: allowed, and never forwarded", unused.count());
        self.require(
            "authority: allowed after the gateway's 503",
            if timed_out { late } else { 0 },
        );
    }

    fn add(&mut self, what: &str, count: usize) {
        *self.counts.entry(what.into()).or_default() += count;
    }

    fn require(&mut self, what: &str, count: usize) {
        self.add(what, count);
        self.required.insert(what.into());
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut counts = self.counts.iter();
        counts.try_for_each(|(what, count)| writeln!(f, "{count:>6}  {what}"))
    }
}

/// Whether the answer is the gateway's own, with this status.
fn is_gateways(sent: &Try, status: u16) -> bool {
    let reply = sent.reply();
    reply.is_some_and(|it| it.status == status && it.code.is_some())
}
