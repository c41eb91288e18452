//! Browsing and verifying an audit chain.

use futures_util::future::join_all;
use maud::{Markup, html};
use serde_json::Value;

use super::agents::principal_list;
use crate::audit::{AuditEntryType, SYSTEM_CHAIN};
use crate::authority::audit_log::ChainEntry;
use crate::authority::paging::Paging;
use crate::console::layout::Reply;
use crate::console::visit::Visit;
use crate::console::words::{counted, date, grouped, plain, sentence};
use crate::console::{links, parts, story};
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::text::printable_at;

pub async fn page(visit: &Visit) -> Result<Reply, Error> {
    render(visit, html! {}).await
}

pub async fn verify(visit: &Visit) -> Result<Reply, Error> {
    let verdict = visit
        .authority
        .audit_log
        .verify_chain(&visit.by, chain_in(visit).await?)
        .await?;
    let verdict = html! {
        @match verdict {
            Ok(end) => p.notice.good role="status" { span {
                strong { "The chain is intact. " } "Every hash and signature of its " (counted(end.position, "entry", "entries"))
                " holds, and it ends in " span.id { (hex::encode(end.hash)) }
            } },
            Err(why) => p.notice.bad role="alert" { span { strong { "The chain is not intact. " } (sentence(&why)) } },
        }
    };
    render(visit, verdict).await
}

/// The chain that is asked for; else a principal's own, or for an operator the first principal's.
pub async fn chain_in(visit: &Visit) -> Result<String, Error> {
    if let Some(chain) = visit
        .fields
        .exact("chain")
        .or(visit.by.principal().map(PrincipalId::as_str))
    {
        return Ok(chain.to_owned());
    }
    let one = Paging {
        limit: Some(1),
        ..Paging::default()
    };
    let first = visit
        .authority
        .principals
        .list_principals(&visit.by, &one)
        .await?
        .items
        .pop();
    Ok(first.map_or(SYSTEM_CHAIN.to_owned(), |principal| principal.id))
}

async fn render(visit: &Visit, verdict: Markup) -> Result<Reply, Error> {
    let chain = &chain_in(visit).await?;
    let page = visit
        .authority
        .audit_log
        .chain_page(&visit.by, chain, visit.fields.number("until")?)
        .await?;
    let agents = join_all(
        page.entries
            .iter()
            .map(|entry| parts::agent_in(visit, entry)),
    )
    .await;
    let export = |format| {
        links::with(
            "/console/audit/export",
            &[("chain", Some(chain.as_str())), ("format", Some(format))],
        )
    };
    let (newest, oldest) = (
        page.entries.first().map(|it| it.position),
        page.entries.last().map(|it| it.position),
    );
    let body = html! {
        div.heading {
            div { h1 { "Audit chain of " (plain(chain)) } p.muted { (counted(page.length, "entry", "entries")) ", newest first. Times are UTC." } }
            form.buttons method="post" action=(links::chain(chain, None)) {
                (visit.form_guard())
                a.button href=(export("jsonl")) { "Export JSON lines" }
                a.button href=(export("csv")) { "Export CSV" }
                button.primary { "Verify" }
            }
        }
        (verdict)
        form.filters action="/console/audit" {
            @if visit.by.is_operator() {
                input name="chain" list="principals" placeholder="Another principal, or system" aria-label="Chain" autocomplete="off";
                (principal_list(visit, Some(SYSTEM_CHAIN)).await?)
                input type="hidden" name="chain" value=(chain);
            }
            input name="until" inputmode="numeric" pattern="[0-9]*" placeholder="Go to position" aria-label="Go to position" autocomplete="off";
            button { "Go" }
        }
        section.card.flush {
            @if page.entries.is_empty() { (parts::empty("There is no entry here.")) }
            @for (entry, agent) in page.entries.iter().zip(agents) { (row(visit, entry, agent)) }
        }
        nav.pages aria-label="Pages" {
            @if newest.unwrap_or(0) < page.length { a.button href=(links::chain(chain, None)) { "Newest" } }
            @if let Some(oldest @ 2..) = oldest { a.button rel="next" href=(links::chain(chain, Some(oldest - 1))) { "Older" } }
        }
    };
    Ok(Reply::page("Audit", body))
}

fn row(
    visit: &Visit,
    ChainEntry {
        position,
        hash,
        entry,
        ..
    }: &ChainEntry,
    agent: Option<Markup>,
) -> Markup {
    let grave = printable_at(entry, "/decision") == "deny"
        || matches!(
            AuditEntryType::of_entry(entry),
            Some(
                AuditEntryType::Kill
                    | AuditEntryType::Quarantine
                    | AuditEntryType::Revoke
                    | AuditEntryType::Freeze
            )
        );
    html! {
        div.entry.grave[grave] {
            span.muted { (grouped(position)) }
            time.muted datetime=(parts::time_of(entry)) { (date(parts::time_of(entry), "%-d %b %H:%M:%S")) }
            span.who { @if let Some(agent) = agent { (agent) } }
            details {
                summary { (story::of(visit, entry)) }
                dl.facts { (members("", entry)) dt { "hash" } dd.id { (hex::encode(hash)) } }
            }
        }
    }
}

/// Every leaf of an entry, under its path.
fn members(path: &str, value: &Value) -> Markup {
    let under = |name: &str| [path, name].join(".").trim_start_matches('.').to_owned();
    html! {
        @match value {
            Value::Object(object) => { @for (name, member) in object { (members(&under(name), member)) } }
            Value::Array(items) if items.iter().any(Value::is_object) => { @for (item, n) in items.iter().zip(1_u32..) { (members(&under(&n.to_string()), item)) } }
            Value::Null => {}
            leaf => { dt { (plain(path)) } dd.id { (printable_at(leaf, "")) } }
        }
    }
}
