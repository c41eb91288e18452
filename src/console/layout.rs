//! The layout shared by all pages: the HTML document, navigation, freeze banner and error pages.

use std::sync::LazyLock;

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use super::admin_action::AdminAction;
use super::format::{display_text, sentence};
use super::session::SessionRequest;
use super::{components, cookies};
use crate::api::{attach_error, status_and_code};
use crate::authority::stops::FreezeStatus;
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::model::review_queue::ReviewQueue;

pub const STYLESHEET: &str = include_str!("style.css");
static STYLESHEET_URL: LazyLock<String> = LazyLock::new(|| {
    let hash = crypto::sha256(STYLESHEET);
    format!(
        "/console/style.css?{}",
        hex::encode(hash.first_chunk::<6>().unwrap_or(&[0; 6]))
    )
});

/// What a page function returns.
pub enum PageResponse {
    /// Content to be wrapped in the layout.
    Html {
        title: String,
        body: Markup,
        /// The error that `body` reports, if any. It determines the HTTP status.
        error: Option<Error>,
    },
    /// A response to be sent as it is, such as a redirect or a download.
    Raw(Box<Response>),
}

impl PageResponse {
    pub fn html(title: impl Into<String>, body: Markup) -> Self {
        Self::Html {
            title: title.into(),
            body,
            error: None,
        }
    }

    pub fn raw(response: impl IntoResponse) -> Self {
        Self::Raw(Box::new(response.into_response()))
    }
}

/// Wraps the result of a page function in the layout for a logged-in user.
pub async fn render_page(
    request: &SessionRequest,
    result: Result<PageResponse, Error>,
) -> Response {
    let (title, body, error) = match result {
        Ok(PageResponse::Raw(response)) => return *response,
        Ok(PageResponse::Html { title, body, error }) => (title, body, error),
        Err(error) => (
            error_heading(&error).into(),
            error_card(&error),
            Some(error),
        ),
    };
    let authority = &request.authority;
    let held = authority.reports.count_waiting_reviews(
        &request.by,
        ReviewQueue::Held,
        components::MAX_QUEUE_COUNT,
    );
    let (freeze, held) = match tokio::try_join!(authority.freeze.finish_freeze(), held) {
        Ok(state) => state,
        // Fail rather than omit the banner, which would make a frozen fleet look as if it were
        // running.
        Err(error) => return error_page(error),
    };
    let flash = cookies::FLASH.get(authority, &request.head.headers);
    let page = html! {
        a.skip href="#main" { "Skip to the content" }
        (top_bar(request, held))
        main #main {
            (freeze_banner(request, &freeze))
            @if let Some(action) = flash.and_then(AdminAction::from_name) {
                p.notice.good role="status" { (action.success_message()) }
            }
            (body)
        }
    };
    let mut response = render_document(&title, page, error);
    if flash.is_some() {
        cookies::FLASH.clear(authority, &mut response);
    }
    response
}

/// An error page without navigation, which needs no session.
pub fn error_page(error: Error) -> Response {
    let body = html! { main.gate { (logo_link()) (error_card(&error)) } };
    render_document(error_heading(&error), body, Some(error))
}

/// Wraps `body` in an HTML document. `error`, if any, determines the HTTP status.
pub fn render_document(title: &str, body: Markup, error: Option<Error>) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · attp" }
                link rel="stylesheet" href=(*STYLESHEET_URL);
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
        // A 401 must name an HTTP authentication scheme, and a login form is not one.
        StatusCode::UNAUTHORIZED => StatusCode::FORBIDDEN,
        status => status,
    };
    attach_error((status, page).into_response(), error)
}

pub fn logo_link() -> Markup {
    html! { a.brand href="/console" { img src="/console/icon.svg" alt="" width="24" height="24"; "attp" } }
}

fn top_bar(request: &SessionRequest, held: usize) -> Markup {
    let section = match request.head.uri.path().split('/').nth(2) {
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
            (logo_link())
            nav aria-label="Sections" {
                @for (path, name) in sections {
                    @if path != "hints" || request.by.is_operator() {
                        a href=(format!("/console/{path}").trim_end_matches('/')) aria-current=[(path == section).then_some("page")] {
                            (name)
                            @if path == "reviews" && held > 0 { " " span.count { (components::queue_count(held)) } }
                        }
                    }
                }
            }
            form.account method="post" action="/console/logout" {
                (request.csrf_input())
                span { (display_text(&request.by.to_string())) }
                button.link { "Log out" }
            }
        } }
    }
}

/// Shows an active freeze and a pending vote. Only operators see the vote, or who froze the fleet
/// and why.
fn freeze_banner(request: &SessionRequest, freeze: &FreezeStatus) -> Markup {
    let (is_operator, action) = (
        request.by.is_operator(),
        if freeze.frozen {
            AdminAction::Unfreeze
        } else {
            AdminAction::Freeze
        },
    );
    let pending = freeze.pending.as_ref().filter(|_| is_operator);
    html! {
        @if let Some(stop) = &freeze.stop {
            div.notice.bad role="alert" {
                p {
                    strong { "Every agent is frozen. " } "No token is issued and no action is allowed. "
                    @if is_operator { (components::stop_summary(stop, request.now)) }
                }
                @if is_operator && pending.is_none() { (action.button("")) }
            }
        }
        @if let Some(pending) = pending {
            div.notice.warn role="alert" {
                p {
                    strong { (sentence(&format!("{} asks to {}", pending.by, action.label().to_lowercase()))) }
                    @if let Some(reason) = &pending.reason { " " q { (display_text(reason)) } }
                    " It needs a second operator, and lapses " (components::relative_time(pending.expires_at, request.now)) "."
                }
                @if pending.by != request.by { (action.button("")) }
            }
        }
    }
}

fn error_heading(error: &Error) -> &'static str {
    match error.kind {
        ErrorKind::NotFound => "Not found",
        ErrorKind::Forbidden => "Not allowed",
        _ if error.is_server_error() => "The authority cannot answer",
        _ => "That did not work",
    }
}

fn error_card(error: &Error) -> Markup {
    html! {
        section.card.narrow {
            h1 { (error_heading(error)) }
            p { (sentence(&error.hint)) }
            p { a href="/console" { "Go to the overview" } }
        }
    }
}
