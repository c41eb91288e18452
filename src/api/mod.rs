//! Routes, wire types and caller authentication. No rule lives here.

mod access;
mod actions;
mod audit;
mod authzen;
mod challenges;
mod clearances;
mod credentials;
mod discovery;
mod event_metrics;
mod extract;
mod front;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod health;
mod keys;
mod link;
mod list_metrics;
pub mod listener;
mod load;
mod mapper;
mod metrics;
mod oauth;
mod passports;
mod problem;
mod proxies;
mod public_trust;
mod reason;
mod registry;
mod releases;
mod request_id;
mod rerun;
mod reserve;
mod reviews;
mod sessions;
mod stops;
mod tls;

use std::sync::Arc;

use axum::Router;
use axum::extract::FromRef;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use bytes::Bytes;
use utoipa::openapi::{InfoBuilder, OpenApi, OpenApiBuilder};
use utoipa_axum::router::OpenApiRouter;

use crate::authority::Authority;
pub use extract::body_bytes;
pub use front::{Console, Front};
pub use load::{Limits, Load};
use metrics::Metrics;
pub use problem::{finish, status_and_code};
pub use proxies::{CallerAddress, Proxies};
pub use reason::checked_reason;
pub use tls::{Tls, TlsFiles};

type Routes = OpenApiRouter<App>;

/// What handlers share. Cloning is cheap.
#[derive(Clone)]
pub struct App(Arc<Shared>);

struct Shared {
    authority: Arc<Authority>,
    proxies: Proxies,
    tls: Option<Tls>,
    load: Arc<Load>,
    metrics: Metrics,
}

impl App {
    pub fn new(
        authority: Arc<Authority>,
        proxies: Proxies,
        tls: Option<Tls>,
        limits: Limits,
    ) -> Self {
        let load = Load::new(limits);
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

    pub fn tls(&self) -> Option<&Tls> {
        self.0.tls.as_ref()
    }

    pub fn load(&self) -> &Arc<Load> {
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
            || self.tls().is_some_and(|tls| tls.asks_for_certificate)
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
