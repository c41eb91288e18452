//! The operators' console: pages rendered here, with no script and nothing loaded from elsewhere.
//!
//! A page is a function of a [`Visit`], which only a good session yields. It asks the authority
//! as that session's operator or principal, so it has no rule of access of its own.

mod charts;
mod confirm;
mod cookies;
mod export;
mod layout;
mod links;
mod login;
mod pages;
mod parts;
mod story;
mod visit;
mod words;

use axum::Router;
use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::http::HeaderValue;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
    X_FRAME_OPTIONS,
};
use axum::middleware::map_response;
use axum::response::{Redirect, Response};
use axum::routing::get;

use crate::api::{App, ConsoleRoutes};
use crate::error::{Error, ErrorKind};
#[cfg(any(test, fuzzing))]
pub use cookies::SESSION;
use layout::Reply;
use pages::{agent, agents, audit, hints, inspector, overview, reviews};
use visit::Visit;

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; \
                      frame-ancestors 'none'; base-uri 'none'";

/// Makes a handler of a page, behind the checks of the session and of the form.
macro_rules! guarded {
    ($page:path) => {
        async |State(app): State<App>, request: Request| match Visit::of(app, request).await {
            Ok(visit) => layout::answer(&visit, $page(&visit).await).await,
            Err(turned_away) => *turned_away,
        }
    };
}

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
        .route("/console/login", get(login::page).post(login::with_token))
        .route("/console/login/oidc", get(login::begin))
        .route("/console/callback", get(login::callback))
        .route(
            "/console/style.css",
            get(asset("text/css; charset=utf-8", layout::STYLE)),
        )
        .route(
            "/console/icon.svg",
            get(asset("image/svg+xml", include_str!("icon.svg"))),
        )
        .route("/console/", get(async || Redirect::to("/console")))
        .route("/console", get(guarded!(overview::page)))
        .route("/console/logout", axum::routing::post(guarded!(login::out)))
        .route("/console/agents", get(guarded!(agents::page)))
        .route("/console/agents/{id}", get(guarded!(agent::page)))
        .route("/console/reviews", get(guarded!(reviews::queue)))
        .route("/console/decisions/{id}", get(guarded!(reviews::decision)))
        .route("/console/hints", get(guarded!(hints::page)))
        .route(
            "/console/audit",
            get(guarded!(audit::page)).post(guarded!(audit::verify)),
        )
        .route("/console/audit/export", get(guarded!(export::download)))
        .route(
            "/console/inspector",
            get(guarded!(inspector::page)).post(guarded!(inspector::page)),
        )
        .route(
            "/console/confirm/{deed}",
            get(guarded!(confirm::ask)).post(guarded!(confirm::act)),
        )
        .route("/console/{*rest}", get(guarded!(missing)))
        .layer(map_response(harden))
        .with_state(app.clone())
}

/// Pages name the stylesheet with its hash, so it may be kept.
fn asset(media_type: &'static str, text: &'static str) -> impl Handler<((),), App> {
    move || {
        std::future::ready((
            [(CONTENT_TYPE, media_type), (CACHE_CONTROL, "max-age=86400")],
            text,
        ))
    }
}

async fn missing(_: &Visit) -> Result<Reply, Error> {
    Err(Error::new(
        ErrorKind::NotFound,
        "the console has no such page",
    ))
}

async fn harden(mut response: Response) -> Response {
    for (name, value) in [
        (CONTENT_SECURITY_POLICY, POLICY),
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
