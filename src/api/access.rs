//! Who may call which route. A route that is not in the table is refused.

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Who {
    Anyone,
    /// The handler authenticates, since OAuth credentials may be in the form.
    OAuth,
    /// The handler gets an `Extension<Arc<Client>>`.
    Client,
    /// An operator or a principal. The handler gets an `Extension<Manager>`.
    Manager,
    /// The handler gets an `Extension<Manager>`.
    Operator,
}

/// What a request may do when the authority is past its capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    None,
    /// It takes no place, since it never waits in numbers.
    Free,
    Probe,
    Stop,
    Console,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Api(Who),
    /// Its pages check their own callers.
    Console,
    OtherMethod,
    Nothing,
}

#[derive(Clone, Copy, Debug)]
pub struct Route {
    /// Its place among the [`labels`].
    pub number: usize,
    pub label: &'static str,
    pub target: Target,
    pub urgency: Urgency,
}

/// It matches paths as the handlers' router does: with the same patterns, in the same library.
pub struct Table(matchit::Router<(Route, Vec<(&'static str, Who)>)>);

#[rustfmt::skip]
const TABLE: &[(&str, &str, Who)] = &[
    ("POST", "/oauth/token", Who::OAuth),
    ("POST", "/oauth/introspect", Who::OAuth),
    ("POST", "/oauth/revoke", Who::OAuth),
    ("POST", "/v1/mapper/claims", Who::Client),

    ("GET", "/.well-known/oauth-authorization-server", Who::Anyone),
    ("GET", "/.well-known/openid-configuration", Who::Anyone),
    ("GET", "/.well-known/attp-trust", Who::Anyone),
    ("GET", "/.well-known/authzen-configuration", Who::Anyone),
    ("GET", "/.well-known/jwks.json", Who::Anyone),
    ("GET", "/healthz", Who::Anyone),
    ("GET", "/readyz", Who::Anyone),
    ("GET", "/metrics", Who::Anyone),
    ("GET", "/openapi.json", Who::Anyone),

    ("GET", "/v1/trust/{id}", Who::Anyone),
    ("POST", "/v1/trust/batch", Who::Anyone),
    ("GET", "/api/public/trust/{id}", Who::Anyone),
    ("POST", "/api/public/trust/batch", Who::Anyone),
    ("POST", "/v1/challenges", Who::Client),
    ("POST", "/v1/challenges/verify", Who::Client),

    ("GET", "/v1/principals", Who::Operator),
    ("POST", "/v1/principals", Who::Operator),
    ("GET", "/v1/principals/{id}", Who::Manager),
    ("POST", "/v1/principals/{id}", Who::Manager),
    ("POST", "/v1/principals/{id}/keys", Who::Manager),
    ("GET", "/v1/agents", Who::Manager),
    ("POST", "/v1/agents", Who::Manager),
    ("GET", "/v1/agents/{id}", Who::Manager),
    ("DELETE", "/v1/agents/{id}", Who::Manager),
    ("POST", "/v1/agents/{id}/keys", Who::Manager),
    ("POST", "/v1/agents/{id}/renew", Who::Manager),
    ("POST", "/v1/agents/{id}/attest", Who::Manager),
    ("POST", "/v1/agents/{id}/approve", Who::Manager),
    ("POST", "/v1/agents/{id}/grant", Who::Operator),
    ("POST", "/v1/agents/{id}/release", Who::Operator),
    ("POST", "/v1/agent-keys/release", Who::Operator),

    ("POST", "/v1/agents/{id}/revoke", Who::Manager),
    ("POST", "/v1/agents/{id}/kill", Who::Manager),
    ("POST", "/v1/agents/{id}/reactivate", Who::Manager),
    ("POST", "/v1/principals/{id}/kill", Who::Manager),
    ("POST", "/v1/principals/{id}/reactivate", Who::Manager),
    ("GET", "/v1/freeze", Who::Operator),
    ("POST", "/v1/freeze", Who::Operator),
    ("POST", "/v1/unfreeze", Who::Operator),

    ("GET", "/v1/client", Who::Client),
    ("POST", "/v1/credentials/verify", Who::Client),
    ("POST", "/v1/credentials/recheck", Who::Client),
    ("POST", "/access/v1/evaluation", Who::Client),
    ("POST", "/access/v1/evaluations", Who::Client),
    ("POST", "/v1/actions", Who::Client),
    ("GET", "/v1/actions/{id}", Who::Client),
    ("POST", "/v1/actions/{id}/outcome", Who::Client),
    ("POST", "/v1/attempts/{id}/cancel", Who::Client),
    ("GET", "/v1/reviews", Who::Manager),
    ("GET", "/v1/reviews/{id}", Who::Manager),
    ("POST", "/v1/reviews/{id}/approve", Who::Operator),
    ("POST", "/v1/reviews/{id}/reject", Who::Operator),
    ("POST", "/v1/reviews/{id}/dismiss", Who::Operator),
    ("POST", "/v1/reviews/{id}/clear", Who::Operator),
    ("GET", "/v1/clearances", Who::Manager),
    ("POST", "/v1/clearances/withdraw", Who::Operator),

    ("POST", "/v1/sessions", Who::Client),
    ("POST", "/v1/sessions/{id}/events", Who::Client),
    ("POST", "/v1/sessions/{id}/status", Who::Client),
    ("POST", "/v1/vcap/negotiation", Who::Client),
    ("POST", "/v1/vcap/escrows", Who::Client),
    ("POST", "/v1/vcap/settlements", Who::Client),
    ("GET", "/agents/{id}/passport/public", Who::Anyone),
    ("GET", "/agents/{id}/passport", Who::Manager),
    ("GET", "/agents/{id}/passport/envelope", Who::Manager),
    ("GET", "/agents/{id}/passport/credential", Who::Manager),
    ("GET", "/agents/{id}/passport/aggregate", Who::Manager),
    ("GET", "/agents/{id}/passport/log", Who::Manager),
    ("POST", "/agents/{id}/passport/imports", Who::Manager),
    ("GET", "/v1/agents/{id}/tier", Who::Manager),
    ("POST", "/v1/agents/{id}/tier/review", Who::Operator),
    ("POST", "/v1/agents/{id}/tier/demote", Who::Operator),
    ("POST", "/v1/agents/{id}/tier/reinstate", Who::Operator),
    ("GET", "/.well-known/atep-keys.json", Who::Anyone),
    ("GET", "/.well-known/did.json", Who::Anyone),
    ("GET", "/did.json", Who::Anyone),

    ("GET", "/v1/audit", Who::Manager),
    ("POST", "/v1/audit/archive", Who::Operator),
    ("GET", "/v1/keys", Who::Operator),
    ("POST", "/v1/keys/rotate", Who::Operator),
    ("POST", "/v1/keys/{id}/revoke", Who::Operator),
];

const URGENT: &[(&str, Urgency)] = &[
    ("/healthz", Urgency::Free),
    ("/metrics", Urgency::Free),
    ("/readyz", Urgency::Probe),
    ("/v1/agents/{id}/kill", Urgency::Stop),
    ("/v1/agents/{id}/revoke", Urgency::Stop),
    ("/v1/principals/{id}/kill", Urgency::Stop),
    ("/v1/freeze", Urgency::Stop),
    ("/v1/keys/{id}/revoke", Urgency::Stop),
];

const NOTHING: Route = Route {
    number: 0,
    label: "other",
    target: Target::Nothing,
    urgency: Urgency::None,
};
const CONSOLE: Route = Route {
    number: 1,
    label: "/console",
    target: Target::Console,
    urgency: Urgency::Console,
};

impl Table {
    pub fn new() -> Self {
        let mut paths = matchit::Router::new();
        for (number, label) in labels().into_iter().enumerate().skip(CONSOLE.number + 1) {
            let urgent = URGENT.iter().find(|(path, _)| *path == label);
            let route = Route {
                number,
                label,
                target: Target::OtherMethod,
                urgency: urgent.map_or(Urgency::None, |(_, urgency)| *urgency),
            };
            // A path that clashes with another is left out, which refuses it and fails a test.
            let _ = paths.insert(label, (route, methods(label).collect()));
        }
        Self(paths)
    }

    pub fn find(&self, method: &Method, path: &str) -> Route {
        let Ok((route, methods)) = self.0.at(path).map(|found| found.value) else {
            let rest = path.strip_prefix(CONSOLE.label);
            return match rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/')) {
                true => CONSOLE,
                false => NOTHING,
            };
        };
        let method = match *method {
            Method::HEAD => "GET",
            _ => method.as_str(),
        };
        let row = methods.iter().find(|(listed, _)| *listed == method);
        Route {
            target: row.map_or(Target::OtherMethod, |(_, who)| Target::Api(*who)),
            ..*route
        }
    }
}

impl Route {
    pub fn other_method(self) -> Response {
        let with_head = |(method, _)| if method == "GET" { "GET,HEAD" } else { method };
        let allowed: Vec<_> = methods(self.label).map(with_head).collect();
        let error = Error::new(
            ErrorKind::MethodNotAllowed,
            "this route takes another method",
        );
        ([(ALLOW, allowed.join(","))], error).into_response()
    }
}

impl Who {
    /// Authenticates the caller, and gives the handler its extension.
    pub async fn admit(
        self,
        authority: &Authority,
        request: &mut IncomingRequest,
    ) -> Result<(), Error> {
        match self {
            Self::Anyone => Ok(()),
            // Only these two kinds of route take our tokens.
            Self::OAuth => authority.signing_keys.confirm_keys().await,
            Self::Client => {
                admit_client(authority, request)?;
                authority.signing_keys.confirm_keys().await
            }
            Self::Manager | Self::Operator => {
                let token = required_bearer(request.headers())?;
                let manager = authority.managers.authenticate(token).await?;
                if self == Self::Operator {
                    manager.check_operator()?;
                }
                request.extensions_mut().insert(manager);
                Ok(())
            }
        }
    }

    /// As [`admit`](Self::admit), where that succeeds without waiting.
    pub fn admits_at_once(self, authority: &Authority, request: &mut IncomingRequest) -> bool {
        match self {
            Self::Anyone => true,
            Self::OAuth => authority.signing_keys.keys_are_confirmed(),
            Self::Client => {
                authority.signing_keys.keys_are_confirmed()
                    && admit_client(authority, request).is_ok()
            }
            Self::Manager | Self::Operator => false,
        }
    }

    pub fn challenge(self) -> HeaderValue {
        HeaderValue::from_static(match self {
            Self::OAuth | Self::Client => "Basic realm=\"attp\"",
            _ => "Bearer realm=\"attp\"",
        })
    }
}

/// What metrics and logs call the routes.
pub fn labels() -> Vec<&'static str> {
    let paths: BTreeSet<_> = TABLE.iter().map(|(_, path, _)| *path).collect();
    let others = [NOTHING.label, CONSOLE.label];
    others.into_iter().chain(paths).collect()
}

pub fn no_such_route() -> Error {
    Error::new(
        ErrorKind::NotFound,
        "no such route; /openapi.json lists them",
    )
}

/// The client named by a Basic `Authorization` header, if there is such a header.
pub fn basic_client(
    authority: &Authority,
    headers: &HeaderMap,
) -> Result<Option<Arc<Client>>, Error> {
    let Some(encoded) = credentials(headers, "Basic") else {
        return Ok(None);
    };
    let pair = crypto::from_any_base64(encoded).and_then(|bytes| String::from_utf8(bytes).ok());
    let client = pair
        .as_deref()
        .and_then(|pair| pair.split_once(':'))
        .and_then(|(id, secret)| {
            let callers = &authority.callers;
            // RFC 6749 section 2.3.1 has both form-encoded first, and curl -u does not do that.
            callers
                .client(id, secret)
                .or_else(|| callers.client(&form_decoded(id), &form_decoded(secret)))
        });
    client.map(Some).ok_or_else(wrong_client)
}

pub fn wrong_client() -> Error {
    Error::new(
        ErrorKind::Unauthenticated,
        "the client id or secret is wrong",
    )
}

pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    credentials(headers, "Bearer")
}

pub fn required_bearer(headers: &HeaderMap) -> Result<&str, Error> {
    bearer(headers).ok_or_else(|| needs("an Authorization: Bearer header"))
}

/// Writes each route's authentication and error form into the OpenAPI document.
pub fn describe(openapi: &mut OpenApi) {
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
    for &(method, path, who) in TABLE {
        let item = openapi.paths.paths.get_mut(path);
        let operation = item.and_then(|item| match method {
            "GET" => item.get.as_mut(),
            "DELETE" => item.delete.as_mut(),
            _ => item.post.as_mut(),
        });
        let Some(operation) = operation else { continue };
        let scheme = |name| SecurityRequirement::new(name, [""; 0]);
        operation.security = match who {
            Who::Anyone => None,
            Who::OAuth => Some(vec![scheme("client"), SecurityRequirement::default()]),
            Who::Client => Some(vec![scheme("client")]),
            Who::Manager | Who::Operator => Some(vec![scheme("bearer")]),
        };
        let problem = Content::new(Some(Ref::from_schema_name(Problem::name())));
        let refusal = ResponseBuilder::new()
            .description("A refusal")
            .content("application/problem+json", problem);
        operation
            .responses
            .responses
            .entry("default".into())
            .or_insert(refusal.build().into());
    }
}

fn methods(path: &'static str) -> impl Iterator<Item = (&'static str, Who)> {
    let rows = TABLE.iter().filter(move |row| row.1 == path);
    rows.map(|(method, _, who)| (*method, *who))
}

fn admit_client(authority: &Authority, request: &mut IncomingRequest) -> Result<(), Error> {
    let client = basic_client(authority, request.headers())?;
    let client = client.ok_or_else(|| needs("a client's id and secret, by HTTP Basic"))?;
    request.extensions_mut().insert(client);
    Ok(())
}

fn needs(what: &str) -> Error {
    Error::new(
        ErrorKind::Unauthenticated,
        format!("this route needs {what}"),
    )
}

fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, credentials) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    given
        .eq_ignore_ascii_case(scheme)
        .then(|| credentials.trim())
}

fn form_decoded(text: &str) -> String {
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
        let listed = TABLE
            .iter()
            .map(|(method, path, _)| format!("{method} {path}"));
        assert_eq!(listed.collect::<BTreeSet<_>>(), handled);
    }

    #[test]
    fn every_row_is_found() {
        let table = Table::new();
        for &(method, path, who) in TABLE {
            let route = table.find(&method.parse().unwrap(), &path.replace("{id}", "a%2Fb"));
            assert_eq!((route.label, route.target), (path, Target::Api(who)));
            assert_eq!(labels()[route.number], path);
        }
        assert!(URGENT.iter().all(|(path, _)| labels().contains(path)));
        for (path, target) in [
            ("/console/agents", Target::Console),
            ("/consoles", Target::Nothing),
            ("/v1/actions/", Target::Nothing),
            ("/v1/actions", Target::OtherMethod),
        ] {
            assert_eq!(table.find(&Method::GET, path).target, target, "{path}");
        }
    }
}
