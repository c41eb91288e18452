//! Operators' login through an OpenID provider: the authorization code flow with PKCE.

use std::sync::{Mutex, PoisonError};

use futures_util::FutureExt;
use openidconnect::core::{
    CoreAuthenticationFlow, CoreClient, CoreJwsSigningAlgorithm, CoreProviderMetadata,
};
use openidconnect::{
    AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet, EndpointNotSet,
    EndpointSet, HttpRequest, HttpResponse, Nonce, PkceCodeChallenge, PkceCodeVerifier,
    RedirectUrl, RequestTokenError, Scope, TokenResponse,
};
use serde::de::DeserializeOwned;
use url::Url;

use super::claims::JwtClaims;
use super::fetch;
use super::{FetchOptions, IdentityError, check_name, oidc, quoted, refuse};
use crate::clock::{MINUTE_MS, Time};
use crate::crypto::{self, Sha256};
use crate::outgoing::root_cause;

/// How long the provider's metadata is cached. Anyone can start a login, which must not cause a
/// request to the provider each time.
const METADATA_TTL_MS: i64 = 5 * MINUTE_MS;

type OidcClient = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

/// The `[console.oidc]` settings, with the provider's cached metadata.
pub struct OidcLogin {
    pub issuer: String,
    pub discovery_url: Url,
    pub fetch: FetchOptions,
    pub client_id: String,
    pub client_secret: Option<String>,
    pub redirect_url: Url,
    pub scopes: Vec<String>,
    pub role: String,
    pub roles_claim: String,
    pub id_claim: String,
    pub metadata: Mutex<Option<(Time, CoreProviderMetadata)>>,
}

/// The secret of a login in progress, which the browser stores. The state, the nonce and the PKCE
/// verifier are derived from it by hashing, so none of them reveals another.
pub struct LoginAttempt(pub String);

impl OidcLogin {
    /// A hash of the settings that decide who is an operator.
    pub fn fingerprint(&self) -> Sha256 {
        let rules = [
            &self.issuer,
            &self.client_id,
            &self.role,
            &self.roles_claim,
            &self.id_claim,
        ];
        crypto::sha256(format!("{rules:?}"))
    }

    /// Starts a login. Returns the authorization URL, and the secret for the browser to store.
    pub async fn begin(&self, now: Time) -> Result<(String, LoginAttempt), IdentityError> {
        let attempt = LoginAttempt(crypto::base64url(crypto::random::<32>()));
        let client = self.oidc_client(self.discover(now).await?);
        let (state, nonce) = (
            CsrfToken::new(attempt.derive("state")),
            Nonce::new(attempt.derive("nonce")),
        );
        let (url, ..) = client
            .authorize_url(
                CoreAuthenticationFlow::AuthorizationCode,
                || state,
                || nonce,
            )
            .add_scopes(self.scopes.iter().cloned().map(Scope::new))
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(
                &attempt.pkce_verifier(),
            ))
            .url();
        Ok((url.into(), attempt))
    }

    /// Redeems the authorization code, verifies the ID token, and returns the operator's id.
    pub async fn finish(
        &self,
        attempt: LoginAttempt,
        state: &str,
        code: &str,
        now: Time,
    ) -> Result<String, IdentityError> {
        if !crypto::constant_time_eq(
            &crypto::sha256(state),
            &crypto::sha256(attempt.derive("state")),
        ) {
            return refuse("this login was not begun in this browser; start again");
        }
        let metadata = self.discover(now).await?;
        let keys = self
            .fetch_json(
                &fetch::resolve_link(&self.discovery_url, metadata.jwks_uri())
                    .map_err(unavailable)?,
            )
            .await?;
        // Refuse HMAC: its key is the client secret, so anyone who can read our configuration could
        // forge an ID token.
        let mut algorithms = metadata.id_token_signing_alg_values_supported().clone();
        algorithms.retain(|it| {
            use CoreJwsSigningAlgorithm::{HmacSha256, HmacSha384, HmacSha512, None};
            !matches!(it, HmacSha256 | HmacSha384 | HmacSha512 | None)
        });
        let client = self.oidc_client(metadata.set_jwks(keys));
        let request = client
            .exchange_code(AuthorizationCode::new(code.to_owned()))
            .map_err(|_| unavailable("it names no token endpoint"))?;
        // Owned and boxed, because otherwise the compiler cannot prove that the library's future is
        // `Send`.
        let (settings, discovery_url) = (self.fetch.clone(), self.discovery_url.clone());
        let send =
            move |request| send_request(settings.clone(), discovery_url.clone(), request).boxed();
        let tokens = request
            .set_pkce_verifier(attempt.pkce_verifier())
            .request_async(&send)
            .boxed()
            .await;
        let tokens = tokens.map_err(|error| match error {
            RequestTokenError::ServerResponse(response) => IdentityError::Refused(format!(
                "the identity provider refused the login: {}",
                quoted(&response.to_string())
            )),
            RequestTokenError::Request(error) => error,
            _ => unavailable("its token endpoint did not answer as OpenID Connect says"),
        })?;
        let Some(id_token) = tokens.id_token() else {
            return refuse("the identity provider sent no ID token");
        };
        let verifier = client.id_token_verifier().set_allowed_algs(algorithms);
        if let Err(error) = id_token.claims(&verifier, &Nonce::new(attempt.derive("nonce"))) {
            return refuse(format!(
                "the ID token is not valid: {}",
                quoted(&root_cause(&error))
            ));
        }
        self.authorize_operator(&JwtClaims::parse("the ID token", &id_token.to_string())?.1)
    }

    fn authorize_operator(&self, claims: &JwtClaims) -> Result<String, IdentityError> {
        let roles = claims
            .0
            .pointer(&self.roles_claim)
            .and_then(oidc::parse_roles);
        if !roles.is_some_and(|roles| roles.contains(&self.role)) {
            let (role, place) = (quoted(&self.role), &self.roles_claim);
            return refuse(format!(
                "your account is not an operator: its ID token lacks the role {role} at {place}"
            ));
        }
        match oidc::id_at(claims, &self.id_claim) {
            Some(id) => check_name("operator's id", &id)
                .map(|()| id)
                .or_else(refuse),
            None => refuse(format!(
                "the ID token has no text at {}, which is the console's id_claim",
                self.id_claim
            )),
        }
    }

    fn oidc_client(&self, metadata: CoreProviderMetadata) -> OidcClient {
        let (id, secret) = (
            ClientId::new(self.client_id.clone()),
            self.client_secret.clone(),
        );
        CoreClient::from_provider_metadata(metadata, id, secret.map(ClientSecret::new))
            .set_redirect_uri(RedirectUrl::from_url(self.redirect_url.clone()))
    }

    async fn discover(&self, now: Time) -> Result<CoreProviderMetadata, IdentityError> {
        let cache = || self.metadata.lock().unwrap_or_else(PoisonError::into_inner);
        let fresh = cache()
            .clone()
            .filter(|(at, _)| now.ms_since(*at) < METADATA_TTL_MS);
        if let Some((_, metadata)) = fresh {
            return Ok(metadata);
        }
        let metadata: CoreProviderMetadata = self.fetch_json(&self.discovery_url).await?;
        if metadata.issuer().as_str() != self.issuer {
            let (named, ours) = (quoted(metadata.issuer()), quoted(&self.issuer));
            return Err(unavailable(format!(
                "it calls itself {named}, and [console.oidc] has the issuer {ours}"
            )));
        }
        *cache() = Some((now, metadata.clone()));
        Ok(metadata)
    }

    async fn fetch_json<T: DeserializeOwned>(&self, url: &Url) -> Result<T, IdentityError> {
        let bytes = self.fetch.get(url, None).await.map_err(unavailable)?;
        serde_json::from_slice(&bytes).map_err(|error| unavailable(format!("{url}: {error}")))
    }
}

impl LoginAttempt {
    fn derive(&self, purpose: &str) -> String {
        crypto::base64url(crypto::sha256(format!("{purpose} {}", self.0)))
    }

    fn pkce_verifier(&self) -> PkceCodeVerifier {
        PkceCodeVerifier::new(self.derive("verifier"))
    }
}

/// Sends a request for the `openidconnect` crate. `discovery_url` is the document that named the
/// request's URL.
async fn send_request(
    settings: FetchOptions,
    discovery_url: Url,
    request: HttpRequest,
) -> Result<HttpResponse, IdentityError> {
    let url =
        fetch::resolve_link(&discovery_url, &request.uri().to_string()).map_err(unavailable)?;
    let target = url.clone();
    let client = fetch::run_blocking(move || settings.http_client(&target, None))
        .await
        .map_err(unavailable)?;
    let failed = |error| unavailable(fetch::describe_request_error(&url, &error));
    let reply = client
        .execute(request.try_into().map_err(failed)?)
        .await
        .map_err(failed)?;
    let mut response = HttpResponse::default();
    (*response.status_mut(), *response.headers_mut()) = (reply.status(), reply.headers().clone());
    *response.body_mut() = fetch::read_bounded_body(&url, reply)
        .await
        .map_err(unavailable)?;
    Ok(response)
}

fn unavailable(why: impl std::fmt::Display) -> IdentityError {
    IdentityError::Unavailable(format!("the identity provider cannot be used: {why}"))
}
