//! Why a token is accepted or refused.

use maud::{Markup, html};

use crate::authority::tokens::Inspection;
use crate::console::layout::Reply;
use crate::console::parts;
use crate::console::visit::Visit;
use crate::console::words::{plain, sentence};
use crate::error::Error;

/// The token is taken only from a form, so that it is never in an address, and is not shown again.
pub async fn page(visit: &Visit) -> Result<Reply, Error> {
    let pasted = visit
        .fields
        .typed("token")
        .filter(|_| !visit.request.method.is_safe());
    let result = match pasted {
        Some(pasted) => Some(
            visit
                .authority
                .inspector
                .inspect(&visit.by, &bare(pasted))
                .await?,
        ),
        None => None,
    };
    let body = html! {
        div.heading { div {
            h1 { "Token inspector" }
            p.muted { "See each check that a token passes or fails. Nothing is issued, enrolled or kept." }
        } }
        @if let Some(result) = &result { (report(visit, result).await) }
        form.card.stack method="post" action="/console/inspector" {
            (visit.form_guard())
            label for="token" { "An OIDC token, a JWT-SVID or a token of this authority" }
            textarea #token name="token" rows="5" spellcheck="false" autocomplete="off" placeholder="eyJ…" required autofocus[result.is_none()] {}
            div.buttons { button.primary { "Inspect" } }
        }
    };
    Ok(Reply::page("Token inspector", body))
}

/// Without what comes along when a token is copied from a header, a JSON answer or a wrapped line.
fn bare(pasted: &str) -> String {
    let token = pasted.rsplit("Bearer ").next().unwrap_or(pasted);
    token.trim_matches(['"', '\'']).split_whitespace().collect()
}

async fn report(visit: &Visit, result: &Inspection) -> Markup {
    html! {
        div.columns {
            section.card {
                h2 { "Checks" }
                ul.decisions { @for check in &result.checks {
                    li {
                        @match &check.outcome { Ok(_) => (parts::badge("good", "Passed")), Err(_) => (parts::badge("bad", "Failed")) }
                        div { p { (check.name) } p.muted { (sentence(check.outcome.as_ref().unwrap_or_else(|why| why))) } }
                    }
                } }
            }
            section.card {
                h2 { "The claim it would get" }
                @if let Some(claim) = &result.claim {
                    dl.facts {
                        dt { "Level" } dd { (parts::level(claim.trust_level)) }
                        dt { "Payments" } dd { @if claim.payment_enabled { "Enabled" } @else { "Not enabled" } }
                        dt { "One action" } dd { (visit.money(claim.tx_limit)) }
                        dt { "24 hours" } dd { (visit.money(claim.day_limit)) }
                        dt { "Scopes" } dd { (plain(&claim.scopes.replace(',', ", "))) }
                    }
                } @else {
                    (parts::empty("None: the token is refused."))
                }
                @if let Some(id) = &result.agent_id { p.foot { "Agent: " (parts::agent_link(visit, id).await) } }
            }
        }
    }
}
