//! The authority's HTTP API: routes, wire types and caller authentication.
//!
//! A handler parses its request, calls a service in `authority` and serializes the result. It holds
//! no business rule. `dispatcher.rs` is the entry point, and `access.rs` says how to add a route.

mod access;
mod actions;
mod audit;
mod authzen;
mod challenges;
mod clearances;
mod credentials;
mod discovery;
mod dispatcher;
mod extract;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod health;
mod keys;
mod mapper;
mod metrics;
mod oauth;
mod passports;
mod priority_pool;
mod problem;
mod proxies;
mod public_trust;
mod reason;
mod registry;
mod releases;
mod reviews;
mod sessions;
mod stops;

use std::sync::Arc;

use axum::Router;
use axum::extract::FromRef;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use bytes::Bytes;
use utoipa::openapi::{InfoBuilder, OpenApi, OpenApiBuilder};
use utoipa_axum::router::OpenApiRouter;

use crate::authority::Authority;
use crate::server::{HttpLimits, ServerLoad, ServerTls, TrustedProxies};
pub use dispatcher::{ConsoleRoutes, Dispatcher};
pub use extract::body_bytes;
use metrics::Metrics;
pub use problem::{attach_error, status_and_code};
pub use proxies::CallerAddress;
pub use reason::checked_reason;

type Routes = OpenApiRouter<App>;

/// The state that all handlers share. Cloning is cheap.
#[derive(Clone)]
pub struct App(Arc<AppInner>);

struct AppInner {
    authority: Arc<Authority>,
    proxies: TrustedProxies,
    tls: Option<ServerTls>,
    load: Arc<ServerLoad>,
    metrics: Metrics,
}

impl App {
    pub fn new(
        authority: Arc<Authority>,
        proxies: TrustedProxies,
        tls: Option<ServerTls>,
        limits: HttpLimits,
    ) -> Self {
        let load = ServerLoad::new(limits);
        let metrics = Metrics::new(&authority, load.clone());
        Self(Arc::new(AppInner {
            authority,
            proxies,
            tls,
            load,
            metrics,
        }))
    }

    pub fn authority(&self) -> &Arc<Authority> {
        &self.0.authority
    }

    pub fn tls(&self) -> Option<&ServerTls> {
        self.0.tls.as_ref()
    }

    pub fn load(&self) -> &Arc<ServerLoad> {
        &self.0.load
    }

    /// The handlers without authentication, which the [`Dispatcher`] does before it calls them.
    fn router(&self) -> Router {
        let (router, openapi) = routes();
        let document = Bytes::from(serde_json::to_vec(&openapi).unwrap_or_default());
        router
            .route(
                "/openapi.json",
                get(async || ([(CONTENT_TYPE, "application/json")], document)),
            )
            .with_state(self.clone())
    }

    fn accepts_client_certificates(&self) -> bool {
        self.0.proxies.certificate_header.is_some()
            || self
                .tls()
                .is_some_and(|tls| tls.requests_client_certificate)
    }

    /// The public URL of one of our routes.
    fn url(&self, path: &str) -> String {
        format!("{}{path}", self.authority().issuer.trim_end_matches('/'))
    }
}

impl FromRef<App> for Arc<Authority> {
    fn from_ref(app: &App) -> Self {
        app.authority().clone()
    }
}

fn routes() -> (Router<App>, OpenApi) {
    let info = InfoBuilder::new()
        .title("attp")
        .version(env!("CARGO_PKG_VERSION"))
        .description(Some(env!("CARGO_PKG_DESCRIPTION")));
    let (router, mut openapi) = Routes::with_openapi(OpenApiBuilder::new().info(info).build())
        .merge(discovery::routes())
        .merge(health::routes())
        .merge(oauth::routes())
        .merge(mapper::routes())
        .merge(stops::routes())
        .merge(registry::routes())
        .merge(releases::routes())
        .merge(challenges::routes())
        .merge(public_trust::routes())
        .merge(actions::routes())
        .merge(credentials::routes())
        .merge(authzen::routes())
        .merge(reviews::routes())
        .merge(clearances::routes())
        .merge(sessions::routes())
        .merge(passports::routes())
        .merge(audit::routes())
        .merge(keys::routes())
        .split_for_parts();
    access::add_security_and_errors(&mut openapi);
    (router, openapi)
}
