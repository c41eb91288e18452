//! What surrounds every page: the navigation, the freeze's banner, and refusals.

use std::sync::LazyLock;

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use super::confirm::Deed;
use super::visit::Visit;
use super::words::{plain, sentence};
use super::{cookies, parts};
use crate::api::{attach_error, status_and_code};
use crate::authority::stops::FreezeStatus;
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::model::review_queue::ReviewQueue;

pub const STYLE: &str = include_str!("style.css");
static STYLE_URL: LazyLock<String> = LazyLock::new(|| {
    let hash = crypto::sha256(STYLE);
    format!(
        "/console/style.css?{}",
        hex::encode(hash.first_chunk::<6>().unwrap_or(&[0; 6]))
    )
});

pub enum Reply {
    Page {
        title: String,
        body: Markup,
        /// What the page says went wrong, which sets the status.
        error: Option<Error>,
    },
    Other(Box<Response>),
}

impl Reply {
    pub fn page(title: impl Into<String>, body: Markup) -> Self {
        Self::Page {
            title: title.into(),
            body,
            error: None,
        }
    }

    pub fn other(response: impl IntoResponse) -> Self {
        Self::Other(Box::new(response.into_response()))
    }
}

pub async fn answer(visit: &Visit, reply: Result<Reply, Error>) -> Response {
    let (title, body, error) = match reply {
        Ok(Reply::Other(response)) => return *response,
        Ok(Reply::Page { title, body, error }) => (title, body, error),
        Err(error) => (heading(&error).into(), explanation(&error), Some(error)),
    };
    let authority = &visit.authority;
    let held = authority
        .reports
        .count_waiting(&visit.by, ReviewQueue::Held, parts::MOST_COUNTED);
    let (freeze, held) = match tokio::try_join!(authority.freeze.finish_freeze(), held) {
        Ok(state) => state,
        // Without its banner, a page could pass for that of a fleet that is running.
        Err(error) => return refusal(error),
    };
    let done = cookies::DONE.get(authority, &visit.request.headers);
    let page = html! {
        a.skip href="#main" { "Skip to the content" }
        (header(visit, held))
        main #main {
            (freeze_banner(visit, &freeze))
            @if let Some(deed) = done.and_then(Deed::named) {
                p.notice.good role="status" { (deed.done()) }
            }
            (body)
        }
    };
    let mut response = respond(&title, page, error);
    if done.is_some() {
        cookies::DONE.clear(authority, &mut response);
    }
    response
}

/// An error for somebody who may not be logged in.
pub fn refusal(error: Error) -> Response {
    let body = html! { main.gate { (brand()) (explanation(&error)) } };
    respond(heading(&error), body, Some(error))
}

pub fn respond(title: &str, body: Markup, error: Option<Error>) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · attp" }
                link rel="stylesheet" href=(*STYLE_URL);
                link rel="icon" href="/console/icon.svg";
            }
            body { (body) }
        }
    };
    let page = Html(page.into_string());
    let Some(error) = error else {
        return page.into_response();
    };
    let status = match status_and_code(error.kind).0 {
        // A 401 must name an HTTP authentication scheme, and a form is none.
        StatusCode::UNAUTHORIZED => StatusCode::FORBIDDEN,
        status => status,
    };
    attach_error((status, page).into_response(), error)
}

pub fn brand() -> Markup {
    html! { a.brand href="/console" { img src="/console/icon.svg" alt="" width="24" height="24"; "attp" } }
}

fn header(visit: &Visit, held: usize) -> Markup {
    let section = match visit.request.uri.path().split('/').nth(2) {
        Some("decisions") => "reviews",
        section => section.unwrap_or_default(),
    };
    let sections = [
        ("", "Overview"),
        ("agents", "Agents"),
        ("reviews", "Reviews"),
        ("hints", "Hints"),
        ("audit", "Audit"),
        ("inspector", "Inspector"),
    ];
    html! {
        header.top { div {
            (brand())
            nav aria-label="Sections" {
                @for (path, name) in sections {
                    @if path != "hints" || visit.by.is_operator() {
                        a href=(format!("/console/{path}").trim_end_matches('/')) aria-current=[(path == section).then_some("page")] {
                            (name)
                            @if path == "reviews" && held > 0 { " " span.count { (parts::count(held)) } }
                        }
                    }
                }
            }
            form.account method="post" action="/console/logout" {
                (visit.form_guard())
                span { (plain(&visit.by.to_string())) }
                button.link { "Log out" }
            }
        } }
    }
}

/// Who froze the fleet, and why, is for operators.
fn freeze_banner(visit: &Visit, freeze: &FreezeStatus) -> Markup {
    let (operator, deed) = (
        visit.by.is_operator(),
        if freeze.frozen {
            Deed::Unfreeze
        } else {
            Deed::Freeze
        },
    );
    let pending = freeze.pending.as_ref().filter(|_| operator);
    html! {
        @if let Some(stop) = &freeze.stop {
            div.notice.bad role="alert" {
                p {
                    strong { "Every agent is frozen. " } "No token is issued and no action is allowed. "
                    @if operator { (parts::stop(stop, visit.now)) }
                }
                @if operator && pending.is_none() { (deed.button("")) }
            }
        }
        @if let Some(pending) = pending {
            div.notice.warn role="alert" {
                p {
                    strong { (sentence(&format!("{} asks to {}", pending.by, deed.label().to_lowercase()))) }
                    @if let Some(reason) = &pending.reason { " " q { (plain(reason)) } }
                    " It needs a second operator, and lapses " (parts::time(pending.expires_at, visit.now)) "."
                }
                @if pending.by != visit.by { (deed.button("")) }
            }
        }
    }
}

fn heading(error: &Error) -> &'static str {
    match error.kind {
        ErrorKind::NotFound => "Not found",
        ErrorKind::Forbidden => "Not allowed",
        _ if error.is_fault() => "The authority cannot answer",
        _ => "That did not work",
    }
}

fn explanation(error: &Error) -> Markup {
    html! {
        section.card.narrow {
            h1 { (heading(error)) }
            p { (sentence(&error.hint)) }
            p { a href="/console" { "Go to the overview" } }
        }
    }
}
