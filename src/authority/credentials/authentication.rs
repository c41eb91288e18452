//! Identifies the agent behind a presented credential.
//!
//! Signatures and audiences are checked here, before the request joins its principal's queue.
//! Revocation, stops and replay are checked in the transaction, by [`AuthenticatedAgent`].

use std::sync::Arc;

use super::authenticated_agent::{AuthenticatedAgent, RequestNonce, VerifiedCredential};
use super::signed_request::SignedRequest;
use super::{AgentAuthenticator, PresentedCredential, ProofOfPossession};
use crate::authority::access_tokens::AccessToken;
use crate::authority::callers::{Client, check_audience};
use crate::clock::{SECOND_MS, Time};
use crate::crypto::{base64url, from_any_base64};
use crate::error::Error;
use crate::identity::{CertificateChain, DpopProof, DpopTarget, KeyBinding};
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::Agent;
use crate::model::agent_keys::{AgentKeys, key_hash, no_registered_key};
use crate::model::agent_state::AgentState;
use crate::text::printable;

impl AgentAuthenticator {
    pub async fn authenticate(
        self: &Arc<Self>,
        client: &Client,
        credential: PresentedCredential,
    ) -> Result<AuthenticatedAgent, Error> {
        match credential {
            PresentedCredential::Signed(request) => {
                self.authenticate_signed_request(client, request).await
            }
            PresentedCredential::Token(text, possession) => {
                let (authenticated, binding) = self
                    .authenticate_token(client, &text, possession.audience.as_ref())
                    .await?;
                Ok(AuthenticatedAgent {
                    nonce: self.check_possession(&text, &binding, possession)?,
                    ..authenticated
                })
            }
            PresentedCredential::DryRun { agent_id, token } => {
                let authenticated = match token {
                    Some(text) => {
                        let (authenticated, _) =
                            self.authenticate_token(client, &text, None).await?;
                        self.check_holder_id(client, authenticated, &agent_id)?
                    }
                    None => self.find_by_id(client, &agent_id).await?,
                };
                Ok(AuthenticatedAgent {
                    dry_run: true,
                    ..authenticated
                })
            }
        }
    }

    /// Verifies a token of any issuer. Returns its agent and its key binding, for which the caller
    /// must still check proof of possession.
    pub async fn authenticate_token(
        &self,
        client: &Client,
        text: &str,
        audience: Option<&String>,
    ) -> Result<(AuthenticatedAgent, KeyBinding), Error> {
        let check_required_audience =
            |audiences: &[String]| match audience.filter(|wanted| !audiences.contains(wanted)) {
                Some(wanted) => Err(Error::invalid_identity(format!(
                    "the token is not for the audience {}",
                    printable(wanted, 200)
                ))),
                None => Ok(()),
            };
        if let Some(token) = self.access_tokens.verify(text).transpose()? {
            check_required_audience(&token.aud.0)?;
            return self.authenticate_own_token(client, token).await;
        }
        let identity = self.verifier.verify_for_any_audience(text).await?;
        check_required_audience(&identity.audiences)?;
        check_audience(client, &identity.audiences)?;
        let owner = self.enrolment.enrolled_owner_of(&identity).await?;
        // A token without `iat` is treated as issued before any stop.
        let credential = VerifiedCredential::ForeignToken {
            issued_at: identity.issued_at.unwrap_or_default(),
            scopes: identity.claimed_scopes.clone(),
        };
        let authenticated = AuthenticatedAgent {
            level_cap: self.privileges.foreign_token_level_cap(&identity)?,
            ..AuthenticatedAgent::new(&owner.principal, identity.agent_id.clone(), credential)
        };
        Ok((authenticated, identity.binding.clone()))
    }

    pub(super) async fn authenticate_own_token(
        &self,
        client: &Client,
        token: Arc<AccessToken>,
    ) -> Result<(AuthenticatedAgent, KeyBinding), Error> {
        check_audience(client, &token.aud.0)?;
        let owner = self.directory.find_enrolled(&token.agent_id()).await?;
        let authenticated = AuthenticatedAgent {
            delegators: token
                .agents()
                .skip(1)
                .map(|(id, _)| id.to_owned())
                .collect(),
            level_cap: token.attp.trust_level,
            ..AuthenticatedAgent::new(
                &owner.principal,
                token.agent_id().to_owned(),
                VerifiedCredential::OwnToken(token.clone()),
            )
        };
        Ok((authenticated, token.cnf.clone()))
    }

    /// Looks up an agent by id, without a credential. Use it only for queries that authorize
    /// nothing.
    pub(super) async fn find_by_id(
        &self,
        client: &Client,
        id: &str,
    ) -> Result<AuthenticatedAgent, Error> {
        let agent_id = self.pseudonyms.real_id_for(client, id);
        let owner = self.directory.find_enrolled(&agent_id).await?;
        Ok(AuthenticatedAgent::new(
            &owner.principal,
            agent_id,
            VerifiedCredential::IdOnly,
        ))
    }

    /// Returns `holder` if it is the agent that `client` knows as `id`.
    pub(super) fn check_holder_id(
        &self,
        client: &Client,
        holder: AuthenticatedAgent,
        id: &str,
    ) -> Result<AuthenticatedAgent, Error> {
        // Our token hides the real id from a pseudonymous client, so accept only the pseudonym.
        // Otherwise the client could confirm a guess at the real id.
        let id_matches = match holder.credential {
            VerifiedCredential::OwnToken(_) if client.pseudonymous => {
                self.pseudonyms.id_shown_to(client, &holder.agent_id)? == id
            }
            _ => self.pseudonyms.real_id_for(client, id) == holder.agent_id,
        };
        if id_matches {
            Ok(holder)
        } else {
            Err(Error::invalid_identity("the token is another agent's"))
        }
    }

    /// Checks proof of possession for a key-bound token, and returns any DPoP proof as a nonce. The
    /// proof is tied to the token and so to its principal, whose transaction consumes it.
    fn check_possession(
        &self,
        token: &str,
        binding: &KeyBinding,
        possession: ProofOfPossession,
    ) -> Result<Option<RequestNonce>, Error> {
        let proof = possession
            .dpop
            .filter(|_| binding.dpop_key.is_some())
            .map(|dpop| {
                let target = DpopTarget {
                    method: &dpop.method,
                    url: &dpop.url,
                    access_token: Some(token),
                };
                DpopProof::verify(&dpop.proof, &target, self.clock.now())
            });
        let proof = proof.transpose()?;
        binding.check_possession(&KeyBinding {
            certificate: possession.certificate_thumbprint,
            dpop_key: proof
                .as_ref()
                .map(|proof| proof.key_thumbprint.clone())
                .or(possession.dpop_thumbprint),
        })?;
        Ok(proof.map(|proof| RequestNonce {
            value: format!("dpop\n{}", base64url(proof.id)),
            valid_from: Time::default(),
            valid_until: proof.usable_until,
            verified_by: None,
        }))
    }

    async fn authenticate_signed_request(
        self: &Arc<Self>,
        client: &Client,
        request: SignedRequest,
    ) -> Result<AuthenticatedAgent, Error> {
        request.validate()?;
        let agent_id = self.pseudonyms.real_id_for(client, &request.agent_id);
        let (principal, credential) = if request.certificates.is_empty() {
            let owner = self.directory.find_enrolled(&agent_id).await?;
            let keys = self
                .transactions
                .get(&owner.principal, &AgentKeys::key(&agent_id))
                .await?;
            let usable = keys
                .ok_or_else(no_registered_key)?
                .usable_keys(self.clock.now())?;
            let key = usable.into_iter().find(|key| request.is_signed_by(key));
            let key =
                key.ok_or_else(|| request.wrong_signature_error("the agent's registered key"))?;
            (
                owner.principal.clone(),
                VerifiedCredential::KeySignature {
                    key_hash: key_hash(key.spki()),
                    issued_at: request.timestamp,
                },
            )
        } else {
            (
                Box::pin(self.authenticate_certificate_signer(&request, &agent_id)).await?,
                VerifiedCredential::CertificateSignature {
                    issued_at: request.timestamp,
                },
            )
        };
        let window_ms = i64::from(self.policy.signature_window_seconds) * SECOND_MS;
        let latest = request.timestamp.plus_ms(window_ms);
        let nonce = RequestNonce {
            value: request.nonce,
            valid_from: request.timestamp.plus_ms(-window_ms),
            valid_until: request
                .expires
                .map_or(latest, |expires| expires.min(latest)),
            verified_by: request.already_verified.then(|| client.id.clone()),
        };
        Ok(AuthenticatedAgent {
            nonce: Some(nonce),
            ..AuthenticatedAgent::new(&principal, agent_id, credential)
        })
    }

    /// Verifies a request signed with a certificate's key (attp-01 section 12.7), and returns the
    /// agent's principal. The first such request enrols the agent, as a first token exchange does.
    async fn authenticate_certificate_signer(
        self: &Arc<Self>,
        request: &SignedRequest,
        agent_id: &AgentId,
    ) -> Result<PrincipalId, Error> {
        let malformed = || Error::invalid_identity("a certificate is not base64 DER");
        let ders = request
            .certificates
            .iter()
            .map(|text| from_any_base64(text).map(Into::into));
        let chain = CertificateChain::new(ders.collect::<Option<Vec<_>>>().ok_or_else(malformed)?)?
            .ok_or_else(malformed)?;
        let identity = self.verifier.verify_certificate(&chain).await?;
        if identity.agent_id != *agent_id {
            return Err(Error::invalid_identity(
                "the certificate is another agent's",
            ));
        }
        if !request.is_signed_by(&chain.public_key()?) {
            return Err(request
                .wrong_signature_error("the certificate's key, which must be P-256 or Ed25519"));
        }
        let principal = self
            .enrolment
            .find_or_claim_owner(&identity)
            .await?
            .principal
            .clone();
        if self
            .transactions
            .get(&principal, &Agent::key(&identity.agent_id))
            .await?
            .is_none()
        {
            let (service, keys) = (
                self.clone(),
                AgentState::keys(&principal, &identity.agent_id),
            );
            let enrolled = self.transactions.transact(&principal, keys, move |txn| {
                let state = service.enrolment.load_or_enrol(txn, &identity)?;
                service
                    .enrolment
                    .sync_roles_and_count_token(txn, &identity, state)
                    .map(drop)
            });
            enrolled.await?;
        }
        Ok(principal)
    }
}
