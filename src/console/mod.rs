//! The web console for operators and principals: server-rendered pages, with no scripts and no
//! third-party resources.
//!
//! Each page behind the login is a function of a [`SessionRequest`], which exists only for a valid
//! session. A page calls the authority as that session's operator or principal, so access control
//! is the authority's.

mod admin_action;
mod audit_summary;
mod charts;
mod components;
mod confirm;
mod cookies;
mod export;
mod form;
mod format;
mod layout;
mod links;
mod login;
mod pages;
mod session;

use axum::Router;
use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::http::HeaderValue;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
    X_FRAME_OPTIONS,
};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};

use crate::api::{App, ConsoleRoutes};
#[cfg(any(test, fuzzing))]
pub use cookies::SESSION;
use pages::{agent, agents, audit, hints, inspector, overview, reviews};
use session::{SessionRejection, SessionRequest};

const CSP: &str = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; \
                   frame-ancestors 'none'; base-uri 'none'";

/// Wraps a page function in an axum handler that first checks the session and the CSRF token.
macro_rules! with_session {
    ($page:path) => {
        async |State(app): State<App>, request: Request| {
            let authenticated = SessionRequest::authenticate(app, request).await;
            match authenticated {
                Ok(request) => layout::render_page(&request, $page(&request).await).await,
                Err(rejection) => rejection_response(rejection),
            }
        }
    };
}

/// Builds the console's routes. There are none if the console is disabled.
pub fn build(app: &App) -> ConsoleRoutes {
    ConsoleRoutes {
        router: router(app),
        session_secret: |authority, headers| cookies::SESSION.get(authority, headers),
    }
}

fn router(app: &App) -> Router {
    if !app.authority().console.enabled {
        return Router::new();
    }
    Router::new()
        .route("/console/login", get(login::page).post(login::submit_token))
        .route("/console/login/oidc", get(login::begin_oidc))
        .route("/console/callback", get(login::oidc_callback))
        .route(
            "/console/style.css",
            get(static_asset("text/css; charset=utf-8", layout::STYLESHEET)),
        )
        .route(
            "/console/icon.svg",
            get(static_asset("image/svg+xml", include_str!("icon.svg"))),
        )
        .route("/console/", get(async || Redirect::to("/console")))
        .route("/console", get(with_session!(overview::page)))
        .route("/console/logout", post(with_session!(login::log_out)))
        .route("/console/agents", get(with_session!(agents::page)))
        .route("/console/agents/{id}", get(with_session!(agent::page)))
        .route("/console/reviews", get(with_session!(reviews::queue_page)))
        .route(
            "/console/decisions/{id}",
            get(with_session!(reviews::decision_page)),
        )
        .route("/console/hints", get(with_session!(hints::page)))
        .route(
            "/console/audit",
            get(with_session!(audit::page)).post(with_session!(audit::verify)),
        )
        .route(
            "/console/audit/export",
            get(with_session!(export::download)),
        )
        .route(
            "/console/inspector",
            get(with_session!(inspector::page)).post(with_session!(inspector::page)),
        )
        .route(
            "/console/confirm/{action}",
            get(with_session!(confirm::page)).post(with_session!(confirm::submit)),
        )
        .route("/console/{*rest}", get(with_session!(pages::not_found)))
        .layer(map_response(add_security_headers))
        .with_state(app.clone())
}

fn rejection_response(rejection: SessionRejection) -> Response {
    match rejection {
        SessionRejection::LoginRequired { login_url } => Redirect::to(&login_url).into_response(),
        SessionRejection::Failed(error) => layout::error_page(error),
    }
}

/// Serves a file that browsers may cache for a day. The stylesheet's URL includes its hash, so a
/// changed stylesheet is fetched at once.
fn static_asset(media_type: &'static str, text: &'static str) -> impl Handler<((),), App> {
    move || {
        std::future::ready((
            [(CONTENT_TYPE, media_type), (CACHE_CONTROL, "max-age=86400")],
            text,
        ))
    }
}

/// Adds each of these headers unless the handler has set it.
async fn add_security_headers(mut response: Response) -> Response {
    for (name, value) in [
        (CONTENT_SECURITY_POLICY, CSP),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (X_FRAME_OPTIONS, "DENY"),
        (REFERRER_POLICY, "same-origin"),
        (CACHE_CONTROL, "no-store"),
    ] {
        response
            .headers_mut()
            .entry(name)
            .or_insert(HeaderValue::from_static(value));
    }
    response
}
