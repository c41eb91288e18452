//! The overview page: totals, recent decisions, levels, spend and the status of sanctions lists.

use maud::{Markup, html};

use super::agents::search_box;
use crate::authority::reports::{SpendAgainstLimit, Tally};
use crate::clock::{HOUR_MS, SECOND_MS};
use crate::console::admin_action::AdminAction;
use crate::console::format::{self, display_text, group_digits, pluralize, sentence};
use crate::console::layout::PageResponse;
use crate::console::session::SessionRequest;
use crate::console::{charts, components, links};
use crate::error::Error;
use crate::model::review_queue::ReviewQueue;
use crate::trust::Level;

pub async fn page(request: &SessionRequest) -> Result<PageResponse, Error> {
    let (authority, by) = (&request.authority, &request.by);
    let count_waiting = |queue| {
        authority
            .reports
            .count_waiting_reviews(by, queue, components::MAX_QUEUE_COUNT)
    };
    let (overview, freeze, held, anomalies, matches) = tokio::try_join!(
        authority.reports.overview(by),
        authority.freeze.finish_freeze(),
        count_waiting(ReviewQueue::Held),
        count_waiting(ReviewQueue::Anomalies),
        count_waiting(ReviewQueue::Matches),
    )?;
    let (tally, day) = (&overview.tally, overview.tally.sum_hours(24, request.now));
    let agents: i64 = tally.levels.iter().sum();
    let body = html! {
        div.heading {
            h1 { "Overview" }
            div.buttons {
                form.search role="search" action="/console/agents" { (search_box(None)) button { "Find" } }
                @if by.is_operator() && !freeze.frozen && freeze.pending.is_none() { (AdminAction::Freeze.button("")) }
            }
        }
        div.tiles {
            a.tile href="/console/agents" {
                span { "Agents" } b { (group_digits(agents)) }
                small { (group_digits(tally.stopped)) " stopped" }
            }
            a.tile.attention[held > 0] href="/console/reviews" {
                span { "Held for review" } b { (components::queue_count(held)) }
                small { "Anomalies\u{a0}" (components::queue_count(anomalies)) " · Matches\u{a0}" (components::queue_count(matches)) }
            }
            a.tile href="#denials" {
                span { "Denied in 24 hours" } b { (group_digits(day.denied)) }
                small { "of " (pluralize(day.decisions(), "decision", "decisions")) }
            }
            a.tile href="#spend" {
                span { "Allowed in 24 hours" } b { (request.money(day.cents)) }
                small { "in " (pluralize(day.allowed, "action", "actions")) }
            }
        }
        div.columns {
            div {
                (decisions_card(request, tally))
                section.card #denials {
                    h2 { "Latest denials" }
                    @if overview.denials.is_empty() { (components::empty_state("No action has been denied.")) }
                    (components::decision_list(request, &overview.denials, true).await)
                }
            }
            div {
                (levels_card(tally, agents))
                (spend_card(request, &overview.spend))
                (sanctions_card(request))
            }
        }
    };
    Ok(PageResponse::html("Overview", body))
}

fn decisions_card(request: &SessionRequest, tally: &Tally) -> Markup {
    let is_week = request.fields.get("range") == Some("week");
    let (count, hours, pattern) = if is_week {
        (28, 6, "%a")
    } else {
        (24, 1, "%H:%M")
    };
    let bars: Vec<_> = (0..count)
        .rev()
        .map(|n| tally.sum_hours(hours, request.now.plus_ms(-n * hours * HOUR_MS)))
        .collect();
    html! {
        section.card {
            div.heading {
                h2 { "Decisions" }
                nav.switch aria-label="Period" {
                    a href="/console" aria-current=[(!is_week).then_some("true")] { "24 hours" }
                    a href="/console?range=week" aria-current=[is_week.then_some("true")] { "7 days" }
                }
            }
            @if bars.iter().all(|bar| bar.decisions() == 0) {
                (components::empty_state("No platform has asked for a decision in this period."))
            } @else {
                (charts::decision_bars(&bars, pattern))
            }
        }
    }
}

fn levels_card(tally: &Tally, agents: i64) -> Markup {
    html! {
        section.card {
            h2 { "Agents by level" }
            ul.levels {
                @for (level, count) in Level::ALL.into_iter().zip(tally.levels).rev() {
                    li { a.quiet href={ "/console/agents?level=" (level.number()) } {
                        (components::level_badge(level))
                        (components::progress_bar(count as f64 / agents.max(1) as f64, &format!("l{}", level.number())))
                        b { (group_digits(count)) }
                    } }
                }
            }
        }
    }
}

fn spend_card(request: &SessionRequest, spend: &[SpendAgainstLimit]) -> Markup {
    html! {
        section.card #spend {
            h2 { "Spend against limits " span.muted { "24 hours" } }
            @if spend.is_empty() { (components::empty_state("Nothing has been spent.")) }
            ul.meters {
                @for row in spend {
                    li {
                        span {
                            a href=(links::principal(&row.principal)) { (display_text(&row.principal)) }
                            @if let Some(level) = row.level { span.muted { " at " (level) } }
                        }
                        span.muted { (request.money(row.spent_cents).split(' ').next().unwrap_or_default()) " of " (request.money(row.limit_cents)) }
                        (components::spend_bar(row.spent_cents, row.limit_cents))
                    }
                }
            }
        }
    }
}

/// Only operators see a list's label and the text of its alarm, which may name the operator's files
/// and hosts.
fn sanctions_card(request: &SessionRequest) -> Markup {
    let updater = request.authority.gates.sanctions();
    let (statuses, is_operator) = (
        updater.map(|it| it.statuses()).unwrap_or_default(),
        request.by.is_operator(),
    );
    html! {
        section.card {
            h2 { "Sanctions lists" }
            @if statuses.is_empty() { (components::empty_state("No list is configured, so counterparties are not screened.")) }
            ul.rows {
                @for (status, n) in statuses.iter().zip(1..) {
                    li {
                        div {
                            p { @if is_operator { (display_text(&status.label)) } @else { "List " (n) } }
                            p.muted { @match &status.loaded {
                                Some((contents, age)) => { (display_text(contents)) "; confirmed " (format::duration(age * SECOND_MS)) " ago" }
                                None => "Not loaded",
                            } }
                            @if let Some(alarm) = status.alarm.as_ref().filter(|_| is_operator) { p.flag { (sentence(alarm)) } }
                        }
                        @if status.alarm.is_some() { (components::badge("bad", "Alarm")) } @else { (components::badge("good", "Current")) }
                    }
                }
            }
        }
    }
}
