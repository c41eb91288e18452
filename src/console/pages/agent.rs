//! One agent: what it may do, how it got there, and why it was refused.

use maud::{Markup, html};

use crate::authority::registry::AgentView;
use crate::console::confirm::Deed;
use crate::console::layout::Reply;
use crate::console::visit::Visit;
use crate::console::words::{self, counted, level_name, plain, sentence};
use crate::console::{charts, links, parts};
use crate::error::Error;
use crate::text::printable_at;
use crate::trust::{Level, PromotionRequirements, ScoreDimensions};

pub async fn page(visit: &Visit) -> Result<Reply, Error> {
    let (authority, by) = (&visit.authority, &visit.by);
    let id = visit.last_segment();
    let (agent, past, hints) = tokio::try_join!(
        authority.registry.agent_view(by, &id),
        authority.reports.agent_history(by, &id),
        authority.reports.sybil_hints(by)
    )?;
    let record = track_record(visit, &agent.agent_id).await?;
    let (id, limits) = (&agent.agent_id, agent.limits);
    let body = html! {
        div.heading {
            div {
                h1 { (parts::name(&agent)) " " (parts::state(&agent)) }
                p.muted {
                    @if agent.name.is_some() { span.id { (plain(id)) } " · " }
                    "Principal " a href=(links::principal(&agent.principal_id)) { (plain(&agent.principal_id)) }
                }
            }
            (buttons(visit, &agent))
        }
        (stops(visit, &agent))
        @if hints.iter().any(|hint| hint.names(id)) {
            p.notice { span { "It may have the same owner as agents of another principal. " a href="/console/hints" { "See the hints" } } }
        }
        div.tiles {
            div.tile {
                span { "Level" } b { (level_name(agent.trust.level)) }
                small { @match agent.cooling_until {
                    Some(until) => { "Its limits rise " (parts::time(until, visit.now)) }
                    None => { "Its ceiling is " (agent.ceiling) }
                } }
            }
            div.tile { span { "Score" } b { (agent.trust.score) } small { "of 100" } }
            div.tile {
                span { "Spent in 24 hours" } b { (visit.money(agent.day_spent)) }
                small { "of " (visit.money(limits.daily)) }
                (parts::spend_bar(agent.day_spent, limits.daily))
            }
            div.tile { span { "Limit for one action" } b { (visit.money(limits.per_action)) } small { (visit.money(agent.day_remaining)) " left for the day" } }
        }
        div.columns {
            div {
                section.card {
                    h2 { "Score over time" }
                    (charts::score(&past.scores, (visit.now, agent.trust.score), visit.policy()))
                }
                section.card {
                    div.heading { h2 { "Recent decisions and anomalies" } a href=(links::chain(&agent.principal_id, None)) { "Audit chain" } }
                    @if past.decisions.is_empty() { (parts::empty("No platform has asked about an action of this agent.")) }
                    (parts::decisions(visit, &past.decisions, false).await)
                }
            }
            div {
                (dimensions(&agent.dimensions))
                @if let Some(needs) = &agent.promotion { (promotion(visit, needs)) }
                (record)
                (identity(visit, &agent))
            }
        }
    };
    Ok(Reply::page(parts::name(&agent), body))
}

/// Enough to be sure that it is the right agent.
pub fn summary(visit: &Visit, agent: &AgentView) -> Markup {
    html! {
        dl.facts {
            dt { "Agent" } dd { (parts::name(agent)) " " (parts::state(agent)) }
            @if agent.name.is_some() { dt { "Id" } dd.id { (plain(&agent.agent_id)) } }
            dt { "Principal" } dd { (plain(&agent.principal_id)) }
            dt { "Trust" } dd { (level_name(agent.trust.level)) ", score " (agent.trust.score) ", ceiling " (agent.ceiling) }
            @if let Some(stop) = &agent.stop { dt { "Stop" } dd { (parts::stop(stop, visit.now)) } }
        }
    }
}

fn buttons(visit: &Visit, agent: &AgentView) -> Markup {
    let id = &agent.agent_id;
    html! {
        div.buttons {
            @if agent.trust.level == Level::L3 && agent.promotion.is_some_and(|it| it.approval) { (Deed::Promote.button(id)) }
            @if visit.by.is_operator() { (Deed::Grant.button(id)) }
            @if agent.stop.as_ref().map_or(!agent.suspended_at.is_empty(), |stop| stop.yields_to(&visit.by)) { (Deed::Reactivate.button(id)) }
            @if agent.stop.as_ref().is_none_or(|stop| stop.is_outranked_by(&visit.by)) { (Deed::Kill.button(id)) }
        }
    }
}

fn stops(visit: &Visit, agent: &AgentView) -> Markup {
    html! {
        @match (&agent.stop, &agent.refused) {
            (Some(stop), _) => p.notice.bad { span { (parts::stop(stop, visit.now)) " Every request is refused." } },
            (None, Some(why)) => p.notice.bad { (sentence(why)) },
            (None, None) => {},
        }
        @if !agent.suspended_at.is_empty() {
            p.notice.warn { "It failed too many challenges, and is suspended at " (plain(&agent.suspended_at.join(", "))) "." }
        }
    }
}

fn dimensions(it: &ScoreDimensions) -> Markup {
    let five = [
        ("Code attestation", it.code_attestation),
        ("Successful outcomes", it.execution_success),
        ("Consistent behaviour", it.behavioural_consistency),
        ("Tenure", it.tenure),
        ("Free of anomalies", it.anomaly_history),
    ];
    html! {
        section.card {
            h2 { "What the score is made of" }
            ul.meters { @for (name, value) in five {
                li { span { (name) } span.muted { (format!("{value:.0}")) } (parts::bar(value / 100.0, "")) }
            } }
            p.muted.foot {
                "Weighted, they give " (format!("{:.1}", it.raw))
                @if it.floor > it.raw { ", which its grant raises to " (it.floor) } "."
                @if it.bonus != 0.0 { " Successes and penalties add " (format!("{:+.1}", it.bonus)) "." }
                @if it.dormancy != 0.0 { " Dormancy costs " (-it.dormancy) "." }
            }
        }
    }
}

fn promotion(visit: &Visit, needs: &PromotionRequirements) -> Markup {
    let more = |count: u64, one, many| (count > 0).then(|| counted(count, one, many));
    let wait =
        |until: Option<crate::clock::Time>| until.map(|it| words::span(it.ms_since(visit.now)));
    let mut steps = vec![
        (
            "Score",
            more(needs.points.into(), "more point", "more points"),
        ),
        ("Successes", more(needs.successes.into(), "more", "more")),
        (
            "Time at this level",
            wait(needs.wait_until).map(|it| it + " to go"),
        ),
    ];
    steps.extend(
        wait(needs.anomaly_until).map(|it| ("Time without an anomaly", Some(it + " to go"))),
    );
    steps.extend((needs.to == Level::L4).then(|| {
        (
            "Its principal's approval",
            needs.approval.then(|| "Not given".into()),
        )
    }));
    steps.extend(
        needs
            .higher_ceiling
            .then(|| ("A higher role or max_level", Some("Not given".into()))),
    );
    html! {
        section.card {
            h2 { "To reach " (level_name(needs.to)) }
            ul.rows { @for (need, lack) in steps {
                li { span { (need) } @match lack { Some(lack) => (parts::badge("plain", &lack)), None => (parts::badge("good", "Met")) } }
            } }
        }
    }
}

async fn track_record(visit: &Visit, id: &str) -> Result<Markup, Error> {
    let record = visit
        .authority
        .track_records
        .track_record(&visit.by, id)
        .await?;
    let (sessions, successes) = (
        record.statistics.total_sessions,
        record.statistics.successful_sessions,
    );
    Ok(html! {
        section.card {
            h2 { "Track record " span.muted { "ATEP" } }
            dl.facts {
                dt { "Tier" }
                dd {
                    (plain(&record.tier))
                    @if record.honoured_tier != record.tier { ", honoured as " (plain(&record.honoured_tier)) }
                    @if record.demoted_to.is_some() { ", after a demotion" }
                }
                dt { "Sessions" } dd { (words::grouped(sessions)) @if sessions > 0 { ", of which " (words::grouped(successes)) " succeeded" } }
                dt { "Badges" }
                dd {
                    @if record.badges.is_empty() { "None" }
                    @for badge in &record.badges { (parts::badge("plain", &plain(&badge.label))) " " }
                }
            }
        }
    })
}

fn identity(visit: &Visit, agent: &AgentView) -> Markup {
    let passport_ends = agent
        .passport
        .as_ref()
        .and_then(|it| printable_at(it, "/expiresAt").parse().ok());
    html! {
        section.card {
            h2 { "Identity and keys" }
            dl.facts {
                dt { "Enrolled" } dd { (parts::time(agent.enrolled_at, visit.now)) ", by " (plain(&agent.source)) }
                dt { "Scope" } dd { @if agent.scope.is_empty() { "None" } @else { (plain(&agent.scope.join(", "))) } }
                @if let Some(code) = &agent.code {
                    dt { "Code" }
                    dd { span.id { (plain(&code.code_digest)) } @if let Some(by) = &code.attestor { ", attested by " (plain(by)) } }
                }
                @if let Some(ends) = passport_ends { dt { "Passport" } dd { @if ends > visit.now { "Expires " } @else { "Expired " } (parts::time(ends, visit.now)) } }
                @for key in &agent.keys {
                    dt { (printable_at(&key.jwk, "/crv")) " key" }
                    dd {
                        "Added " (parts::time(key.added_at, visit.now))
                        @if let Some(ends) = key.retires_at { ", retires " (parts::time(ends, visit.now)) }
                        small.id { (key.public_key_hash) }
                    }
                }
                @if agent.keys.is_empty() { dt { "Keys" } dd { "None is held here" } }
            }
        }
    }
}
