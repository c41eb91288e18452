//! The fleet at a glance.

use maud::{Markup, html};

use super::agents::search_box;
use crate::authority::reports::SpendAgainstLimit;
use crate::clock::{HOUR_MS, SECOND_MS};
use crate::console::confirm::Deed;
use crate::console::layout::Reply;
use crate::console::visit::Visit;
use crate::console::words::{self, counted, grouped, plain, sentence};
use crate::console::{charts, links, parts};
use crate::error::Error;
use crate::model::review_queue::ReviewQueue;
use crate::trust::Level;
use crate::txn::tally::Tally;

pub async fn page(visit: &Visit) -> Result<Reply, Error> {
    let (authority, by) = (&visit.authority, &visit.by);
    let waiting = |queue| {
        authority
            .reports
            .count_waiting(by, queue, parts::MOST_COUNTED)
    };
    let (overview, freeze, held, anomalies, matches) = tokio::try_join!(
        authority.reports.overview(by),
        authority.freeze.finish_freeze(),
        waiting(ReviewQueue::Held),
        waiting(ReviewQueue::Anomalies),
        waiting(ReviewQueue::Matches),
    )?;
    let (tally, day) = (&overview.tally, overview.tally.sum(24, visit.now));
    let agents: i64 = tally.levels.iter().sum();
    let body = html! {
        div.heading {
            h1 { "Overview" }
            div.buttons {
                form.search role="search" action="/console/agents" { (search_box(None)) button { "Find" } }
                @if by.is_operator() && !freeze.frozen && freeze.pending.is_none() { (Deed::Freeze.button("")) }
            }
        }
        div.tiles {
            a.tile href="/console/agents" {
                span { "Agents" } b { (grouped(agents)) }
                small { (grouped(tally.stopped)) " stopped" }
            }
            a.tile.attention[held > 0] href="/console/reviews" {
                span { "Held for review" } b { (parts::count(held)) }
                small { "Anomalies\u{a0}" (parts::count(anomalies)) " · Matches\u{a0}" (parts::count(matches)) }
            }
            a.tile href="#denials" {
                span { "Denied in 24 hours" } b { (grouped(day.denied)) }
                small { "of " (counted(day.decisions(), "decision", "decisions")) }
            }
            a.tile href="#spend" {
                span { "Allowed in 24 hours" } b { (visit.money(day.cents)) }
                small { "in " (counted(day.allowed, "action", "actions")) }
            }
        }
        div.columns {
            div {
                (decisions(visit, tally))
                section.card #denials {
                    h2 { "Latest denials" }
                    @if overview.denials.is_empty() { (parts::empty("No action has been denied.")) }
                    (parts::decisions(visit, &overview.denials, true).await)
                }
            }
            div {
                (levels(tally, agents))
                (spend(visit, &overview.spend))
                (lists(visit))
            }
        }
    };
    Ok(Reply::page("Overview", body))
}

fn decisions(visit: &Visit, tally: &Tally) -> Markup {
    let week = visit.fields.exact("range") == Some("week");
    let (count, hours, pattern) = if week {
        (28, 6, "%a")
    } else {
        (24, 1, "%H:%M")
    };
    let bars: Vec<_> = (0..count)
        .rev()
        .map(|n| tally.sum(hours, visit.now.plus_ms(-n * hours * HOUR_MS)))
        .collect();
    html! {
        section.card {
            div.heading {
                h2 { "Decisions" }
                nav.switch aria-label="Period" {
                    a href="/console" aria-current=[(!week).then_some("true")] { "24 hours" }
                    a href="/console?range=week" aria-current=[week.then_some("true")] { "7 days" }
                }
            }
            @if bars.iter().all(|bar| bar.decisions() == 0) {
                (parts::empty("No platform has asked for a decision in this period."))
            } @else {
                (charts::decisions(&bars, pattern))
            }
        }
    }
}

fn levels(tally: &Tally, agents: i64) -> Markup {
    html! {
        section.card {
            h2 { "Agents by level" }
            ul.levels {
                @for (level, count) in Level::ALL.into_iter().zip(tally.levels).rev() {
                    li { a.quiet href={ "/console/agents?level=" (level.number()) } {
                        (parts::level(level))
                        (parts::bar(count as f64 / agents.max(1) as f64, &format!("l{}", level.number())))
                        b { (grouped(count)) }
                    } }
                }
            }
        }
    }
}

fn spend(visit: &Visit, spend: &[SpendAgainstLimit]) -> Markup {
    html! {
        section.card #spend {
            h2 { "Spend against limits " span.muted { "24 hours" } }
            @if spend.is_empty() { (parts::empty("Nothing has been spent.")) }
            ul.meters {
                @for it in spend {
                    li {
                        span {
                            a href=(links::principal(&it.principal)) { (plain(&it.principal)) }
                            @if let Some(level) = it.level { span.muted { " at " (level) } }
                        }
                        span.muted { (visit.money(it.spent_cents).split(' ').next().unwrap_or_default()) " of " (visit.money(it.limit_cents)) }
                        (parts::spend_bar(it.spent_cents, it.limit_cents))
                    }
                }
            }
        }
    }
}

/// A list's source and its trouble may name the operator's files and hosts.
fn lists(visit: &Visit) -> Markup {
    let keeper = visit.authority.gates.sanctions();
    let (statuses, operator) = (
        keeper.map(|it| it.statuses()).unwrap_or_default(),
        visit.by.is_operator(),
    );
    html! {
        section.card {
            h2 { "Sanctions lists" }
            @if statuses.is_empty() { (parts::empty("No list is configured, so counterparties are not screened.")) }
            ul.rows {
                @for (status, n) in statuses.iter().zip(1..) {
                    li {
                        div {
                            p { @if operator { (plain(&status.label)) } @else { "List " (n) } }
                            p.muted { @match &status.loaded {
                                Some((holds, age)) => { (plain(holds)) "; confirmed " (words::span(age * SECOND_MS)) " ago" }
                                None => "Not loaded",
                            } }
                            @if let Some(alarm) = status.alarm.as_ref().filter(|_| operator) { p.flag { (sentence(alarm)) } }
                        }
                        @if status.alarm.is_some() { (parts::badge("bad", "Alarm")) } @else { (parts::badge("good", "Current")) }
                    }
                }
            }
        }
    }
}
