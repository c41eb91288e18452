//! The token endpoint: RFC 8693 token exchange and the client credentials grant.

use axum::extract::State;
use axum::response::IntoResponse;
use serde::Serialize;
use utoipa_axum::routes;

use super::error::{OAuthError, OAuthErrorBody};
use super::form::OAuthRequest;
use super::json_response;
use crate::api::proxies::client_certificate;
use crate::api::{App, Routes};
use crate::authority::tokens::{ClientAssertion, TokenGrant, TokenRequest};
use crate::error::{Error, ErrorKind};

pub const GRANT_TYPES: [&str; 2] = [TOKEN_EXCHANGE, CLIENT_CREDENTIALS];
const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const CLIENT_CREDENTIALS: &str = "client_credentials";
const JWT_SPIFFE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-spiffe";
const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const ACCESS_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:access_token";
const ID_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:id_token";
const JWT_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";

#[derive(Serialize, utoipa::ToSchema)]
struct TokenResponse {
    access_token: String,
    issued_token_type: &'static str,
    /// `Bearer` or `DPoP`.
    token_type: &'static str,
    expires_in: i64,
    #[serde(skip_serializing_if = "String::is_empty")]
    scope: String,
}

pub fn routes() -> Routes {
    Routes::new().routes(routes!(token))
}

/// Issues a token with the `attp` claim, in exchange for another token (RFC 8693), a client
/// certificate (RFC 8705) or a client assertion. A `DPoP` header binds the token to the key of that
/// proof (RFC 9449).
#[utoipa::path(post, path = "/oauth/token",
    request_body(content = Object, content_type = "application/x-www-form-urlencoded",
        description = "`grant_type`; for an exchange `subject_token` and `subject_token_type`, and to delegate \
            `actor_token` and `actor_token_type`; optionally `client_assertion`, `client_assertion_type`, \
            `audience`, `resource` and `scope`"),
    responses((status = 200, body = TokenResponse), (status = "default", body = OAuthErrorBody)))]
async fn token(
    State(app): State<App>,
    request: OAuthRequest,
) -> Result<impl IntoResponse, OAuthError> {
    let issued_token_type = match request.optional("requested_token_type")? {
        None | Some(ACCESS_TOKEN_TYPE) => ACCESS_TOKEN_TYPE,
        Some(JWT_TOKEN_TYPE) => JWT_TOKEN_TYPE,
        Some(_) => {
            return Err(Error::invalid(format!(
                "requested_token_type must be {ACCESS_TOKEN_TYPE} or {JWT_TOKEN_TYPE}"
            ))
            .into());
        }
    };
    let issued = app
        .authority()
        .tokens
        .issue_token(parse_token_request(&app, &request)?)
        .await?;
    let response = TokenResponse {
        access_token: issued.access_token,
        issued_token_type,
        token_type: issued.token_type,
        expires_in: issued.expires_in_seconds,
        scope: issued.scope,
    };
    json_response(&response)
}

fn parse_token_request<'a>(
    app: &App,
    request: &'a OAuthRequest,
) -> Result<TokenRequest<'a>, Error> {
    let grant = match request.required("grant_type")? {
        TOKEN_EXCHANGE => TokenGrant::Exchange {
            subject_token: typed_token(request, "subject_token", "subject_token_type")?,
            actor_token: (request.has("actor_token") || request.has("actor_token_type"))
                .then(|| typed_token(request, "actor_token", "actor_token_type"))
                .transpose()?,
        },
        CLIENT_CREDENTIALS => TokenGrant::ClientCredentials,
        _ => {
            let hint = format!("grant_type must be {TOKEN_EXCHANGE} or {CLIENT_CREDENTIALS}");
            return Err(Error::new(ErrorKind::UnsupportedGrant, hint));
        }
    };
    let certificate = client_certificate(&app.0.proxies, &request.parts);
    let scopes = request.optional("scope")?;
    Ok(TokenRequest {
        grant,
        address: app.0.proxies.caller_address(&request.parts),
        client: request.client.as_deref(),
        client_id: request.optional("client_id")?,
        assertion: client_assertion(request)?,
        certificate: certificate.map_err(Error::client_auth_failure)?,
        dpop: dpop_proof(request)?.map(|proof| (proof, app.url("/oauth/token"))),
        audiences: request
            .all("audience")
            .chain(request.all("resource"))
            .map(str::to_owned)
            .collect(),
        scopes: scopes.map(|scopes| scopes.split_whitespace().map(str::to_owned).collect()),
    })
}

/// The token in the parameter `name`, if the parameter `type_name` gives a supported type.
fn typed_token<'a>(
    request: &'a OAuthRequest,
    name: &str,
    type_name: &str,
) -> Result<&'a str, Error> {
    let token = request.token(name)?;
    if ![ACCESS_TOKEN_TYPE, ID_TOKEN_TYPE, JWT_TOKEN_TYPE].contains(&request.required(type_name)?) {
        return Err(Error::invalid(format!(
            "{type_name} must be {ACCESS_TOKEN_TYPE}, {ID_TOKEN_TYPE} or {JWT_TOKEN_TYPE}"
        )));
    }
    Ok(token)
}

fn client_assertion(request: &OAuthRequest) -> Result<Option<ClientAssertion<'_>>, Error> {
    if !request.has("client_assertion") && !request.has("client_assertion_type") {
        return Ok(None);
    }
    if request.client.is_some() {
        return Err(Error::invalid(
            "send a client secret or a client_assertion, not both",
        ));
    }
    let assertion = request.token("client_assertion")?;
    match request.required("client_assertion_type")? {
        JWT_SPIFFE => Ok(Some(ClientAssertion::Spiffe(assertion))),
        JWT_BEARER => Ok(Some(ClientAssertion::AgentKey(assertion))),
        _ => Err(Error::new(
            ErrorKind::Unauthenticated,
            format!("client_assertion_type must be {JWT_SPIFFE} or {JWT_BEARER}"),
        )),
    }
}

fn dpop_proof(request: &OAuthRequest) -> Result<Option<&str>, Error> {
    let mut proofs = request
        .parts
        .headers
        .get_all("dpop")
        .iter()
        .map(|proof| proof.to_str());
    match (proofs.next(), proofs.next()) {
        (None, _) => Ok(None),
        (Some(Ok(proof)), None) => Ok(Some(proof)),
        _ => Err(Error::new(
            ErrorKind::InvalidDpopProof,
            "send one DPoP header, which holds one JWT",
        )),
    }
}
