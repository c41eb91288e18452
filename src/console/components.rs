//! HTML fragments that several pages share.

use futures_util::future::join_all;
use maud::{Markup, html};
use serde_json::Value;

use super::format::{self, display_text, level_name, sentence};
use super::links;
use super::session::SessionRequest;
use crate::authority::audit_log::ChainEntry;
use crate::authority::registry::AgentView;
use crate::clock::Time;
use crate::error::Error;
use crate::model::kill_switch::{Stop, StopKind};
use crate::model::manager::Manager;
use crate::text::printable_at;
use crate::trust::Level;

/// Counting the items of a review queue stops at this number.
pub const MAX_QUEUE_COUNT: usize = 100;

/// The length of a queue, shown as `99+` once it reaches [`MAX_QUEUE_COUNT`].
pub fn queue_count(waiting: usize) -> String {
    match waiting {
        MAX_QUEUE_COUNT.. => format!("{}+", MAX_QUEUE_COUNT - 1),
        _ => waiting.to_string(),
    }
}

/// A `<time>` element that reads like `5 min ago`, with the exact time as its tooltip.
pub fn relative_time(at: Time, now: Time) -> Markup {
    html! { time datetime=(at) title=(format::date(at, "%Y-%m-%d %H:%M:%S UTC")) { (format::relative_to_now(at, now)) } }
}

pub fn entry_time(entry: &Value) -> Time {
    printable_at(entry, "/timestamp")
        .parse()
        .unwrap_or_default()
}

pub fn error_notice(error: &Error) -> Markup {
    html! { p.notice.bad role="alert" { (sentence(&error.hint)) } }
}

pub fn empty_state(text: &str) -> Markup {
    html! { p.empty { (text) } }
}

/// `tone` is `good`, `warn`, `bad` or `plain`, and sets the colour. `text` must carry the same
/// meaning, for readers who cannot see colour.
pub fn badge(tone: &str, text: &str) -> Markup {
    html! { span class={ "badge " (tone) } { (text) } }
}

pub fn level_badge(level: Level) -> Markup {
    html! { span class={ "level l" (level.number()) } { (level_name(level)) } }
}

pub fn agent_status_badge(agent: &AgentView) -> Markup {
    match (&agent.stop, &agent.refused) {
        (Some(stop), _) => badge("bad", stop_label(stop.kind)),
        (None, Some(_)) => badge("bad", "Stopped"),
        _ if !agent.suspended_at.is_empty() => badge("warn", "Suspended"),
        _ => badge("good", "Active"),
    }
}

pub fn stop_summary(stop: &Stop, now: Time) -> Markup {
    attribution(
        stop_label(stop.kind),
        stop.by.as_ref(),
        (stop.at, now),
        stop.reason.as_deref(),
    )
}

/// A sentence that says who did something, when and why.
pub fn attribution(
    verb: &str,
    by: Option<&Manager>,
    (at, now): (Time, Time),
    reason: Option<&str>,
) -> Markup {
    html! {
        (verb)
        @if let Some(by) = by { " by " (display_text(&by.to_string())) "," }
        " " (relative_time(at, now))
        @if let Some(reason) = reason { ": " q { (display_text(reason)) } }
        "."
    }
}

/// A bar filled to `share`, from 0 to 1. It is hidden from screen readers, so the caller must show
/// the figures beside it.
pub fn progress_bar(share: f64, class: &str) -> Markup {
    html! {
        svg class={ "bar " (class) } aria-hidden="true" {
            rect.track width="100%" height="100%" {}
            rect width=(format!("{:.1}%", 100.0 * share.clamp(0.0, 1.0))) height="100%" {}
        }
    }
}

pub fn spend_bar(spent: u64, limit: u64) -> Markup {
    let share = spent as f64 / limit.max(1) as f64;
    progress_bar(share, if share >= 0.8 { "warn" } else { "" })
}

/// The agent's name, or its id if the name is missing or blank.
pub fn agent_name(agent: &AgentView) -> String {
    display_text(
        agent
            .name
            .as_deref()
            .filter(|it| !it.trim().is_empty())
            .unwrap_or(&agent.agent_id),
    )
}

/// A link to an agent, labelled with its name because its id is often a UUID.
pub async fn agent_link(request: &SessionRequest, id: &str) -> Markup {
    let view = request.authority.registry.agent_view(&request.by, id).await;
    html! { a href=(links::agent(id)) { (view.map_or_else(|_| display_text(id), |agent| agent_name(&agent))) } }
}

/// A link to the agent that an audit entry is about, if any.
pub async fn entry_agent_link(request: &SessionRequest, entry: &ChainEntry) -> Option<Markup> {
    Some(agent_link(request, entry.entry.get("agentId")?.as_str()?).await)
}

/// Lists decision envelopes, each with its verdict and reason.
pub async fn decision_list(
    request: &SessionRequest,
    entries: &[ChainEntry],
    with_agent: bool,
) -> Markup {
    let agents = entries
        .iter()
        .filter(|_| with_agent)
        .map(|entry| entry_agent_link(request, entry));
    let agents = join_all(agents).await;
    html! {
        ul.decisions {
            @for (n, ChainEntry { entry, position, .. }) in entries.iter().enumerate() {
                @let (reason, anomalies) = (printable_at(entry, "/reason"), format::describe_anomalies(entry.get("anomalies")));
                li {
                    @match printable_at(entry, "/decision").as_str() {
                        "allow" => (badge("good", "Allowed")),
                        "review" => (badge("warn", "Held")),
                        _ => (badge("bad", "Denied")),
                    }
                    div {
                        p {
                            @if let Some(Some(agent)) = agents.get(n) { (agent) " · " }
                            a.quiet href=(links::decision(&printable_at(entry, "/decisionId"), Some(*position))) { (format::describe_action(request.policy(), entry)) }
                        }
                        @if !reason.is_empty() { p.muted { (sentence(&reason)) } }
                        @if !anomalies.is_empty() { p.flag { "Flagged for " (anomalies) "." } }
                    }
                    (relative_time(entry_time(entry), request.now))
                }
            }
        }
    }
}

fn stop_label(kind: StopKind) -> &'static str {
    match kind {
        StopKind::Kill => "Killed",
        StopKind::Quarantine => "Quarantined",
        StopKind::Revoke => "Revoked",
        StopKind::Freeze => "Frozen",
    }
}
