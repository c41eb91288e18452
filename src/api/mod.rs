//! Routes, wire types and caller authentication. No rule lives here.

mod access;
mod actions;
mod audit;
mod authzen;
mod challenges;
mod clearances;
mod credentials;
mod discovery;
mod dispatcher;
mod event_metrics;
mod extract;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod health;
mod keys;
mod list_metrics;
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
pub use problem::{finish, status_and_code};
pub use proxies::CallerAddress;
pub use reason::checked_reason;

type Routes = OpenApiRouter<App>;

/// What handlers share. Cloning is cheap.
#[derive(Clone)]
pub struct App(Arc<Shared>);

struct Shared {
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
        Self(Arc::new(Shared {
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

    fn handlers(&self) -> Router {
        let (router, openapi) = routes();
        let document = Bytes::from(serde_json::to_vec(&openapi).unwrap_or_default());
        router
            .route(
                "/openapi.json",
                get(async || ([(CONTENT_TYPE, "application/json")], document)),
            )
            .with_state(self.clone())
    }

    fn takes_certificates(&self) -> bool {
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
    access::describe(&mut openapi);
    (router, openapi)
}
