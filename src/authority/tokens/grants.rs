//! Token requests, and verification of the credentials in them.

use std::net::IpAddr;
use std::sync::Arc;

use super::GrantVerifier;
use super::client_assertion::VerifiedAssertion;
use super::delegation::Delegator;
use crate::authority::access_tokens::AccessToken;
use crate::authority::callers::Client;
use crate::clock::Time;
use crate::error::{Error, ErrorKind};
use crate::identity::{CertificateChain, KeyBinding, VerifiedIdentity};
use crate::ids::AgentId;
use crate::text::printable;
use crate::txn::Txn;

pub struct TokenRequest<'a> {
    pub grant: TokenGrant<'a>,
    /// The configured client, only if it authenticated with its secret.
    pub client: Option<&'a Client>,
    /// The `client_id` that the caller sent, which is not yet verified.
    pub client_id: Option<&'a str>,
    pub assertion: Option<ClientAssertion<'a>>,
    /// The caller's TLS client certificate. Possession of its key is proved, but the chain is not
    /// yet validated.
    pub certificate: Option<CertificateChain>,
    /// A DPoP proof, and the public URL of the token endpoint.
    pub dpop: Option<(&'a str, String)>,
    /// The requested audiences. Empty selects the default.
    pub audiences: Vec<String>,
    /// The requested scopes. `None` selects all that the agent may have.
    pub scopes: Option<Vec<String>>,
    pub address: Option<IpAddr>,
}

pub enum TokenGrant<'a> {
    /// Token exchange (RFC 8693). With an `actor_token`, it asks for delegation.
    Exchange {
        subject_token: &'a str,
        actor_token: Option<&'a str>,
    },
    /// The agent is the OAuth client. It authenticates with the client assertion, or else with its
    /// certificate.
    ClientCredentials,
}

pub enum ClientAssertion<'a> {
    /// A JWT-SVID.
    Spiffe(&'a str),
    /// An RFC 7523 assertion, signed with a registered agent's key.
    AgentKey(&'a str),
}

/// A credential whose signature has been verified. Revocation and kill switches are checked later,
/// in the transaction.
pub(super) enum GrantCredential {
    /// Another issuer's token, or a certificate.
    Identity(Arc<VerifiedIdentity>),
    /// One of our own tokens. It can be exchanged only for equal or lower privileges.
    OwnToken(Arc<AccessToken>),
    /// A client assertion signed with the agent's registered key.
    Assertion(Arc<VerifiedAssertion>),
}

/// The verified credentials of a token request.
pub(super) struct VerifiedGrant {
    /// The agent that will hold the token.
    pub holder: GrantCredential,
    pub delegator: Option<Delegator>,
    pub client_id: String,
}

impl GrantVerifier {
    pub(super) async fn verify_grant(
        &self,
        request: &TokenRequest<'_>,
    ) -> Result<VerifiedGrant, Error> {
        let client_credential = match &request.assertion {
            Some(assertion) => Some(self.verify_client_assertion(assertion, request).await?),
            None => None,
        };
        let client_id = request.client.map(|client| client.id.clone());
        let client_id =
            client_id.or_else(|| Some(client_credential.as_ref()?.agent_id().to_string()));
        let (holder, delegator) = match (&request.grant, client_credential) {
            (
                TokenGrant::Exchange {
                    subject_token,
                    actor_token: None,
                },
                _,
            ) => (self.verify_grant_token(subject_token).await?, None),
            (
                TokenGrant::Exchange {
                    subject_token,
                    actor_token: Some(actor_token),
                },
                _,
            ) => {
                let actor = self
                    .verify_grant_token(actor_token)
                    .await
                    .map_err(|error| error.with_hint_prefix("actor_token"))?;
                let delegator = Box::pin(self.verify_delegation(subject_token, &actor)).await?;
                (actor, Some(delegator))
            }
            (TokenGrant::ClientCredentials, Some(credential)) => (credential, None),
            (TokenGrant::ClientCredentials, None) => (
                Box::pin(self.verify_client_certificate(request)).await?,
                None,
            ),
        };
        let client_id = client_id.unwrap_or_else(|| {
            // A client id from another issuer's token must not make it look as if one of our
            // configured clients had authenticated.
            let claimed_id = holder.client_id();
            let is_configured_client = self.callers.clients().any(|client| client.id == claimed_id);
            if is_configured_client && holder.own_token().is_none() {
                holder.agent_id().to_string()
            } else {
                claimed_id.to_owned()
            }
        });
        Ok(VerifiedGrant {
            holder,
            delegator,
            client_id,
        })
    }

    async fn verify_grant_token(&self, token: &str) -> Result<GrantCredential, Error> {
        match self.access_tokens.verify(token) {
            Some(own_token) => own_token.map(GrantCredential::OwnToken),
            None => Ok(GrantCredential::Identity(
                self.verifier.verify(token).await?,
            )),
        }
    }

    async fn verify_client_assertion(
        &self,
        assertion: &ClientAssertion<'_>,
        request: &TokenRequest<'_>,
    ) -> Result<GrantCredential, Error> {
        let credential = match assertion {
            ClientAssertion::Spiffe(svid) => {
                let identity = self.verifier.verify_spiffe_assertion(svid, &self.issuer);
                GrantCredential::Identity(identity.await.map_err(Error::client_auth_failure)?)
            }
            ClientAssertion::AgentKey(text) => {
                let verified = Box::pin(self.verify_agent_assertion(text)).await;
                let verified = Arc::new(verified.map_err(Error::client_auth_failure)?);
                // In an exchange the assertion only authenticates the client, so the transaction
                // that issues the token does not consume it. Consume it here.
                if let TokenGrant::Exchange { .. } = request.grant {
                    let to_consume = verified.clone();
                    let consume = move |txn: &mut Txn<'_>| to_consume.consume(txn).map(drop);
                    self.transactions
                        .transact(&verified.principal, verified.store_keys(), consume)
                        .await?;
                }
                GrantCredential::Assertion(verified)
            }
        };
        check_client_id(request, credential)
    }

    async fn verify_client_certificate(
        &self,
        request: &TokenRequest<'_>,
    ) -> Result<GrantCredential, Error> {
        let Some(chain) = &request.certificate else {
            let (kind, hint) = match request.client {
                Some(_) => (
                    ErrorKind::Forbidden,
                    "a client secret proves a platform, not an agent",
                ),
                None => (ErrorKind::Unauthenticated, "no agent was proved"),
            };
            return Err(Error::new(
                kind,
                format!(
                    "{hint}; send a client certificate or a client_assertion. A certificate in a header counts only \
                 from trusted_proxies, in the header that client_certificate_header names"
                ),
            ));
        };
        let identity = self
            .verifier
            .verify_certificate(chain)
            .await
            .map_err(Error::client_auth_failure)?;
        check_client_id(request, GrantCredential::Identity(Arc::new(identity)))
    }
}

impl GrantCredential {
    pub fn agent_id(&self) -> AgentId {
        match self {
            Self::Identity(identity) => identity.agent_id.clone(),
            Self::OwnToken(token) => token.agent_id(),
            Self::Assertion(assertion) => assertion.agent_id.clone(),
        }
    }

    pub fn own_token(&self) -> Option<&AccessToken> {
        match self {
            Self::Identity(_) | Self::Assertion(_) => None,
            Self::OwnToken(token) => Some(token),
        }
    }

    pub fn binding(&self) -> &KeyBinding {
        match self {
            Self::Identity(identity) => &identity.binding,
            Self::OwnToken(token) => &token.cnf,
            Self::Assertion(assertion) => &assertion.binding,
        }
    }

    pub fn expires_at(&self) -> Time {
        match self {
            Self::Identity(identity) => identity.expires_at,
            Self::OwnToken(token) => token.expires_at(),
            Self::Assertion(assertion) => assertion.expires_at,
        }
    }

    fn client_id(&self) -> &str {
        match self {
            Self::Identity(identity) => identity.client_id.as_deref().unwrap_or(&identity.agent_id),
            Self::OwnToken(token) => &token.client_id,
            Self::Assertion(assertion) => &assertion.agent_id,
        }
    }
}

impl VerifiedGrant {
    /// The credentials of the agents in the grant, starting with the holder's.
    pub fn agents(&self) -> impl Iterator<Item = &GrantCredential> {
        std::iter::once(&self.holder).chain(self.delegator.as_ref().and_then(Delegator::agent))
    }

    /// Every credential in the grant, including that of a person who delegates.
    pub fn credentials(&self) -> impl Iterator<Item = &GrantCredential> {
        std::iter::once(&self.holder).chain(
            self.delegator
                .as_ref()
                .map(|delegator| &delegator.credential),
        )
    }

    pub fn own_tokens(&self) -> impl Iterator<Item = &AccessToken> {
        self.agents().filter_map(GrantCredential::own_token)
    }
}

/// Checks that a `client_id` sent without a secret is the id of the credential's agent.
fn check_client_id(
    request: &TokenRequest<'_>,
    credential: GrantCredential,
) -> Result<GrantCredential, Error> {
    match request.client_id {
        Some(id) if request.client.is_none() && id != credential.agent_id().as_str() => {
            let hint = format!(
                "client_id must be '{}', which the credential names",
                printable(&credential.agent_id(), 200)
            );
            Err(Error::new(ErrorKind::Unauthenticated, hint))
        }
        _ => Ok(credential),
    }
}
