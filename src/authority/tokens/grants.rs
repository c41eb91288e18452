//! A request for a token, and who its credentials show to be behind it.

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
    pub grant: Grant<'a>,
    /// Present only if it has authenticated with its secret.
    pub client: Option<&'a Client>,
    /// What the caller calls itself.
    pub client_id: Option<&'a str>,
    pub assertion: Option<ClientAssertion<'a>>,
    /// The caller has proved its key; nothing else about it is checked.
    pub certificate: Option<CertificateChain>,
    /// A proof, and the public URL of the token endpoint.
    pub dpop: Option<(&'a str, String)>,
    /// Empty to take the default.
    pub audiences: Vec<String>,
    /// `None` for all that the agent may have.
    pub scopes: Option<Vec<String>>,
    pub address: Option<IpAddr>,
}

pub enum Grant<'a> {
    Exchange {
        subject_token: &'a str,
        actor_token: Option<&'a str>,
    },
    /// The agent is the client, proved by the assertion or else the certificate.
    ClientCredentials,
}

pub enum ClientAssertion<'a> {
    Spiffe(&'a str),
    /// RFC 7523, signed with a key of a registered agent.
    AgentKey(&'a str),
}

/// A verified credential of an agent. The store has not been asked about it yet.
pub(super) enum GrantCredential {
    Identity(Arc<VerifiedIdentity>),
    /// One of our own tokens, which can only be exchanged for the same or less.
    Token(Arc<AccessToken>),
    /// An agent that signed with its registered key.
    Asserted(Arc<VerifiedAssertion>),
}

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
        let asserted = match &request.assertion {
            Some(assertion) => Some(self.verify_client_assertion(assertion, request).await?),
            None => None,
        };
        let client_id = request.client.map(|client| client.id.clone());
        let client_id = client_id.or_else(|| Some(asserted.as_ref()?.agent_id().to_string()));
        let (holder, delegator) = match (&request.grant, asserted) {
            (
                Grant::Exchange {
                    subject_token,
                    actor_token: None,
                },
                _,
            ) => (self.verify_grant_token(subject_token).await?, None),
            (
                Grant::Exchange {
                    subject_token,
                    actor_token: Some(actor_token),
                },
                _,
            ) => {
                let actor = self
                    .verify_grant_token(actor_token)
                    .await
                    .map_err(|error| error.about("actor_token"))?;
                let delegator = Box::pin(self.verify_delegation(subject_token, &actor)).await?;
                (actor, Some(delegator))
            }
            (Grant::ClientCredentials, Some(asserted)) => (asserted, None),
            (Grant::ClientCredentials, None) => (
                Box::pin(self.verify_client_certificate(request)).await?,
                None,
            ),
        };
        let client_id = client_id.unwrap_or_else(|| {
            // Another issuer's word must not read as if one of our clients had authenticated.
            let named = holder.client_id();
            let ours = self.callers.clients().any(|client| client.id == named);
            if ours && holder.own_token().is_none() {
                holder.agent_id().to_string()
            } else {
                named.to_owned()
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
            Some(own) => own.map(GrantCredential::Token),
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
        let party = match assertion {
            ClientAssertion::Spiffe(svid) => {
                let identity = self.verifier.verify_spiffe_assertion(svid, &self.issuer);
                GrantCredential::Identity(identity.await.map_err(Error::of_client)?)
            }
            ClientAssertion::AgentKey(text) => {
                let asserted = Box::pin(self.verify_agent_assertion(text)).await;
                let asserted = Arc::new(asserted.map_err(Error::of_client)?);
                // In an exchange it only names the client, so the token's commit does not use it up.
                if let Grant::Exchange { .. } = request.grant {
                    let once = asserted.clone();
                    let use_up = move |txn: &mut Txn<'_>| once.use_up(txn).map(drop);
                    self.transactions
                        .transact(&asserted.principal, asserted.keys(), use_up)
                        .await?;
                }
                GrantCredential::Asserted(asserted)
            }
        };
        check_client_id(request, party)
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
            .map_err(Error::of_client)?;
        check_client_id(request, GrantCredential::Identity(Arc::new(identity)))
    }
}

impl GrantCredential {
    pub fn agent_id(&self) -> AgentId {
        match self {
            Self::Identity(identity) => identity.agent_id.clone(),
            Self::Token(token) => token.agent_id(),
            Self::Asserted(asserted) => asserted.agent_id.clone(),
        }
    }

    pub fn own_token(&self) -> Option<&AccessToken> {
        match self {
            Self::Identity(_) | Self::Asserted(_) => None,
            Self::Token(token) => Some(token),
        }
    }

    pub fn binding(&self) -> &KeyBinding {
        match self {
            Self::Identity(identity) => &identity.binding,
            Self::Token(token) => &token.cnf,
            Self::Asserted(asserted) => &asserted.binding,
        }
    }

    pub fn expires_at(&self) -> Time {
        match self {
            Self::Identity(identity) => identity.expires_at,
            Self::Token(token) => token.expires_at(),
            Self::Asserted(asserted) => asserted.expires_at,
        }
    }

    fn client_id(&self) -> &str {
        match self {
            Self::Identity(identity) => identity.client_id.as_deref().unwrap_or(&identity.agent_id),
            Self::Token(token) => &token.client_id,
            Self::Asserted(asserted) => &asserted.agent_id,
        }
    }
}

impl VerifiedGrant {
    /// The holder first.
    pub fn agents(&self) -> impl Iterator<Item = &GrantCredential> {
        std::iter::once(&self.holder).chain(self.delegator.as_ref().and_then(Delegator::agent))
    }

    /// Every credential, a person's too.
    pub fn credentials(&self) -> impl Iterator<Item = &GrantCredential> {
        std::iter::once(&self.holder)
            .chain(self.delegator.as_ref().map(|delegator| &delegator.party))
    }

    pub fn own_tokens(&self) -> impl Iterator<Item = &AccessToken> {
        self.agents().filter_map(GrantCredential::own_token)
    }
}

fn check_client_id(
    request: &TokenRequest<'_>,
    party: GrantCredential,
) -> Result<GrantCredential, Error> {
    match request.client_id {
        Some(id) if request.client.is_none() && id != party.agent_id().as_str() => {
            let hint = format!(
                "client_id must be '{}', which the credential names",
                printable(&party.agent_id(), 200)
            );
            Err(Error::new(ErrorKind::Unauthenticated, hint))
        }
        _ => Ok(party),
    }
}
