//! Who may call which route. A route that is not in the table is refused.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{MatchedPath, Request, State};
use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Content, OpenApi, Ref, ResponseBuilder};
use utoipa::{PartialSchema, ToSchema};

use super::App;
use super::problem::Problem;
use crate::authority::{Authority, Client, Error, Kind};
use crate::crypto;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Who {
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

    ("POST", "/v1/agents/{id}/revoke", Who::Manager),
    ("POST", "/v1/agents/{id}/kill", Who::Manager),
    ("POST", "/v1/agents/{id}/reactivate", Who::Manager),
    ("POST", "/v1/principals/{id}/kill", Who::Manager),
    ("POST", "/v1/principals/{id}/reactivate", Who::Manager),
    ("GET", "/v1/freeze", Who::Operator),
    ("POST", "/v1/freeze", Who::Operator),
    ("POST", "/v1/unfreeze", Who::Operator),

    ("POST", "/v1/credentials/verify", Who::Client),
    ("POST", "/v1/credentials/recheck", Who::Client),
    ("POST", "/access/v1/evaluation", Who::Client),
    ("POST", "/access/v1/evaluations", Who::Client),
    ("POST", "/v1/actions", Who::Client),
    ("GET", "/v1/actions/{id}", Who::Client),
    ("POST", "/v1/actions/{id}/outcome", Who::Client),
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
    ("GET", "/v1/keys", Who::Operator),
    ("POST", "/v1/keys/rotate", Who::Operator),
    ("POST", "/v1/keys/{id}/revoke", Who::Operator),
];

const BASIC_CHALLENGE: HeaderValue = HeaderValue::from_static("Basic realm=\"attp\"");
const BEARER_CHALLENGE: HeaderValue = HeaderValue::from_static("Bearer realm=\"attp\"");

/// Authenticates the caller as the table demands, and counts the request.
pub async fn guard(
    State(app): State<App>,
    path: MatchedPath,
    mut request: Request,
    next: Next,
) -> Response {
    let started = Instant::now();
    let method = if request.method() == Method::HEAD {
        "GET"
    } else {
        request.method().as_str()
    };
    let Some(&(_, route, who)) = row(method, path.as_str()) else {
        return Error::new(Kind::MethodNotAllowed, "this route takes another method")
            .into_response();
    };
    let mut response = match admit(app.authority(), who, &mut request).await {
        Ok(()) => next.run(request).await,
        Err(error) => error.into_response(),
    };
    if response.status() == StatusCode::UNAUTHORIZED {
        let basic = matches!(who, Who::OAuth | Who::Client);
        let challenge = if basic {
            BASIC_CHALLENGE
        } else {
            BEARER_CHALLENGE
        };
        response
            .headers_mut()
            .entry(WWW_AUTHENTICATE)
            .or_insert(challenge);
    }
    if let Some(error) = response.extensions().get::<Error>() {
        let status = response.status().as_u16();
        if error.is_fault() {
            tracing::error!(route, status, cause = %error, "request failed");
        } else if error.kind != Kind::NotFound {
            // "Not found" repeats what was asked for, and that may be a secret pasted amiss.
            tracing::info!(route, status, code = error.code, cause = %error, "request refused");
        }
    }
    app.0
        .metrics
        .record(route, response.status(), started.elapsed());
    response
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
            let callers = &authority.settings().callers;
            // RFC 6749 section 2.3.1 has both form-encoded first, and curl -u does not do that.
            callers
                .client(id, secret)
                .or_else(|| callers.client(&form_decoded(id), &form_decoded(secret)))
        });
    client.map(Some).ok_or_else(wrong_client)
}

pub fn wrong_client() -> Error {
    Error::new(Kind::Unauthenticated, "the client id or secret is wrong")
}

pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    credentials(headers, "Bearer")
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

fn row(method: &str, path: &str) -> Option<&'static (&'static str, &'static str, Who)> {
    TABLE.iter().find(|row| row.1 == path && row.0 == method)
}

async fn admit(authority: &Authority, who: Who, request: &mut Request) -> Result<(), Error> {
    let needs = |what: &str| Error::new(Kind::Unauthenticated, format!("this route needs {what}"));
    match who {
        Who::Anyone | Who::OAuth => {}
        Who::Client => {
            let client = basic_client(authority, request.headers())?;
            let client = client.ok_or_else(|| needs("a client's id and secret, by HTTP Basic"))?;
            request.extensions_mut().insert(client);
        }
        Who::Manager | Who::Operator => {
            let token = bearer(request.headers())
                .ok_or_else(|| needs("an Authorization: Bearer header"))?;
            let manager = authority.manager(token).await?;
            if who == Who::Operator && !manager.is_operator() {
                return Err(Error::new(Kind::Forbidden, "only an operator may do this"));
            }
            request.extensions_mut().insert(manager);
        }
    }
    // Only these routes take our tokens.
    if matches!(who, Who::OAuth | Who::Client) {
        authority.confirm_keys().await?;
    }
    Ok(())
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
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_table_and_the_handlers_list_the_same_routes() {
        let document = serde_json::to_value(crate::http::routes().1).unwrap();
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
}
