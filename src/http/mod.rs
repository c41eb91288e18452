//! Routes, wire types and caller authentication. No rule lives here.

mod access;
mod actions;
mod audit;
mod authzen;
mod challenges;
mod clearances;
mod credentials;
mod discovery;
mod extract;
mod health;
mod keys;
mod list_metrics;
pub mod listener;
mod mapper;
mod metrics;
mod oauth;
mod passports;
mod problem;
mod proxies;
mod public_trust;
mod registry;
mod reviews;
mod sessions;
mod stops;
mod tls;

use std::sync::Arc;

use axum::extract::FromRef;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use axum::{Router, middleware};
use bytes::Bytes;

use utoipa::openapi::{InfoBuilder, OpenApi, OpenApiBuilder};
use utoipa_axum::router::OpenApiRouter;

use crate::authority::{Authority, Error, Kind};
pub use extract::body_bytes;
use metrics::Metrics;
pub use problem::{finish, status_and_code};
pub use proxies::{CallerAddress, Proxies};
pub use stops::checked_reason;
pub use tls::{Tls, TlsFiles};

type Routes = OpenApiRouter<App>;

/// What handlers share. Cloning is cheap.
#[derive(Clone)]
pub struct App(Arc<Shared>);

struct Shared {
    authority: Arc<Authority>,
    proxies: Proxies,
    tls: Option<Tls>,
    metrics: Metrics,
}

impl App {
    pub fn new(authority: Arc<Authority>, proxies: Proxies, tls: Option<Tls>) -> Self {
        let metrics = Metrics::new(&authority);
        Self(Arc::new(Shared {
            authority,
            proxies,
            tls,
            metrics,
        }))
    }

    pub fn authority(&self) -> &Arc<Authority> {
        &self.0.authority
    }

    pub fn tls(&self) -> Option<&Tls> {
        self.0.tls.as_ref()
    }

    pub fn router(&self) -> Router {
        let (router, openapi) = routes();
        let document = Bytes::from(serde_json::to_vec(&openapi).unwrap_or_default());
        router
            .route(
                "/openapi.json",
                get(async || ([(CONTENT_TYPE, "application/json")], document)),
            )
            .route_layer(middleware::from_fn_with_state(self.clone(), access::guard))
            .method_not_allowed_fallback(async || {
                Error::new(Kind::MethodNotAllowed, "this route takes another method")
            })
            .fallback(async || {
                Error::new(Kind::NotFound, "no such route; /openapi.json lists them")
            })
            .with_state(self.clone())
    }

    fn takes_certificates(&self) -> bool {
        self.0.proxies.certificate_header.is_some()
            || self.tls().is_some_and(|tls| tls.asks_for_certificate)
    }

    /// The public URL of one of our routes.
    fn url(&self, path: &str) -> String {
        format!(
            "{}{path}",
            self.authority().settings().issuer.trim_end_matches('/')
        )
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
