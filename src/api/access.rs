//! The route table: who may call each route, and how that caller is authenticated.
//!
//! The dispatcher looks every request up here before any handler runs. Access is denied by default:
//! a route that is not in the table is refused, even if it has a handler.
//!
//! # Adding a route
//!
//! 1. Write the handler in the module for its topic, with a `#[utoipa::path]` attribute. Its name
//!    is the OpenAPI `operationId`, and its doc comment is the summary. Name a path parameter
//!    `{id}`, and read the request with the extractors in `extract.rs`.
//! 2. List the handler in that module's `routes()`. Merge a new module's routes in `api/mod.rs`.
//! 3. Add a row to [`ROUTES`] with the method, the same path and an [`Access`], which also decides
//!    the extension that the handler can extract. For `Access::Manager`, the service must still
//!    check that the manager can access the principal concerned.
//! 4. If the route must work during overload, add it to [`PRIORITY_ROUTES`].
//!
//! The OpenAPI security scheme and the metrics label follow from the row. A test below fails if
//! the table and the handlers disagree.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::http::header::{ALLOW, AUTHORIZATION};
use axum::http::{HeaderMap, HeaderValue, Method};
use axum::response::{IntoResponse, Response};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Content, OpenApi, Ref, ResponseBuilder};
use utoipa::{PartialSchema, ToSchema};

use super::problem::Problem;
use crate::authority::Authority;
use crate::authority::callers::Client;
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::server::IncomingRequest;

/// Who may call a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Anyone,
    /// The handler authenticates the caller, because OAuth credentials may be in the form body.
    OAuth,
    /// A configured client, by HTTP Basic. The handler gets an `Extension<Arc<Client>>`.
    Client,
    /// An operator or a principal, by bearer token. The handler gets an `Extension<Manager>`.
    Manager,
    /// An operator, by bearer token. The handler gets an `Extension<Manager>`.
    Operator,
}

/// How a request is treated once the server has reached its capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OverloadPriority {
    /// Shed with a 503.
    Normal,
    /// Never shed and not counted against the limit, because such requests do not pile up.
    Exempt,
    /// A readiness probe, which may use the priority pool.
    Probe,
    /// A kill, revocation or freeze, which may use the priority pool once it is authenticated.
    Kill,
    /// A console page, which may use the priority pool.
    Console,
}

/// Where the dispatcher sends a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteTarget {
    Api(Access),
    /// A console page. The console authenticates its own callers.
    Console,
    /// The path is in the table, but not with this method.
    MethodNotAllowed,
    NotFound,
}

/// The result of looking up a request in the [`RouteTable`].
#[derive(Clone, Copy, Debug)]
pub struct MatchedRoute {
    /// The position of `label` in [`route_labels`].
    pub index: usize,
    /// The path pattern, which names the route in metrics and logs.
    pub label: &'static str,
    pub target: RouteTarget,
    pub priority: OverloadPriority,
}

/// Finds the route of a request. It uses the same patterns and library as axum's router, so the two
/// always match a path alike.
pub struct RouteTable(matchit::Router<(MatchedRoute, Vec<(&'static str, Access)>)>);

#[rustfmt::skip]
const ROUTES: &[(&str, &str, Access)] = &[
    ("POST", "/oauth/token", Access::OAuth),
    ("POST", "/oauth/introspect", Access::OAuth),
    ("POST", "/oauth/revoke", Access::OAuth),
    ("POST", "/v1/mapper/claims", Access::Client),

    ("GET", "/.well-known/oauth-authorization-server", Access::Anyone),
    ("GET", "/.well-known/openid-configuration", Access::Anyone),
    ("GET", "/.well-known/attp-trust", Access::Anyone),
    ("GET", "/.well-known/authzen-configuration", Access::Anyone),
    ("GET", "/.well-known/jwks.json", Access::Anyone),
    ("GET", "/healthz", Access::Anyone),
    ("GET", "/readyz", Access::Anyone),
    ("GET", "/metrics", Access::Anyone),
    ("GET", "/openapi.json", Access::Anyone),

    ("GET", "/v1/trust/{id}", Access::Anyone),
    ("POST", "/v1/trust/batch", Access::Anyone),
    ("GET", "/api/public/trust/{id}", Access::Anyone),
    ("POST", "/api/public/trust/batch", Access::Anyone),
    ("POST", "/v1/challenges", Access::Client),
    ("POST", "/v1/challenges/verify", Access::Client),

    ("GET", "/v1/principals", Access::Operator),
    ("POST", "/v1/principals", Access::Operator),
    ("GET", "/v1/principals/{id}", Access::Manager),
    ("POST", "/v1/principals/{id}", Access::Manager),
    ("POST", "/v1/principals/{id}/keys", Access::Manager),
    ("GET", "/v1/agents", Access::Manager),
    ("POST", "/v1/agents", Access::Manager),
    ("GET", "/v1/agents/{id}", Access::Manager),
    ("DELETE", "/v1/agents/{id}", Access::Manager),
    ("POST", "/v1/agents/{id}/keys", Access::Manager),
    ("POST", "/v1/agents/{id}/renew", Access::Manager),
    ("POST", "/v1/agents/{id}/attest", Access::Manager),
    ("POST", "/v1/agents/{id}/approve", Access::Manager),
    ("POST", "/v1/agents/{id}/grant", Access::Operator),
    ("POST", "/v1/agents/{id}/release", Access::Operator),
    ("POST", "/v1/agent-keys/release", Access::Operator),

    ("POST", "/v1/agents/{id}/revoke", Access::Manager),
    ("POST", "/v1/agents/{id}/kill", Access::Manager),
    ("POST", "/v1/agents/{id}/reactivate", Access::Manager),
    ("POST", "/v1/principals/{id}/kill", Access::Manager),
    ("POST", "/v1/principals/{id}/reactivate", Access::Manager),
    ("GET", "/v1/freeze", Access::Operator),
    ("POST", "/v1/freeze", Access::Operator),
    ("POST", "/v1/unfreeze", Access::Operator),

    ("GET", "/v1/client", Access::Client),
    ("POST", "/v1/credentials/verify", Access::Client),
    ("POST", "/v1/credentials/recheck", Access::Client),
    ("POST", "/access/v1/evaluation", Access::Client),
    ("POST", "/access/v1/evaluations", Access::Client),
    ("POST", "/v1/actions", Access::Client),
    ("GET", "/v1/actions/{id}", Access::Client),
    ("POST", "/v1/actions/{id}/outcome", Access::Client),
    ("POST", "/v1/attempts/{id}/cancel", Access::Client),
    ("GET", "/v1/reviews", Access::Manager),
    ("GET", "/v1/reviews/{id}", Access::Manager),
    ("POST", "/v1/reviews/{id}/approve", Access::Operator),
    ("POST", "/v1/reviews/{id}/reject", Access::Operator),
    ("POST", "/v1/reviews/{id}/dismiss", Access::Operator),
    ("POST", "/v1/reviews/{id}/clear", Access::Operator),
    ("GET", "/v1/clearances", Access::Manager),
    ("POST", "/v1/clearances/withdraw", Access::Operator),

    ("POST", "/v1/sessions", Access::Client),
    ("POST", "/v1/sessions/{id}/events", Access::Client),
    ("POST", "/v1/sessions/{id}/status", Access::Client),
    ("POST", "/v1/vcap/negotiation", Access::Client),
    ("POST", "/v1/vcap/escrows", Access::Client),
    ("POST", "/v1/vcap/settlements", Access::Client),
    ("GET", "/agents/{id}/passport/public", Access::Anyone),
    ("GET", "/agents/{id}/passport", Access::Manager),
    ("GET", "/agents/{id}/passport/envelope", Access::Manager),
    ("GET", "/agents/{id}/passport/credential", Access::Manager),
    ("GET", "/agents/{id}/passport/aggregate", Access::Manager),
    ("GET", "/agents/{id}/passport/log", Access::Manager),
    ("POST", "/agents/{id}/passport/imports", Access::Manager),
    ("GET", "/v1/agents/{id}/tier", Access::Manager),
    ("POST", "/v1/agents/{id}/tier/review", Access::Operator),
    ("POST", "/v1/agents/{id}/tier/demote", Access::Operator),
    ("POST", "/v1/agents/{id}/tier/reinstate", Access::Operator),
    ("GET", "/.well-known/atep-keys.json", Access::Anyone),
    ("GET", "/.well-known/did.json", Access::Anyone),
    ("GET", "/did.json", Access::Anyone),

    ("GET", "/v1/audit", Access::Manager),
    ("POST", "/v1/audit/archive", Access::Operator),
    ("GET", "/v1/keys", Access::Operator),
    ("POST", "/v1/keys/rotate", Access::Operator),
    ("POST", "/v1/keys/{id}/revoke", Access::Operator),
];

/// A path that is not listed has [`OverloadPriority::Normal`].
const PRIORITY_ROUTES: &[(&str, OverloadPriority)] = &[
    ("/healthz", OverloadPriority::Exempt),
    ("/metrics", OverloadPriority::Exempt),
    ("/readyz", OverloadPriority::Probe),
    ("/v1/agents/{id}/kill", OverloadPriority::Kill),
    ("/v1/agents/{id}/revoke", OverloadPriority::Kill),
    ("/v1/principals/{id}/kill", OverloadPriority::Kill),
    ("/v1/freeze", OverloadPriority::Kill),
    ("/v1/keys/{id}/revoke", OverloadPriority::Kill),
];

const NOT_FOUND_ROUTE: MatchedRoute = MatchedRoute {
    index: 0,
    label: "other",
    target: RouteTarget::NotFound,
    priority: OverloadPriority::Normal,
};
const CONSOLE_ROUTE: MatchedRoute = MatchedRoute {
    index: 1,
    label: "/console",
    target: RouteTarget::Console,
    priority: OverloadPriority::Console,
};

impl RouteTable {
    pub fn new() -> Self {
        let mut paths = matchit::Router::new();
        for (index, label) in route_labels()
            .into_iter()
            .enumerate()
            .skip(CONSOLE_ROUTE.index + 1)
        {
            let listed = PRIORITY_ROUTES.iter().find(|(path, _)| *path == label);
            let route = MatchedRoute {
                index,
                label,
                target: RouteTarget::MethodNotAllowed,
                priority: listed.map_or(OverloadPriority::Normal, |(_, priority)| *priority),
            };
            // A path that conflicts with another is left out, so it is refused and a test fails.
            let _ = paths.insert(label, (route, methods_for(label).collect()));
        }
        Self(paths)
    }

    pub fn find(&self, method: &Method, path: &str) -> MatchedRoute {
        let Ok((route, methods)) = self.0.at(path).map(|found| found.value) else {
            let rest = path.strip_prefix(CONSOLE_ROUTE.label);
            return match rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/')) {
                true => CONSOLE_ROUTE,
                false => NOT_FOUND_ROUTE,
            };
        };
        let method = match *method {
            Method::HEAD => "GET",
            _ => method.as_str(),
        };
        let row = methods.iter().find(|(listed, _)| *listed == method);
        MatchedRoute {
            target: row.map_or(RouteTarget::MethodNotAllowed, |(_, access)| {
                RouteTarget::Api(*access)
            }),
            ..*route
        }
    }
}

impl MatchedRoute {
    /// A 405 with the `Allow` header.
    pub fn method_not_allowed(self) -> Response {
        let with_head = |(method, _)| if method == "GET" { "GET,HEAD" } else { method };
        let allowed: Vec<_> = methods_for(self.label).map(with_head).collect();
        let error = Error::new(
            ErrorKind::MethodNotAllowed,
            "this route takes another method",
        );
        ([(ALLOW, allowed.join(","))], error).into_response()
    }
}

impl Access {
    /// Authenticates the caller, checks that it may use the route, and inserts the extension that
    /// the handler extracts.
    pub async fn authorize(
        self,
        authority: &Authority,
        request: &mut IncomingRequest,
    ) -> Result<(), Error> {
        match self {
            Self::Anyone => Ok(()),
            // Only `OAuth` and `Client` routes accept our tokens, so only they need the signing
            // keys to be up to date.
            Self::OAuth => authority.signing_keys.ensure_keys_fresh().await,
            Self::Client => {
                authenticate_client(authority, request)?;
                authority.signing_keys.ensure_keys_fresh().await
            }
            Self::Manager | Self::Operator => {
                let token = required_bearer_token(request.headers())?;
                let manager = authority.managers.authenticate(token).await?;
                if self == Self::Operator {
                    manager.check_operator()?;
                }
                request.extensions_mut().insert(manager);
                Ok(())
            }
        }
    }

    /// The fast path of [`authorize`](Self::authorize): `true` if that succeeds without waiting.
    /// After `false`, call `authorize` for the result.
    pub fn try_authorize(self, authority: &Authority, request: &mut IncomingRequest) -> bool {
        match self {
            Self::Anyone => true,
            Self::OAuth => authority.signing_keys.keys_are_fresh(),
            Self::Client => {
                authority.signing_keys.keys_are_fresh()
                    && authenticate_client(authority, request).is_ok()
            }
            Self::Manager | Self::Operator => false,
        }
    }

    /// The `WWW-Authenticate` header for a 401.
    pub fn www_authenticate(self) -> HeaderValue {
        HeaderValue::from_static(match self {
            Self::OAuth | Self::Client => "Basic realm=\"attp\"",
            _ => "Bearer realm=\"attp\"",
        })
    }
}

/// The names of all routes in metrics and logs.
pub fn route_labels() -> Vec<&'static str> {
    let paths: BTreeSet<_> = ROUTES.iter().map(|(_, path, _)| *path).collect();
    let others = [NOT_FOUND_ROUTE.label, CONSOLE_ROUTE.label];
    others.into_iter().chain(paths).collect()
}

pub fn no_such_route() -> Error {
    Error::new(
        ErrorKind::NotFound,
        "no such route; /openapi.json lists them",
    )
}

/// Authenticates a client by HTTP Basic. `None` if there is no Basic `Authorization` header.
pub fn authenticate_basic_client(
    authority: &Authority,
    headers: &HeaderMap,
) -> Result<Option<Arc<Client>>, Error> {
    let Some(encoded) = authorization_credentials(headers, "Basic") else {
        return Ok(None);
    };
    let pair = crypto::from_any_base64(encoded).and_then(|bytes| String::from_utf8(bytes).ok());
    let client = pair
        .as_deref()
        .and_then(|pair| pair.split_once(':'))
        .and_then(|(id, secret)| {
            let callers = &authority.callers;
            // RFC 6749 section 2.3.1 form-encodes the id and secret, but `curl -u` does not.
            callers
                .authenticate_client(id, secret)
                .or_else(|| callers.authenticate_client(&form_decode(id), &form_decode(secret)))
        });
    client.map(Some).ok_or_else(invalid_client)
}

pub fn invalid_client() -> Error {
    Error::new(
        ErrorKind::Unauthenticated,
        "the client id or secret is wrong",
    )
}

pub fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    authorization_credentials(headers, "Bearer")
}

pub fn required_bearer_token(headers: &HeaderMap) -> Result<&str, Error> {
    bearer_token(headers).ok_or_else(|| missing_credentials("an Authorization: Bearer header"))
}

/// Adds each route's security scheme and default error response to the OpenAPI document.
pub fn add_security_and_errors(openapi: &mut OpenApi) {
    let components = openapi.components.get_or_insert_default();
    components.add_security_scheme(
        "client",
        SecurityScheme::Http(Http::new(HttpAuthScheme::Basic)),
    );
    components.add_security_scheme(
        "bearer",
        SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)),
    );
    components
        .schemas
        .insert(Problem::name().into(), Problem::schema());
    for &(method, path, access) in ROUTES {
        let item = openapi.paths.paths.get_mut(path);
        let operation = item.and_then(|item| match method {
            "GET" => item.get.as_mut(),
            "DELETE" => item.delete.as_mut(),
            _ => item.post.as_mut(),
        });
        let Some(operation) = operation else { continue };
        let scheme = |name| SecurityRequirement::new(name, [""; 0]);
        operation.security = match access {
            Access::Anyone => None,
            Access::OAuth => Some(vec![scheme("client"), SecurityRequirement::default()]),
            Access::Client => Some(vec![scheme("client")]),
            Access::Manager | Access::Operator => Some(vec![scheme("bearer")]),
        };
        let problem = Content::new(Some(Ref::from_schema_name(Problem::name())));
        let error_response = ResponseBuilder::new()
            .description("An error")
            .content("application/problem+json", problem);
        operation
            .responses
            .responses
            .entry("default".into())
            .or_insert(error_response.build().into());
    }
}

fn methods_for(path: &'static str) -> impl Iterator<Item = (&'static str, Access)> {
    let rows = ROUTES.iter().filter(move |row| row.1 == path);
    rows.map(|(method, _, access)| (*method, *access))
}

fn authenticate_client(authority: &Authority, request: &mut IncomingRequest) -> Result<(), Error> {
    let client = authenticate_basic_client(authority, request.headers())?;
    let client =
        client.ok_or_else(|| missing_credentials("a client's id and secret, by HTTP Basic"))?;
    request.extensions_mut().insert(client);
    Ok(())
}

fn missing_credentials(what: &str) -> Error {
    Error::new(
        ErrorKind::Unauthenticated,
        format!("this route needs {what}"),
    )
}

fn authorization_credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given_scheme, credentials) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    given_scheme
        .eq_ignore_ascii_case(scheme)
        .then(|| credentials.trim())
}

fn form_decode(text: &str) -> String {
    percent_encoding::percent_decode_str(&text.replace('+', " "))
        .decode_utf8_lossy()
        .into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_and_the_handlers_list_the_same_routes() {
        let document = serde_json::to_value(crate::api::routes().1).unwrap();
        let mut handled = BTreeSet::from(["GET /openapi.json".to_owned()]);
        for (path, item) in document["paths"].as_object().unwrap() {
            let methods = item.as_object().unwrap().keys();
            handled.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
        }
        let listed = ROUTES
            .iter()
            .map(|(method, path, _)| format!("{method} {path}"));
        assert_eq!(listed.collect::<BTreeSet<_>>(), handled);
    }

    #[test]
    fn every_row_is_found() {
        let table = RouteTable::new();
        for &(method, path, access) in ROUTES {
            let route = table.find(&method.parse().unwrap(), &path.replace("{id}", "a%2Fb"));
            assert_eq!(
                (route.label, route.target),
                (path, RouteTarget::Api(access))
            );
            assert_eq!(route_labels()[route.index], path);
        }
        assert!(
            PRIORITY_ROUTES
                .iter()
                .all(|(path, _)| route_labels().contains(path))
        );
        for (path, target) in [
            ("/console/agents", RouteTarget::Console),
            ("/consoles", RouteTarget::NotFound),
            ("/v1/actions/", RouteTarget::NotFound),
            ("/v1/actions", RouteTarget::MethodNotAllowed),
        ] {
            assert_eq!(table.find(&Method::GET, path).target, target, "{path}");
        }
    }
}
