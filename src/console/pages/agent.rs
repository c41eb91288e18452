//! The page of one agent: its level, limits, score history, recent decisions and keys.

use maud::{Markup, html};

use crate::authority::registry::AgentView;
use crate::clock::Time;
use crate::console::admin_action::AdminAction;
use crate::console::format::{self, display_text, level_name, pluralize, sentence};
use crate::console::layout::PageResponse;
use crate::console::session::SessionRequest;
use crate::console::{charts, components, links};
use crate::error::Error;
use crate::text::printable_at;
use crate::trust::{Level, PromotionRequirements, ScoreDimensions};

pub async fn page(request: &SessionRequest) -> Result<PageResponse, Error> {
    let (authority, by) = (&request.authority, &request.by);
    let id = request.last_path_segment();
    let (agent, history, hints) = tokio::try_join!(
        authority.registry.agent_view(by, &id),
        authority.reports.agent_history(by, &id),
        authority.reports.sybil_hints(by)
    )?;
    let record = track_record_card(request, &agent.agent_id).await?;
    let (id, limits) = (&agent.agent_id, agent.limits);
    let body = html! {
        div.heading {
            div {
                h1 { (components::agent_name(&agent)) " " (components::agent_status_badge(&agent)) }
                p.muted {
                    @if agent.name.is_some() { span.id { (display_text(id)) } " · " }
                    "Principal " a href=(links::principal(&agent.principal_id)) { (display_text(&agent.principal_id)) }
                }
            }
            (action_buttons(request, &agent))
        }
        (stop_notices(request, &agent))
        @if hints.iter().any(|hint| hint.includes_agent(id)) {
            p.notice { span { "It may have the same owner as agents of another principal. " a href="/console/hints" { "See the hints" } } }
        }
        div.tiles {
            div.tile {
                span { "Level" } b { (level_name(agent.trust.level)) }
                small { @match agent.cooling_until {
                    Some(until) => { "Its limits rise " (components::relative_time(until, request.now)) }
                    None => { "Its ceiling is " (agent.ceiling) }
                } }
            }
            div.tile { span { "Score" } b { (agent.trust.score) } small { "of 100" } }
            div.tile {
                span { "Spent in 24 hours" } b { (request.money(agent.day_spent)) }
                small { "of " (request.money(limits.daily)) }
                (components::spend_bar(agent.day_spent, limits.daily))
            }
            div.tile { span { "Limit for one action" } b { (request.money(limits.per_action)) } small { (request.money(agent.day_remaining)) " left for the day" } }
        }
        div.columns {
            div {
                section.card {
                    h2 { "Score over time" }
                    (charts::score_history(&history.scores, (request.now, agent.trust.score), request.policy()))
                }
                section.card {
                    div.heading { h2 { "Recent decisions and anomalies" } a href=(links::audit_chain(&agent.principal_id, None)) { "Audit chain" } }
                    @if history.decisions.is_empty() { (components::empty_state("No platform has asked about an action of this agent.")) }
                    (components::decision_list(request, &history.decisions, false).await)
                }
            }
            div {
                (score_card(&agent.dimensions))
                @if let Some(requirements) = &agent.promotion { (promotion_card(request, requirements)) }
                (record)
                (identity_card(request, &agent))
            }
        }
    };
    Ok(PageResponse::html(components::agent_name(&agent), body))
}

/// The facts that identify an agent on a confirmation page.
pub fn summary_facts(request: &SessionRequest, agent: &AgentView) -> Markup {
    html! {
        dl.facts {
            dt { "Agent" } dd { (components::agent_name(agent)) " " (components::agent_status_badge(agent)) }
            @if agent.name.is_some() { dt { "Id" } dd.id { (display_text(&agent.agent_id)) } }
            dt { "Principal" } dd { (display_text(&agent.principal_id)) }
            dt { "Trust" } dd { (level_name(agent.trust.level)) ", score " (agent.trust.score) ", ceiling " (agent.ceiling) }
            @if let Some(stop) = &agent.stop { dt { "Stop" } dd { (components::stop_summary(stop, request.now)) } }
        }
    }
}

fn action_buttons(request: &SessionRequest, agent: &AgentView) -> Markup {
    let id = &agent.agent_id;
    html! {
        div.buttons {
            @if agent.trust.level == Level::L3 && agent.promotion.is_some_and(|it| it.approval) { (AdminAction::Promote.button(id)) }
            @if request.by.is_operator() { (AdminAction::Grant.button(id)) }
            @if agent.stop.as_ref().map_or(!agent.suspended_at.is_empty(), |stop| stop.can_be_lifted_by(&request.by)) { (AdminAction::Reactivate.button(id)) }
            @if agent.stop.as_ref().is_none_or(|stop| stop.is_outranked_by(&request.by)) { (AdminAction::Kill.button(id)) }
        }
    }
}

fn stop_notices(request: &SessionRequest, agent: &AgentView) -> Markup {
    html! {
        @match (&agent.stop, &agent.refused) {
            (Some(stop), _) => p.notice.bad { span { (components::stop_summary(stop, request.now)) " Every request is refused." } },
            (None, Some(reason)) => p.notice.bad { (sentence(reason)) },
            (None, None) => {},
        }
        @if !agent.suspended_at.is_empty() {
            p.notice.warn { "It failed too many challenges, and is suspended at " (display_text(&agent.suspended_at.join(", "))) "." }
        }
    }
}

fn score_card(dimensions: &ScoreDimensions) -> Markup {
    let rows = [
        ("Code attestation", dimensions.code_attestation),
        ("Successful outcomes", dimensions.execution_success),
        ("Consistent behaviour", dimensions.behavioural_consistency),
        ("Tenure", dimensions.tenure),
        ("Free of anomalies", dimensions.anomaly_history),
    ];
    html! {
        section.card {
            h2 { "What the score is made of" }
            ul.meters { @for (name, value) in rows {
                li { span { (name) } span.muted { (format!("{value:.0}")) } (components::progress_bar(value / 100.0, "")) }
            } }
            p.muted.foot {
                "Weighted, they give " (format!("{:.1}", dimensions.raw))
                @if dimensions.floor > dimensions.raw { ", which its grant raises to " (dimensions.floor) } "."
                @if dimensions.bonus != 0.0 { " Successes and penalties add " (format!("{:+.1}", dimensions.bonus)) "." }
                @if dimensions.dormancy != 0.0 { " Dormancy costs " (-dimensions.dormancy) "." }
            }
        }
    }
}

fn promotion_card(request: &SessionRequest, requirements: &PromotionRequirements) -> Markup {
    let remaining =
        |count: u64, singular, plural| (count > 0).then(|| pluralize(count, singular, plural));
    let time_left =
        |until: Option<Time>| until.map(|it| format::duration(it.ms_since(request.now)));
    let mut steps = vec![
        (
            "Score",
            remaining(requirements.points.into(), "more point", "more points"),
        ),
        (
            "Successes",
            remaining(requirements.successes.into(), "more", "more"),
        ),
        (
            "Time at this level",
            time_left(requirements.wait_until).map(|it| it + " to go"),
        ),
    ];
    steps.extend(
        time_left(requirements.anomaly_until)
            .map(|it| ("Time without an anomaly", Some(it + " to go"))),
    );
    steps.extend((requirements.to == Level::L4).then(|| {
        (
            "Its principal's approval",
            requirements.approval.then(|| "Not given".into()),
        )
    }));
    steps.extend(
        requirements
            .higher_ceiling
            .then(|| ("A higher role or max_level", Some("Not given".into()))),
    );
    html! {
        section.card {
            h2 { "To reach " (level_name(requirements.to)) }
            ul.rows { @for (requirement, shortfall) in steps {
                li { span { (requirement) } @match shortfall { Some(shortfall) => (components::badge("plain", &shortfall)), None => (components::badge("good", "Met")) } }
            } }
        }
    }
}

async fn track_record_card(request: &SessionRequest, id: &str) -> Result<Markup, Error> {
    let record = request
        .authority
        .track_records
        .track_record(&request.by, id)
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
                    (display_text(&record.tier))
                    @if record.honoured_tier != record.tier { ", honoured as " (display_text(&record.honoured_tier)) }
                    @if record.demoted_to.is_some() { ", after a demotion" }
                }
                dt { "Sessions" } dd { (format::group_digits(sessions)) @if sessions > 0 { ", of which " (format::group_digits(successes)) " succeeded" } }
                dt { "Badges" }
                dd {
                    @if record.badges.is_empty() { "None" }
                    @for badge in &record.badges { (components::badge("plain", &display_text(&badge.label))) " " }
                }
            }
        }
    })
}

fn identity_card(request: &SessionRequest, agent: &AgentView) -> Markup {
    let passport_expiry = agent
        .passport
        .as_ref()
        .and_then(|it| printable_at(it, "/expiresAt").parse().ok());
    html! {
        section.card {
            h2 { "Identity and keys" }
            dl.facts {
                dt { "Enrolled" } dd { (components::relative_time(agent.enrolled_at, request.now)) ", by " (display_text(&agent.source)) }
                dt { "Scope" } dd { @if agent.scope.is_empty() { "None" } @else { (display_text(&agent.scope.join(", "))) } }
                @if let Some(code) = &agent.code {
                    dt { "Code" }
                    dd { span.id { (display_text(&code.code_digest)) } @if let Some(by) = &code.attestor { ", attested by " (display_text(by)) } }
                }
                @if let Some(at) = passport_expiry { dt { "Passport" } dd { @if at > request.now { "Expires " } @else { "Expired " } (components::relative_time(at, request.now)) } }
                @for key in &agent.keys {
                    dt { (printable_at(&key.jwk, "/crv")) " key" }
                    dd {
                        "Added " (components::relative_time(key.added_at, request.now))
                        @if let Some(at) = key.retires_at { ", retires " (components::relative_time(at, request.now)) }
                        small.id { (key.public_key_hash) }
                    }
                }
                @if agent.keys.is_empty() { dt { "Keys" } dd { "None is held here" } }
            }
        }
    }
}
