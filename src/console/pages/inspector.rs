//! The token inspector page, which shows why a token is accepted or refused.

use maud::{Markup, html};

use crate::authority::tokens::TokenInspection;
use crate::console::components;
use crate::console::format::{display_text, sentence};
use crate::console::layout::PageResponse;
use crate::console::session::SessionRequest;
use crate::error::Error;

/// A token is inspected only on POST, which keeps it out of URLs. It is never echoed back.
pub async fn page(request: &SessionRequest) -> Result<PageResponse, Error> {
    let pasted = request
        .fields
        .trimmed("token")
        .filter(|_| !request.head.method.is_safe());
    let inspection = match pasted {
        Some(pasted) => Some(
            request
                .authority
                .inspector
                .inspect(&request.by, &extract_token(pasted))
                .await?,
        ),
        None => None,
    };
    let body = html! {
        div.heading { div {
            h1 { "Token inspector" }
            p.muted { "See each check that a token passes or fails. Nothing is issued, enrolled or kept." }
        } }
        @if let Some(inspection) = &inspection { (inspection_report(request, inspection).await) }
        form.card.stack method="post" action="/console/inspector" {
            (request.csrf_input())
            label for="token" { "An OIDC token, a JWT-SVID or a token of this authority" }
            textarea #token name="token" rows="5" spellcheck="false" autocomplete="off" placeholder="eyJ…" required autofocus[inspection.is_none()] {}
            div.buttons { button.primary { "Inspect" } }
        }
    };
    Ok(PageResponse::html("Token inspector", body))
}

/// Strips what gets copied along with a token: a `Bearer ` prefix, quotes, and the whitespace of
/// wrapped lines.
fn extract_token(pasted: &str) -> String {
    let token = pasted.rsplit("Bearer ").next().unwrap_or(pasted);
    token.trim_matches(['"', '\'']).split_whitespace().collect()
}

async fn inspection_report(request: &SessionRequest, inspection: &TokenInspection) -> Markup {
    html! {
        div.columns {
            section.card {
                h2 { "Checks" }
                ul.decisions { @for check in &inspection.checks {
                    li {
                        @match &check.outcome { Ok(_) => (components::badge("good", "Passed")), Err(_) => (components::badge("bad", "Failed")) }
                        div { p { (check.name) } p.muted { (sentence(check.outcome.as_ref().unwrap_or_else(|reason| reason))) } }
                    }
                } }
            }
            section.card {
                h2 { "The claim it would get" }
                @if let Some(claim) = &inspection.claim {
                    dl.facts {
                        dt { "Level" } dd { (components::level_badge(claim.trust_level)) }
                        dt { "Payments" } dd { @if claim.payment_enabled { "Enabled" } @else { "Not enabled" } }
                        dt { "One action" } dd { (request.money(claim.tx_limit)) }
                        dt { "24 hours" } dd { (request.money(claim.day_limit)) }
                        dt { "Scopes" } dd { (display_text(&claim.scopes.replace(',', ", "))) }
                    }
                } @else {
                    (components::empty_state("None: the token is refused."))
                }
                @if let Some(id) = &inspection.agent_id { p.foot { "Agent: " (components::agent_link(request, id).await) } }
            }
        }
    }
}
