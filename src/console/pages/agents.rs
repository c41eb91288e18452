//! The agents page: a list of agents, with search and filters.

use axum::response::Redirect;
use maud::{Markup, html};

use crate::authority::paging::PageRequest;
use crate::authority::registry::AgentView;
use crate::authority::reports::AgentFilter;
use crate::console::admin_action::AdminAction;
use crate::console::format::{display_text, level_name};
use crate::console::layout::PageResponse;
use crate::console::session::SessionRequest;
use crate::console::{components, links};
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::trust::Level;

const PAGE_SIZE: usize = 25;

pub async fn page(request: &SessionRequest) -> Result<PageResponse, Error> {
    let (authority, by, fields) = (&request.authority, &request.by, &request.fields);
    let filter = AgentFilter {
        text: fields.trimmed("q").map(str::to_owned),
        principal: fields.get("principal").map(str::to_owned),
        level: level_field(request)?,
        stopped: fields.get("stopped").is_some(),
    };
    let after = fields.get("after").map(str::to_owned);
    let found = authority
        .reports
        .find_agents(by, &filter, after.clone(), PAGE_SIZE)
        .await?;
    if let Some(text) = filter.text.as_ref().filter(|_| found.items.is_empty())
        && let Some(url) = exact_match_url(request, text, &filter).await
    {
        return Ok(PageResponse::raw(Redirect::to(&url)));
    }
    let filter_fields = ["q", "principal", "level", "stopped"].map(|name| (name, fields.get(name)));
    let page_url = |after| {
        links::with_query(
            "/console/agents",
            &[filter_fields.as_slice(), &[("after", after)]].concat(),
        )
    };
    let is_filtered = filter_fields.iter().any(|(_, value)| value.is_some());
    let body = html! {
        div.heading { h1 { "Agents" } }
        form.filters role="search" action="/console/agents" {
            (search_box(filter.text.as_deref()))
            @if by.is_operator() {
                input name="principal" value=[&filter.principal] list="principals" placeholder="Any principal" aria-label="Principal" autocomplete="off";
                (principal_datalist(request, None).await?)
            }
            select name="level" aria-label="Level" {
                option value="" { "Any level" }
                @for level in Level::ALL {
                    option value=(level.number()) selected[filter.level == Some(level)] { (level_name(level)) }
                }
            }
            label.check { input type="checkbox" name="stopped" checked[filter.stopped]; " Stopped" }
            button { "Find" }
            @if is_filtered { a href="/console/agents" { "Show all" } }
        }
        @if let Some(id) = filter.principal.as_deref().or(by.principal().map(PrincipalId::as_str)) { (principal_notice(request, id).await) }
        section.card.flush {
            @if !found.items.is_empty() {
                (agent_table(request, &found.items))
            } @else if found.next.is_some() {
                (components::empty_state("No match so far. The next page looks further."))
            } @else if is_filtered {
                (components::empty_state("No agent matches. A search finds the start of an id or a name, or of a word in either."))
            } @else {
                (components::empty_state("No agent yet. An agent appears with its first token, or when it is registered."))
            }
        }
        nav.pages aria-label="Pages" {
            @if after.is_some() { a.button href=(page_url(None)) { "First page" } }
            @if found.next.is_some() { a.button rel="next" href=(page_url(found.next.as_deref())) { "Next page" } }
        }
    };
    Ok(PageResponse::html("Agents", body))
}

pub fn search_box(text: Option<&str>) -> Markup {
    html! { input type="search" name="q" value=[text] placeholder="Agent name, id or decision id" aria-label="Agent name, id or decision id" autocomplete="off"; }
}

/// Parses the request's `level` field.
pub fn level_field(request: &SessionRequest) -> Result<Option<Level>, Error> {
    let level =
        |number| Level::from_number(number).ok_or_else(|| Error::invalid("a level is 0 to 4"));
    request.fields.number("level")?.map(level).transpose()
}

/// Autocomplete suggestions for an operator's input: `first`, then the first page of principals.
pub async fn principal_datalist(
    request: &SessionRequest,
    first: Option<&str>,
) -> Result<Markup, Error> {
    let page = request
        .authority
        .principals
        .list_principals(&request.by, &PageRequest::default())
        .await?;
    let ids = first
        .into_iter()
        .chain(page.items.iter().map(|it| it.id.as_str()));
    Ok(html! { datalist #principals { @for id in ids { option value=(id) {} } } })
}

/// The URL of the decision or agent that `text` identifies exactly. A client's error report
/// contains a decision id or an agent's pseudonym, and the search index covers neither.
async fn exact_match_url(
    request: &SessionRequest,
    text: &str,
    filter: &AgentFilter,
) -> Option<String> {
    let (authority, by) = (&request.authority, &request.by);
    if authority
        .reviews
        .find_review(by, text.to_owned())
        .await
        .is_ok()
    {
        return Some(links::decision(text, None));
    }
    let has_other_filters = filter.level.is_some() || filter.stopped || filter.principal.is_some();
    let agent = authority
        .registry
        .agent_view(by, text)
        .await
        .ok()
        .filter(|_| !has_other_filters)?;
    Some(links::agent(&agent.agent_id))
}

async fn principal_notice(request: &SessionRequest, id: &str) -> Markup {
    html! {
        @if let Ok(principal) = request.authority.principals.find_principal(&request.by, &PrincipalId::new(id)).await {
            div.notice.bad[principal.stop.is_some()] {
                p {
                    "Principal " strong { (display_text(id)) } ". "
                    @if let Some(limit) = principal.daily_limit { "Its agents may spend " (request.money(limit)) " a day together. " }
                    @if let Some(stop) = &principal.stop { (components::stop_summary(stop, request.now)) }
                }
                div.buttons {
                    a.button href=(links::audit_chain(id, None)) { "Audit chain" }
                    @if principal.stop.as_ref().is_some_and(|stop| stop.can_be_lifted_by(&request.by)) { (AdminAction::ReactivatePrincipal.button(id)) }
                    @if principal.stop.as_ref().is_none_or(|stop| stop.is_outranked_by(&request.by)) { (AdminAction::KillPrincipal.button(id)) }
                }
            }
        }
    }
}

fn agent_table(request: &SessionRequest, agents: &[AgentView]) -> Markup {
    html! {
        table.agents {
            thead { tr {
                th scope="col" { "Agent" } th.wide scope="col" { "Principal" } th scope="col" { "Level" } th.wide.number scope="col" { "Score" }
                th.wide scope="col" { "Spent in 24 hours" } th scope="col" { "State" }
            } }
            tbody { @for agent in agents { tr {
                td {
                    a href=(links::agent(&agent.agent_id)) { (components::agent_name(agent)) }
                    @if agent.name.is_some() { small.id { (display_text(&agent.agent_id)) } }
                }
                td.wide { a.quiet href=(links::principal(&agent.principal_id)) { (display_text(&agent.principal_id)) } }
                td { (components::level_badge(agent.trust.level)) }
                td.wide.number { (agent.trust.score) }
                td.wide {
                    small { (request.money(agent.day_spent)) }
                    (components::spend_bar(agent.day_spent, agent.limits.daily))
                }
                td { (components::agent_status_badge(agent)) }
            } } }
        }
    }
}
