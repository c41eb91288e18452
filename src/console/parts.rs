//! Pieces that several pages share.

use futures_util::future::join_all;
use maud::{Markup, html};
use serde_json::Value;

use super::links;
use super::visit::Visit;
use super::words::{self, level_name, plain, sentence};
use crate::authority::audit_log::ChainEntry;
use crate::authority::registry::AgentView;
use crate::clock::Time;
use crate::error::Error;
use crate::model::kill_switch::{Stop, StopKind};
use crate::model::manager::Manager;
use crate::text::printable_at;
use crate::trust::Level;

/// A queue is counted no further than this.
pub const MOST_COUNTED: usize = 100;

pub fn count(waiting: usize) -> String {
    match waiting {
        MOST_COUNTED.. => format!("{}+", MOST_COUNTED - 1),
        _ => waiting.to_string(),
    }
}

pub fn time(at: Time, now: Time) -> Markup {
    html! { time datetime=(at) title=(words::date(at, "%Y-%m-%d %H:%M:%S UTC")) { (words::relative(at, now)) } }
}

pub fn time_of(entry: &Value) -> Time {
    printable_at(entry, "/timestamp")
        .parse()
        .unwrap_or_default()
}

pub fn problem(error: &Error) -> Markup {
    html! { p.notice.bad role="alert" { (sentence(&error.hint)) } }
}

pub fn empty(words: &str) -> Markup {
    html! { p.empty { (words) } }
}

/// `tone` is `good`, `warn`, `bad` or `plain`. The words say it too, for those who see no colour.
pub fn badge(tone: &str, words: &str) -> Markup {
    html! { span class={ "badge " (tone) } { (words) } }
}

pub fn level(level: Level) -> Markup {
    html! { span class={ "level l" (level.number()) } { (level_name(level)) } }
}

pub fn state(agent: &AgentView) -> Markup {
    match (&agent.stop, &agent.refused) {
        (Some(stop), _) => badge("bad", stopped(stop.kind)),
        (None, Some(_)) => badge("bad", "Stopped"),
        _ if !agent.suspended_at.is_empty() => badge("warn", "Suspended"),
        _ => badge("good", "Active"),
    }
}

pub fn stop(stop: &Stop, now: Time) -> Markup {
    act(
        stopped(stop.kind),
        stop.by.as_ref(),
        (stop.at, now),
        stop.reason.as_deref(),
    )
}

/// Who did something, when and why.
pub fn act(
    verb: &str,
    by: Option<&Manager>,
    (at, now): (Time, Time),
    reason: Option<&str>,
) -> Markup {
    html! {
        (verb)
        @if let Some(by) = by { " by " (plain(&by.to_string())) "," }
        " " (time(at, now))
        @if let Some(reason) = reason { ": " q { (plain(reason)) } }
        "."
    }
}

/// A bar that is `share` full. The figures must stand beside it.
pub fn bar(share: f64, class: &str) -> Markup {
    html! {
        svg class={ "bar " (class) } aria-hidden="true" {
            rect.track width="100%" height="100%" {}
            rect width=(format!("{:.1}%", 100.0 * share.clamp(0.0, 1.0))) height="100%" {}
        }
    }
}

pub fn spend_bar(spent: u64, limit: u64) -> Markup {
    let share = spent as f64 / limit.max(1) as f64;
    bar(share, if share >= 0.8 { "warn" } else { "" })
}

pub fn name(agent: &AgentView) -> String {
    plain(
        agent
            .name
            .as_deref()
            .filter(|it| !it.trim().is_empty())
            .unwrap_or(&agent.agent_id),
    )
}

/// A link to an agent by its name, as its id is often a UUID.
pub async fn agent_link(visit: &Visit, id: &str) -> Markup {
    let known = visit.authority.registry.agent_view(&visit.by, id).await;
    html! { a href=(links::agent(id)) { (known.map_or_else(|_| plain(id), |agent| name(&agent))) } }
}

/// The agent of an audit entry, if it has one.
pub async fn agent_in(visit: &Visit, entry: &ChainEntry) -> Option<Markup> {
    Some(agent_link(visit, entry.entry.get("agentId")?.as_str()?).await)
}

/// Envelopes, each with its verdict and its reason.
pub async fn decisions(visit: &Visit, entries: &[ChainEntry], with_agent: bool) -> Markup {
    let agents = entries
        .iter()
        .filter(|_| with_agent)
        .map(|entry| agent_in(visit, entry));
    let agents = join_all(agents).await;
    html! {
        ul.decisions {
            @for (n, ChainEntry { entry, position, .. }) in entries.iter().enumerate() {
                @let (reason, odd) = (printable_at(entry, "/reason"), words::anomalies(entry.get("anomalies")));
                li {
                    @match printable_at(entry, "/decision").as_str() {
                        "allow" => (badge("good", "Allowed")),
                        "review" => (badge("warn", "Held")),
                        _ => (badge("bad", "Denied")),
                    }
                    div {
                        p {
                            @if let Some(Some(agent)) = agents.get(n) { (agent) " · " }
                            a.quiet href=(links::decision(&printable_at(entry, "/decisionId"), Some(*position))) { (visit.deed_in(entry)) }
                        }
                        @if !reason.is_empty() { p.muted { (sentence(&reason)) } }
                        @if !odd.is_empty() { p.flag { "Flagged for " (odd) "." } }
                    }
                    (time(time_of(entry), visit.now))
                }
            }
        }
    }
}

fn stopped(kind: StopKind) -> &'static str {
    match kind {
        StopKind::Kill => "Killed",
        StopKind::Quarantine => "Quarantined",
        StopKind::Revoke => "Revoked",
        StopKind::Freeze => "Frozen",
    }
}
