//! The audit page, for browsing and verifying an audit chain.

use futures_util::future::join_all;
use maud::{Markup, html};
use serde_json::Value;

use super::agents::principal_datalist;
use crate::audit::{AuditEntryType, SYSTEM_CHAIN};
use crate::authority::audit_log::ChainEntry;
use crate::authority::paging::PageRequest;
use crate::console::format::{date, display_text, group_digits, pluralize, sentence};
use crate::console::layout::PageResponse;
use crate::console::session::SessionRequest;
use crate::console::{audit_summary, components, links};
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::text::printable_at;

pub async fn page(request: &SessionRequest) -> Result<PageResponse, Error> {
    render(request, html! {}).await
}

pub async fn verify(request: &SessionRequest) -> Result<PageResponse, Error> {
    let verdict = request
        .authority
        .audit_log
        .verify_chain(&request.by, selected_chain(request).await?)
        .await?;
    let notice = html! {
        @match verdict {
            Ok(end) => p.notice.good role="status" { span {
                strong { "The chain is intact. " } "Every hash and signature of its " (pluralize(end.position, "entry", "entries"))
                " holds, and it ends in " span.id { (hex::encode(end.hash)) }
            } },
            Err(reason) => p.notice.bad role="alert" { span { strong { "The chain is not intact. " } (sentence(&reason)) } },
        }
    };
    render(request, notice).await
}

/// The chain named by the `chain` field. The default for a principal is its own chain. For an
/// operator it is the first principal's, or the system chain if there is no principal.
pub async fn selected_chain(request: &SessionRequest) -> Result<String, Error> {
    if let Some(chain) = request
        .fields
        .get("chain")
        .or(request.by.principal().map(PrincipalId::as_str))
    {
        return Ok(chain.to_owned());
    }
    let first_only = PageRequest {
        limit: Some(1),
        ..PageRequest::default()
    };
    let first = request
        .authority
        .principals
        .list_principals(&request.by, &first_only)
        .await?
        .items
        .pop();
    Ok(first.map_or(SYSTEM_CHAIN.to_owned(), |principal| principal.id))
}

async fn render(request: &SessionRequest, notice: Markup) -> Result<PageResponse, Error> {
    let chain = &selected_chain(request).await?;
    let page = request
        .authority
        .audit_log
        .chain_page(&request.by, chain, request.fields.number("until")?)
        .await?;
    let agents = join_all(
        page.entries
            .iter()
            .map(|entry| components::entry_agent_link(request, entry)),
    )
    .await;
    let export_url = |format| {
        links::with_query(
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
            div { h1 { "Audit chain of " (display_text(chain)) } p.muted { (pluralize(page.length, "entry", "entries")) ", newest first. Times are UTC." } }
            form.buttons method="post" action=(links::audit_chain(chain, None)) {
                (request.csrf_input())
                a.button href=(export_url("jsonl")) { "Export JSON lines" }
                a.button href=(export_url("csv")) { "Export CSV" }
                button.primary { "Verify" }
            }
        }
        (notice)
        form.filters action="/console/audit" {
            @if request.by.is_operator() {
                input name="chain" list="principals" placeholder="Another principal, or system" aria-label="Chain" autocomplete="off";
                (principal_datalist(request, Some(SYSTEM_CHAIN)).await?)
                input type="hidden" name="chain" value=(chain);
            }
            input name="until" inputmode="numeric" pattern="[0-9]*" placeholder="Go to position" aria-label="Go to position" autocomplete="off";
            button { "Go" }
        }
        section.card.flush {
            @if page.entries.is_empty() { (components::empty_state("There is no entry here.")) }
            @for (entry, agent) in page.entries.iter().zip(agents) { (entry_row(request, entry, agent)) }
        }
        nav.pages aria-label="Pages" {
            @if newest.unwrap_or(0) < page.length { a.button href=(links::audit_chain(chain, None)) { "Newest" } }
            @if let Some(oldest @ 2..) = oldest { a.button rel="next" href=(links::audit_chain(chain, Some(oldest - 1))) { "Older" } }
        }
    };
    Ok(PageResponse::html("Audit", body))
}

fn entry_row(
    request: &SessionRequest,
    ChainEntry {
        position,
        hash,
        entry,
        ..
    }: &ChainEntry,
    agent: Option<Markup>,
) -> Markup {
    let is_severe = printable_at(entry, "/decision") == "deny"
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
        div.entry.grave[is_severe] {
            span.muted { (group_digits(position)) }
            time.muted datetime=(components::entry_time(entry)) { (date(components::entry_time(entry), "%-d %b %H:%M:%S")) }
            span.who { @if let Some(agent) = agent { (agent) } }
            details {
                summary { (audit_summary::describe_entry(request.policy(), entry)) }
                dl.facts { (flattened_fields("", entry)) dt { "hash" } dd.id { (hex::encode(hash)) } }
            }
        }
    }
}

/// Lists each non-null leaf of a JSON value, labelled with its dotted path.
fn flattened_fields(path: &str, value: &Value) -> Markup {
    let child_path = |name: &str| [path, name].join(".").trim_start_matches('.').to_owned();
    html! {
        @match value {
            Value::Object(object) => { @for (name, member) in object { (flattened_fields(&child_path(name), member)) } }
            Value::Array(items) if items.iter().any(Value::is_object) => { @for (item, n) in items.iter().zip(1_u32..) { (flattened_fields(&child_path(&n.to_string()), item)) } }
            Value::Null => {}
            leaf => { dt { (display_text(path)) } dd.id { (printable_at(leaf, "")) } }
        }
    }
}
