//! Agents of different principals that may have one owner.

use futures_util::future::join_all;
use maud::{Markup, html};

use crate::console::layout::Reply;
use crate::console::visit::Visit;
use crate::console::words::{date, plain};
use crate::console::{links, parts};
use crate::error::{Error, ErrorKind};
use crate::model::sybil_signals::{SybilHint, SybilSignal};

pub async fn page(visit: &Visit) -> Result<Reply, Error> {
    if !visit.by.is_operator() {
        return Err(Error::new(
            ErrorKind::Forbidden,
            "only an operator may see hints",
        ));
    }
    let hints = visit.authority.reports.sybil_hints(&visit.by).await?;
    let cards = join_all(hints.iter().map(|hint| card(visit, hint))).await;
    let body = html! {
        div.heading { div {
            h1 { "Hints of a Sybil ring" }
            p.muted { "One owner can get around a principal's limit by posing as several. These are hints only, and cost no agent a point." }
        } }
        @if cards.is_empty() { section.card { (parts::empty("No agents of different principals share an address or act in lockstep.")) } }
        @for card in cards { (card) }
    };
    Ok(Reply::page("Hints", body))
}

async fn card(visit: &Visit, hint: &SybilHint) -> Markup {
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
                dt { a.quiet href=(links::principal(principal)) { (plain(principal)) } }
                dd { @for (n, agent) in agents.iter().enumerate() { @if n > 0 { ", " } (parts::agent_link(visit, agent).await) } }
            } }
        }
    }
}
