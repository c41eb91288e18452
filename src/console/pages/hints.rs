//! The Sybil hints page: agents of different principals that may be controlled by one party.

use futures_util::future::join_all;
use maud::{Markup, html};

use crate::console::format::{date, display_text};
use crate::console::layout::PageResponse;
use crate::console::session::SessionRequest;
use crate::console::{components, links};
use crate::error::{Error, ErrorKind};
use crate::model::sybil_signals::{SybilHint, SybilSignal};

pub async fn page(request: &SessionRequest) -> Result<PageResponse, Error> {
    if !request.by.is_operator() {
        return Err(Error::new(
            ErrorKind::Forbidden,
            "only an operator may see hints",
        ));
    }
    let hints = request.authority.reports.sybil_hints(&request.by).await?;
    let cards = join_all(hints.iter().map(|hint| hint_card(request, hint))).await;
    let body = html! {
        div.heading { div {
            h1 { "Hints of a Sybil ring" }
            p.muted { "One owner can get around a principal's limit by posing as several. These are hints only, and cost no agent a point." }
        } }
        @if cards.is_empty() { section.card { (components::empty_state("No agents of different principals share an address or act in lockstep.")) } }
        @for card in cards { (card) }
    };
    Ok(PageResponse::html("Hints", body))
}

async fn hint_card(request: &SessionRequest, hint: &SybilHint) -> Markup {
    let (title, meaning) = match hint.signal {
        SybilSignal::Address => (
            "Tokens from one address",
            "These agents got their tokens from the same network address. A shared proxy or cloud gateway does that too.",
        ),
        SybilSignal::Lockstep => (
            "Acting in lockstep",
            "Five times in one day, these agents took the same action with the same counterparty in the same minute. A common schedule does that too.",
        ),
    };
    html! {
        section.card.evidence {
            h2 { (title) " " span.muted { "seen " (date(hint.seen, "%-d %b")) } }
            p { (meaning) }
            dl.facts { @for (principal, agents) in &hint.parties {
                dt { a.quiet href=(links::principal(principal)) { (display_text(principal)) } }
                dd { @for (n, agent) in agents.iter().enumerate() { @if n > 0 { ", " } (components::agent_link(request, agent).await) } }
            } }
        }
    }
}
