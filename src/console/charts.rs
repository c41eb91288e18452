//! SVG charts. Coordinates are percentages, so a chart fits any width without scaling its text.

use maud::{Markup, html};

use super::format::{date, group_digits};
use crate::authority::reports::HourlyCounts;
use crate::clock::{DAY_MS, Time};
use crate::trust::{Level, Policy};

/// A stacked bar chart of decisions, oldest first. `time_pattern` is the `strftime` pattern for the
/// labels of the time axis.
pub fn decision_bars(bars: &[HourlyCounts], time_pattern: &str) -> Markup {
    let top = axis_max(bars.iter().map(HourlyCounts::decisions).max().unwrap_or(0));
    let (share, step) = (
        |count: u64| 100.0 * count as f64 / top as f64,
        100.0 / bars.len() as f64,
    );
    let totals = bars.iter().fold([0; 3], |[a, h, d], bar| {
        [a + bar.allowed, h + bar.held, d + bar.denied]
    });
    let describe = |[allowed, held, denied]: [u64; 3]| {
        format!("{allowed} allowed, {held} held, {denied} denied")
    };
    html! {
        div.chart { svg role="img" aria-label=(format!("Decisions over time: {}", describe(totals))) {
            @for count in [0, top / 2, top] {
                @let y = percent(100.0 - share(count));
                line.rule x2="100%" y1=(y) y2=(y) {}
                text.y x="-8" y=(y) { (abbreviate(count)) }
            }
            @for (n, bar) in bars.iter().enumerate() {
                @let (x, refused) = (step * n as f64, bar.denied + bar.held);
                g {
                    title { (date(bar.start(), "%a %-d %b, from %H:%M UTC")) ": " (describe([bar.allowed, bar.held, bar.denied])) }
                    @for (class, count, stack_top) in [("denied", bar.denied, bar.denied), ("held", bar.held, refused), ("allowed", bar.allowed, bar.decisions())] {
                        @if count > 0 {
                            rect class=(class) x=(percent(x + step * 0.14)) width=(percent(step * 0.72)) y=(percent(100.0 - share(stack_top))) height=(percent(share(count))) {}
                        }
                    }
                }
                @if n % 4 == 2 { text.x x=(percent(x + step / 2.0)) y="100%" dy="18" { (date(bar.start(), time_pattern)) } }
            }
        } }
        p.legend {
            @for (class, total) in ["allowed", "held", "denied"].into_iter().zip(totals) {
                span class=(class) { b { (group_digits(total)) } " " (class) }
            }
            span.zone { "Times are UTC" }
        }
    }
}

/// A line chart of an agent's score, drawn over the score band of each level. `days` holds the
/// start of each day with that day's last score. The line ends at the current `score`.
pub fn score_history(days: &[(Time, u8)], (now, score): (Time, u8), policy: &Policy) -> Markup {
    let ends = days
        .iter()
        .map(|(day, score)| (day.plus_ms(DAY_MS), *score));
    let mut points: Vec<_> = ends.filter(|(end, _)| *end < now).collect();
    points.push((now, score));
    let (first, first_score) = points.first().copied().unwrap_or((now, score));
    let width_ms = now.ms_since(first).max(7 * DAY_MS);
    let x = |at: Time| 100.0 - 100.0 * now.ms_since(at) as f64 / width_ms as f64;
    let line: Vec<_> = points
        .iter()
        .map(|(at, score)| format!("{:.2},{}", x(*at), 100 - i32::from(*score)))
        .collect();
    let floor = |level: Level| f64::from(policy.rules(level).min_score);
    html! {
        div.chart.bands { svg role="img" aria-label=(format!("The score went from {first_score} on {} to {score} now", date(first, "%-d %B"))) {
            @for level in Level::ALL {
                @let (low, high) = (floor(level), level.next().map_or(100.0, floor));
                rect class={ "band l" (level.number()) } width="100%" y=(percent(100.0 - high)) height=(percent(high - low)) {}
                line.rule x2="100%" y1=(percent(100.0 - low)) y2=(percent(100.0 - low)) {}
                text.y x="-8" y=(percent(100.0 - low)) { (low) }
                text.name x="100%" dx="10" y=(percent(100.0 - (low + high) / 2.0)) { (level) }
            }
            text.y x="-8" y="0" { "100" }
            @for quarter in 0..4 {
                @let at = now.plus_ms(width_ms * (quarter - 4) / 4);
                text.x x=(percent(x(at))) y="100%" dy="18" { (date(at, "%-d %b")) }
            }
            text.x x="100%" y="100%" dy="18" { "Now" }
            svg viewBox="0 0 100 100" preserveAspectRatio="none" { polyline points=(line.join(" ")) {} }
            circle cx="100%" cy=(percent(100.0 - f64::from(score))) r="4" {}
        } }
    }
}

fn percent(share: f64) -> String {
    format!("{share:.2}%")
}

/// The maximum of an axis: a round number, at least `max_value`, whose half is an integer.
fn axis_max(max_value: u64) -> u64 {
    let steps = (0..18).flat_map(|power| [2, 4, 6, 8, 10].map(|step| step * 10_u64.pow(power)));
    steps
        .into_iter()
        .find(|top| *top >= max_value)
        .unwrap_or(max_value)
}

fn abbreviate(count: u64) -> String {
    match count {
        1_000_000.. => format!("{}M", count / 1_000_000),
        1_000.. => format!("{}k", count / 1_000),
        _ => count.to_string(),
    }
}
