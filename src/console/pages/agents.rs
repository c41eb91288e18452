//! Finding agents.

use axum::response::Redirect;
use maud::{Markup, html};

use crate::authority::paging::Paging;
use crate::authority::registry::AgentView;
use crate::authority::reports::AgentFilter;
use crate::console::confirm::Deed;
use crate::console::layout::Reply;
use crate::console::visit::Visit;
use crate::console::words::{level_name, plain};
use crate::console::{links, parts};
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::trust::Level;

const PAGE: usize = 25;

pub async fn page(visit: &Visit) -> Result<Reply, Error> {
    let (authority, by, fields) = (&visit.authority, &visit.by, &visit.fields);
    let filter = AgentFilter {
        text: fields.typed("q").map(str::to_owned),
        principal: fields.exact("principal").map(str::to_owned),
        level: level_in(visit)?,
        stopped: fields.exact("stopped").is_some(),
    };
    let after = fields.exact("after").map(str::to_owned);
    let found = authority
        .reports
        .find_agents(by, &filter, after.clone(), PAGE)
        .await?;
    if let Some(text) = filter.text.as_ref().filter(|_| found.items.is_empty())
        && let Some(page) = page_named_by(visit, text, &filter).await
    {
        return Ok(Reply::other(Redirect::to(&page)));
    }
    let kept = ["q", "principal", "level", "stopped"].map(|name| (name, fields.exact(name)));
    let page_after = |after| {
        links::with(
            "/console/agents",
            &[kept.as_slice(), &[("after", after)]].concat(),
        )
    };
    let filtered = kept.iter().any(|(_, value)| value.is_some());
    let body = html! {
        div.heading { h1 { "Agents" } }
        form.filters role="search" action="/console/agents" {
            (search_box(filter.text.as_deref()))
            @if by.is_operator() {
                input name="principal" value=[&filter.principal] list="principals" placeholder="Any principal" aria-label="Principal" autocomplete="off";
                (principal_list(visit, None).await?)
            }
            select name="level" aria-label="Level" {
                option value="" { "Any level" }
                @for level in Level::ALL {
                    option value=(level.number()) selected[filter.level == Some(level)] { (level_name(level)) }
                }
            }
            label.check { input type="checkbox" name="stopped" checked[filter.stopped]; " Stopped" }
            button { "Find" }
            @if filtered { a href="/console/agents" { "Show all" } }
        }
        @if let Some(id) = filter.principal.as_deref().or(by.principal().map(PrincipalId::as_str)) { (principal(visit, id).await) }
        section.card.flush {
            @if !found.items.is_empty() {
                (table(visit, &found.items))
            } @else if found.next.is_some() {
                (parts::empty("No match so far. The next page looks further."))
            } @else if filtered {
                (parts::empty("No agent matches. A search finds the start of an id or a name, or of a word in either."))
            } @else {
                (parts::empty("No agent yet. An agent appears with its first token, or when it is registered."))
            }
        }
        nav.pages aria-label="Pages" {
            @if after.is_some() { a.button href=(page_after(None)) { "First page" } }
            @if found.next.is_some() { a.button rel="next" href=(page_after(found.next.as_deref())) { "Next page" } }
        }
    };
    Ok(Reply::page("Agents", body))
}

pub fn search_box(text: Option<&str>) -> Markup {
    html! { input type="search" name="q" value=[text] placeholder="Agent name, id or decision id" aria-label="Agent name, id or decision id" autocomplete="off"; }
}

pub fn level_in(visit: &Visit) -> Result<Option<Level>, Error> {
    let level =
        |number| Level::from_number(number).ok_or_else(|| Error::invalid("a level is 0 to 4"));
    visit.fields.number("level")?.map(level).transpose()
}

/// Suggestions for an operator's input: `first`, and the first principals.
pub async fn principal_list(visit: &Visit, first: Option<&str>) -> Result<Markup, Error> {
    let page = visit
        .authority
        .principals
        .list_principals(&visit.by, &Paging::default())
        .await?;
    let ids = first
        .into_iter()
        .chain(page.items.iter().map(|it| it.id.as_str()));
    Ok(html! { datalist #principals { @for id in ids { option value=(id) {} } } })
}

/// What a platform's error report holds is a decision's id, or a pseudonym. Neither is indexed.
async fn page_named_by(visit: &Visit, text: &str, filter: &AgentFilter) -> Option<String> {
    let (authority, by) = (&visit.authority, &visit.by);
    if authority
        .reviews
        .find_review(by, text.to_owned())
        .await
        .is_ok()
    {
        return Some(links::decision(text, None));
    }
    let narrowed = filter.level.is_some() || filter.stopped || filter.principal.is_some();
    let agent = authority
        .registry
        .agent_view(by, text)
        .await
        .ok()
        .filter(|_| !narrowed)?;
    Some(links::agent(&agent.agent_id))
}

async fn principal(visit: &Visit, id: &str) -> Markup {
    html! {
        @if let Ok(principal) = visit.authority.principals.find_principal(&visit.by, &PrincipalId::new(id)).await {
            div.notice.bad[principal.stop.is_some()] {
                p {
                    "Principal " strong { (plain(id)) } ". "
                    @if let Some(limit) = principal.daily_limit { "Its agents may spend " (visit.money(limit)) " a day together. " }
                    @if let Some(stop) = &principal.stop { (parts::stop(stop, visit.now)) }
                }
                div.buttons {
                    a.button href=(links::chain(id, None)) { "Audit chain" }
                    @if principal.stop.as_ref().is_some_and(|stop| stop.yields_to(&visit.by)) { (Deed::ReactivatePrincipal.button(id)) }
                    @if principal.stop.as_ref().is_none_or(|stop| stop.is_outranked_by(&visit.by)) { (Deed::KillPrincipal.button(id)) }
                }
            }
        }
    }
}

fn table(visit: &Visit, agents: &[AgentView]) -> Markup {
    html! {
        table.agents {
            thead { tr {
                th scope="col" { "Agent" } th.wide scope="col" { "Principal" } th scope="col" { "Level" } th.wide.number scope="col" { "Score" }
                th.wide scope="col" { "Spent in 24 hours" } th scope="col" { "State" }
            } }
            tbody { @for agent in agents { tr {
                td {
                    a href=(links::agent(&agent.agent_id)) { (parts::name(agent)) }
                    @if agent.name.is_some() { small.id { (plain(&agent.agent_id)) } }
                }
                td.wide { a.quiet href=(links::principal(&agent.principal_id)) { (plain(&agent.principal_id)) } }
                td { (parts::level(agent.trust.level)) }
                td.wide.number { (agent.trust.score) }
                td.wide {
                    small { (visit.money(agent.day_spent)) }
                    (parts::spend_bar(agent.day_spent, agent.limits.daily))
                }
                td { (parts::state(agent)) }
            } } }
        }
    }
}
