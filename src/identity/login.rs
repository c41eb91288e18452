//! An operator's login at an OpenID provider: the authorization code flow, with PKCE.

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

use super::claims::Claims;
use super::fetch;
use super::{Fetch, IdentityError, check_name, oidc, quoted, refuse};
use crate::clock::{MINUTE_MS, Time};
use crate::crypto::{self, Sha256};
use crate::outgoing::root_cause;

/// Anyone may begin a login, and that must not reach the provider each time.
const METADATA_KEPT_MS: i64 = 5 * MINUTE_MS;

type Client = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

pub struct OidcLogin {
    pub issuer: String,
    pub discovery_url: Url,
    pub fetch: Fetch,
    pub client_id: String,
    pub client_secret: Option<String>,
    pub redirect_url: Url,
    pub scopes: Vec<String>,
    pub role: String,
    pub roles_claim: String,
    pub id_claim: String,
    pub metadata: Mutex<Option<(Time, CoreProviderMetadata)>>,
}

/// The one secret of a login under way, which the browser keeps. The state, the nonce and the PKCE
/// verifier all follow from it, and none of them gives away another.
pub struct LoginAttempt(pub String);

impl OidcLogin {
    /// Changes with whatever decides who is an operator.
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

    pub async fn begin(&self, now: Time) -> Result<(String, LoginAttempt), IdentityError> {
        let attempt = LoginAttempt(crypto::base64url(crypto::random::<32>()));
        let client = self.client(self.discover(now).await?);
        let (state, nonce) = (
            CsrfToken::new(attempt.part("state")),
            Nonce::new(attempt.part("nonce")),
        );
        let (url, ..) = client
            .authorize_url(
                CoreAuthenticationFlow::AuthorizationCode,
                || state,
                || nonce,
            )
            .add_scopes(self.scopes.iter().cloned().map(Scope::new))
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(
                &attempt.verifier(),
            ))
            .url();
        Ok((url.into(), attempt))
    }

    /// Gives the operator's id.
    pub async fn finish(
        &self,
        attempt: LoginAttempt,
        state: &str,
        code: &str,
        now: Time,
    ) -> Result<String, IdentityError> {
        if !crypto::constant_time_eq(
            &crypto::sha256(state),
            &crypto::sha256(attempt.part("state")),
        ) {
            return refuse("this login was not begun in this browser; start again");
        }
        let metadata = self.discover(now).await?;
        let keys = self
            .document(
                &fetch::follow(&self.discovery_url, metadata.jwks_uri()).map_err(unavailable)?,
            )
            .await?;
        // With a shared secret as its key, whoever reads our configuration could sign an ID token.
        let mut algorithms = metadata.id_token_signing_alg_values_supported().clone();
        algorithms.retain(|it| {
            use CoreJwsSigningAlgorithm::{HmacSha256, HmacSha384, HmacSha512, None};
            !matches!(it, HmacSha256 | HmacSha384 | HmacSha512 | None)
        });
        let client = self.client(metadata.set_jwks(keys));
        let request = client
            .exchange_code(AuthorizationCode::new(code.to_owned()))
            .map_err(|_| unavailable("it names no token endpoint"))?;
        // Owned and boxed, or the compiler cannot tell that the library's future is `Send`.
        let (settings, source) = (self.fetch.clone(), self.discovery_url.clone());
        let send = move |request| send(settings.clone(), source.clone(), request).boxed();
        let tokens = request
            .set_pkce_verifier(attempt.verifier())
            .request_async(&send)
            .boxed()
            .await;
        let tokens = tokens.map_err(|error| match error {
            RequestTokenError::ServerResponse(said) => IdentityError::Refused(format!(
                "the identity provider refused the login: {}",
                quoted(&said.to_string())
            )),
            RequestTokenError::Request(error) => error,
            _ => unavailable("its token endpoint did not answer as OpenID Connect says"),
        })?;
        let Some(id_token) = tokens.id_token() else {
            return refuse("the identity provider sent no ID token");
        };
        let verifier = client.id_token_verifier().set_allowed_algs(algorithms);
        if let Err(error) = id_token.claims(&verifier, &Nonce::new(attempt.part("nonce"))) {
            return refuse(format!(
                "the ID token is not valid: {}",
                quoted(&root_cause(&error))
            ));
        }
        self.operator(&Claims::parse("the ID token", &id_token.to_string())?.1)
    }

    fn operator(&self, claims: &Claims) -> Result<String, IdentityError> {
        let roles = claims.0.pointer(&self.roles_claim).and_then(oidc::roles);
        if !roles.is_some_and(|roles| roles.contains(&self.role)) {
            let (role, place) = (quoted(&self.role), &self.roles_claim);
            return refuse(format!(
                "your account is not an operator: its ID token lacks the role {role} at {place}"
            ));
        }
        match oidc::identifier(claims, &self.id_claim) {
            Some(id) => check_name("operator's id", &id)
                .map(|()| id)
                .or_else(refuse),
            None => refuse(format!(
                "the ID token has no text at {}, which is the console's id_claim",
                self.id_claim
            )),
        }
    }

    fn client(&self, metadata: CoreProviderMetadata) -> Client {
        let (id, secret) = (
            ClientId::new(self.client_id.clone()),
            self.client_secret.clone(),
        );
        CoreClient::from_provider_metadata(metadata, id, secret.map(ClientSecret::new))
            .set_redirect_uri(RedirectUrl::from_url(self.redirect_url.clone()))
    }

    async fn discover(&self, now: Time) -> Result<CoreProviderMetadata, IdentityError> {
        let kept = || self.metadata.lock().unwrap_or_else(PoisonError::into_inner);
        let fresh = kept()
            .clone()
            .filter(|(at, _)| now.ms_since(*at) < METADATA_KEPT_MS);
        if let Some((_, metadata)) = fresh {
            return Ok(metadata);
        }
        let metadata: CoreProviderMetadata = self.document(&self.discovery_url).await?;
        if metadata.issuer().as_str() != self.issuer {
            let (named, ours) = (quoted(metadata.issuer()), quoted(&self.issuer));
            return Err(unavailable(format!(
                "it calls itself {named}, and [console.oidc] has the issuer {ours}"
            )));
        }
        *kept() = Some((now, metadata.clone()));
        Ok(metadata)
    }

    async fn document<T: DeserializeOwned>(&self, url: &Url) -> Result<T, IdentityError> {
        let bytes = self.fetch.get(url, None).await.map_err(unavailable)?;
        serde_json::from_slice(&bytes).map_err(|error| unavailable(format!("{url}: {error}")))
    }
}

impl LoginAttempt {
    fn part(&self, purpose: &str) -> String {
        crypto::base64url(crypto::sha256(format!("{purpose} {}", self.0)))
    }

    fn verifier(&self) -> PkceCodeVerifier {
        PkceCodeVerifier::new(self.part("verifier"))
    }
}

/// `source` is the document that named the request's URL.
async fn send(
    settings: Fetch,
    source: Url,
    request: HttpRequest,
) -> Result<HttpResponse, IdentityError> {
    let url = fetch::follow(&source, &request.uri().to_string()).map_err(unavailable)?;
    let target = url.clone();
    let client = fetch::blocking(move || settings.client(&target, None))
        .await
        .map_err(unavailable)?;
    let failed = |error| unavailable(fetch::unreachable(&url, &error));
    let answer = client
        .execute(request.try_into().map_err(failed)?)
        .await
        .map_err(failed)?;
    let mut response = HttpResponse::default();
    (*response.status_mut(), *response.headers_mut()) = (answer.status(), answer.headers().clone());
    *response.body_mut() = fetch::bounded(&url, answer).await.map_err(unavailable)?;
    Ok(response)
}

fn unavailable(why: impl std::fmt::Display) -> IdentityError {
    IdentityError::Unavailable(format!("the identity provider cannot be used: {why}"))
}
