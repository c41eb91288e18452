//! Routes, wire types and caller authentication. No rule lives here.

mod access;
mod audit;
mod discovery;
mod extract;
mod health;
pub mod listener;
mod metrics;
mod oauth;
mod problem;
mod stops;

use std::sync::Arc;

use axum::extract::FromRef;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use axum::{Router, middleware};
use bytes::Bytes;
use ipnet::IpNet;
use utoipa::openapi::{InfoBuilder, OpenApi, OpenApiBuilder};
use utoipa_axum::router::OpenApiRouter;

use crate::authority::{Authority, Error, Kind};
use metrics::Metrics;

type Routes = OpenApiRouter<App>;

/// What handlers share. Cloning is cheap.
#[derive(Clone)]
pub struct App(Arc<Shared>);

struct Shared {
    authority: Arc<Authority>,
    trusted_proxies: Vec<IpNet>,
    metrics: Metrics,
}

impl App {
    pub fn new(authority: Arc<Authority>, trusted_proxies: Vec<IpNet>) -> Self {
        let metrics = Metrics::new();
        Self(Arc::new(Shared {
            authority,
            trusted_proxies,
            metrics,
        }))
    }

    pub fn authority(&self) -> &Arc<Authority> {
        &self.0.authority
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
        .merge(stops::routes())
        .merge(audit::routes())
        .split_for_parts();
    access::describe(&mut openapi);
    (router, openapi)
}
