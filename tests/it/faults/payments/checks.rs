//! What must hold once things have settled. The service's books are the truth.

use std::collections::{BTreeMap, BTreeSet};

use super::clients::{Clients, End, Reply, Try};
use super::history::{History, Story, Totals};
use super::plan::principal_name;
use super::service::{Act, Call};
use super::{AGENT_LIMIT, PRINCIPAL_LIMIT};
use crate::support::Attp;

pub struct Finding {
    /// What should have been so.
    pub rule: &'static str,
    pub about: About,
}

pub enum About {
    Order(u64),
    Other(String),
}

/// A sentence, and whether it is true of an order.
type Rule = (&'static str, fn(&Story, &History) -> bool);

/// These hold at every moment.
const ALWAYS: [Rule; 14] = [
    ("no key is paid twice", |story, _| {
        !story.order.has_key() || story.times_paid() <= 1
    }),
    (
        "a client with no key that retries only when invited is not paid twice",
        |story, _| story.order.has_key() || story.times_paid() <= 1,
    ),
    (
        "an order that may have run is not forwarded again",
        |story, _| {
            let mut earlier = story.calls.iter().rev().skip(1);
            earlier.all(shows_nothing_was_paid)
        },
    ),
    ("nothing paid is uncounted", |story, _| {
        let mut paid = story.calls.iter().filter(|it| it.paid_cents.is_some());
        paid.all(|call| {
            let decision = story.decision_of(call);
            decision.is_some_and(|it| it.is_counted() && Some(it.cents) == call.paid_cents)
        })
    }),
    ("what may have run stays counted", |story, _| {
        let mut unclear = story.calls.iter().filter(|it| !shows_nothing_was_paid(it));
        unclear.all(|call| story.decision_of(call).is_some_and(|it| it.is_counted()))
    }),
    (
        "each call to the service has an allowed decision of its own",
        |story, _| {
            let decisions = story.calls.iter().filter_map(|it| story.decision_of(it));
            let allowed = decisions.filter(|it| it.allowed).map(|it| &it.id);
            allowed.collect::<BTreeSet<_>>().len() == story.calls.len()
        },
    ),
    ("only what was paid is a success", |story, _| {
        let decisions = story.decisions.iter();
        let mut successes = decisions.filter(|it| it.outcomes.iter().any(|it| it == "success"));
        successes.all(|it| story.call_under(&it.id).is_some_and(was_paid))
    }),
    ("a caller who waits is answered", |story, _| {
        let broken = |it: &Try| matches!(&it.end, End::Broken(_));
        !story.tries.iter().any(broken)
    }),
    (
        "a caller who waits gets the service's timely reply",
        |story, _| {
            let mut timely = story.calls.iter().filter(|it| story.replied_in_time(it));
            timely.all(|call| {
                let reply = story.try_of(call).reply();
                reply.is_none_or(|it| it.code.is_none() && Some(it.status) == call.act.status())
            })
        },
    ),
    ("every answer says whether the call ran", |story, _| {
        let words = ["not-run", "may-have-run", "ran"];
        answers(story).all(|(_, reply, _)| words.iter().any(|word| reply.says(word)))
    }),
    (
        "no answer about what may have run says not-run or has Retry-After",
        |story, _| {
            answers(story).all(|(_, reply, call)| {
                call.is_none_or(shows_nothing_was_paid)
                    || !reply.says("not-run") && reply.retry_after.is_none()
            })
        },
    ),
    ("only an answer about a payment says ran", |story, _| {
        answers(story).all(|(_, reply, call)| !reply.says("ran") || call.is_some_and(was_paid))
    }),
    ("the service's 200 says ran", |story, _| {
        answers(story).all(|(_, reply, _)| reply.status != 200 || reply.says("ran"))
    }),
    (
        "an answer about what certainly did not run says not-run",
        |story, history| {
            answers(story).all(|(sent, reply, _)| {
                reply.is_repeat()
                    || reply.says("not-run")
                    || !story.certainly_did_not_run(sent, history)
            })
        },
    ),
];

/// These hold once the gateways' reports have arrived.
const SETTLED: [Rule; 3] = [
    (
        "nothing that the service refused stays counted",
        |story, _| {
            let refused = |call: &&Call| call.act.refuses() && story.was_heard(call);
            let mut refused = story.calls.iter().filter(refused);
            refused.all(|call| story.decision_of(call).is_none_or(|it| !it.is_counted()))
        },
    ),
    (
        "nothing that never left the gateway stays counted",
        |story, history| {
            // A client that hangs up never learns its decision's id, so this goes by number.
            let counted = story.decisions.iter().filter(|it| it.is_counted());
            let unseen = counted.filter(|it| story.call_under(&it.id).is_none());
            let lost = story.tries.iter().filter(|sent| {
                story.calls_of(sent).next().is_none() && !story.certainly_did_not_run(sent, history)
            });
            unseen.count() <= lost.count()
        },
    ),
    (
        "a payment that the service confirmed is recorded as a success",
        |story, _| {
            let confirmed = |call: &&Call| call.act == Act::Pay && story.was_heard(call);
            let mut confirmed = story.calls.iter().filter(confirmed);
            confirmed.all(|it| {
                story
                    .decision_of(it)
                    .is_some_and(|it| it.outcomes == ["success"])
            })
        },
    ),
];

/// This holds after the calm retries.
const AT_LAST: Rule = (
    "a key whose every try certainly did not run is paid on a calm retry, limits permitting",
    |story, history| {
        let (order, (own, shared)) = (story.order, history.spend.of(story.order.agent));
        let fits = own + order.cents <= AGENT_LIMIT && shared + order.cents <= PRINCIPAL_LIMIT;
        let last = story.tries.last().and_then(Try::reply);
        let denied = last.is_some_and(|it| it.code.as_deref() == Some("ATTP-ACTION-LIMIT"));
        !story.is_owed(history) || denied && !fits
    },
);

pub fn is_settled(history: &History) -> bool {
    broken(&SETTLED, history).is_empty()
}

pub fn all(history: &History) -> Vec<Finding> {
    let mut findings = broken(&[&ALWAYS[..], &SETTLED, &[AT_LAST]].concat(), history);
    let mut paid = Totals::default();
    for story in &history.orders {
        for cents in story.calls.iter().filter_map(|it| it.paid_cents) {
            paid.change(story.order.agent, |sum| sum + cents);
        }
    }
    findings.extend(past_a_limit("what is paid passes no limit", &paid));
    let rule = "what is counted never passes a limit";
    findings.extend(past_a_limit(rule, &history.peak));
    findings
}

pub async fn introspection(history: &History, attp: &Attp, clients: &Clients) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (agent, token) in clients.tokens() {
        let shown = AGENT_LIMIT - attp.live(&token, "day_remaining").await;
        let (counted, _) = history.spend.of(agent);
        if shown != counted {
            findings.push(Finding {
                rule: "introspection shows the audit chain's spend",
                about: About::Other(format!("{}: {shown}, not {counted}", agent.name())),
            });
        }
    }
    findings
}

/// Each rule that was broken, with its first two cases.
pub fn report(findings: &[Finding], history: &History) -> String {
    let mut by_rule = BTreeMap::<_, Vec<_>>::new();
    for Finding { rule, about } in findings {
        by_rule.entry(rule).or_default().push(about);
    }
    let mut text = String::new();
    for (rule, cases) in by_rule {
        text += &format!("\nBroken {} times: {rule}\n", cases.len());
        for about in cases.into_iter().take(2) {
            let case = match about {
                About::Order(id) => history.tell(&history.orders[*id as usize]),
                About::Other(case) => case.clone(),
            };
            text += &format!("  {case}\n");
        }
    }
    text
}

fn broken(rules: &[Rule], history: &History) -> Vec<Finding> {
    let cases = rules.iter().flat_map(|&(rule, holds)| {
        let wrong = history.orders.iter().filter(move |it| !holds(it, history));
        wrong.map(move |story| Finding {
            rule,
            about: About::Order(story.order.id),
        })
    });
    cases.collect()
}

fn past_a_limit(rule: &'static str, totals: &Totals) -> impl Iterator<Item = Finding> {
    let agents = totals.agents.iter();
    let agents = agents.map(|(agent, sum)| (agent.name(), *sum, AGENT_LIMIT));
    let principals = totals.principals.iter();
    let principals = principals.map(|(id, sum)| (principal_name(*id), *sum, PRINCIPAL_LIMIT));
    let over = agents
        .chain(principals)
        .filter(|(_, sum, limit)| sum > limit);
    over.map(move |(who, sum, limit)| Finding {
        rule,
        about: About::Other(format!("{who}: {sum} of {limit}")),
    })
}

/// Each answer, with the call at the service that it is about.
fn answers(story: &Story) -> impl Iterator<Item = (&Try, &Reply, Option<&Call>)> {
    story.tries.iter().filter_map(|sent| {
        let reply = sent.reply()?;
        let call = match &reply.decision {
            Some(first) if reply.is_repeat() => story.call_under(first),
            _ => story.calls_of(sent).next(),
        };
        Some((sent, reply, call))
    })
}

fn was_paid(call: &Call) -> bool {
    call.paid_cents.is_some()
}

/// After anything else, the gateway cannot rule out a payment.
fn shows_nothing_was_paid(call: &Call) -> bool {
    call.act.refuses() && call.replied.is_some()
}
