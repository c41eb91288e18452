//! Who is acting. What needs no state is checked before the queue, and the rest in the commit.

use std::sync::Arc;

use super::authenticated_agent::{AuthenticatedAgent, Nonce, VerifiedCredential};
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
use crate::model::agent_keys::{AgentKeys, key_hash, no_key};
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
            PresentedCredential::Token(text, shown) => {
                let (claimant, bound) = self
                    .authenticate_token(client, &text, shown.audience.as_ref())
                    .await?;
                Ok(AuthenticatedAgent {
                    nonce: self.check_possession(&text, &bound, shown)?,
                    ..claimant
                })
            }
            PresentedCredential::Supposed { agent_id, token } => {
                let claimant = match token {
                    Some(text) => {
                        let (claimant, _) = self.authenticate_token(client, &text, None).await?;
                        self.check_is_named(client, claimant, &agent_id)?
                    }
                    None => self.find_by_id(client, &agent_id).await?,
                };
                Ok(AuthenticatedAgent {
                    supposed: true,
                    ..claimant
                })
            }
        }
    }

    /// The agent of a token of any issuer, and the keys that it has yet to prove.
    pub async fn authenticate_token(
        &self,
        client: &Client,
        text: &str,
        audience: Option<&String>,
    ) -> Result<(AuthenticatedAgent, KeyBinding), Error> {
        let check_named = |named: &[String]| match audience.filter(|wanted| !named.contains(wanted))
        {
            Some(wanted) => Err(Error::identity(format!(
                "the token is not for the audience {}",
                printable(wanted, 200)
            ))),
            None => Ok(()),
        };
        if let Some(token) = self.access_tokens.verify(text).transpose()? {
            check_named(&token.aud.0)?;
            return self.authenticate_own_token(client, token).await;
        }
        let identity = self.verifier.verify_for_any_audience(text).await?;
        check_named(&identity.audiences)?;
        check_audience(client, &identity.audiences)?;
        let home = self.enrolment.enrolled_owner_of(&identity).await?;
        // With no `iat`, a token cannot show that it came after a stop.
        let proof = VerifiedCredential::Foreign {
            issued_at: identity.issued_at.unwrap_or_default(),
            scopes: identity.claimed_scopes.clone(),
        };
        let claimant = AuthenticatedAgent {
            cap: self.privileges.level_stated_by(&identity)?,
            ..AuthenticatedAgent::new(&home.principal, identity.agent_id.clone(), proof)
        };
        Ok((claimant, identity.binding.clone()))
    }

    pub(super) async fn authenticate_own_token(
        &self,
        client: &Client,
        token: Arc<AccessToken>,
    ) -> Result<(AuthenticatedAgent, KeyBinding), Error> {
        check_audience(client, &token.aud.0)?;
        let home = self.directory.find_enrolled(&token.agent_id()).await?;
        let claimant = AuthenticatedAgent {
            delegators: token
                .agents()
                .skip(1)
                .map(|(id, _)| id.to_owned())
                .collect(),
            cap: token.attp.trust_level,
            ..AuthenticatedAgent::new(
                &home.principal,
                token.agent_id().to_owned(),
                VerifiedCredential::Own(token.clone()),
            )
        };
        Ok((claimant, token.cnf.clone()))
    }

    /// An agent by its id alone, for questions that allow nothing.
    pub(super) async fn find_by_id(
        &self,
        client: &Client,
        id: &str,
    ) -> Result<AuthenticatedAgent, Error> {
        let agent_id = self.pseudonyms.real_id_for(client, id);
        let home = self.directory.find_enrolled(&agent_id).await?;
        Ok(AuthenticatedAgent::new(
            &home.principal,
            agent_id,
            VerifiedCredential::Named,
        ))
    }

    /// Passes on the holder of a token, if it is the agent that `client` calls `id`.
    pub(super) fn check_is_named(
        &self,
        client: &Client,
        holder: AuthenticatedAgent,
        id: &str,
    ) -> Result<AuthenticatedAgent, Error> {
        // Our token hides the real id from a pseudonymous client, which must not find it by guessing.
        let is_named = match holder.proof {
            VerifiedCredential::Own(_) if client.pseudonymous => {
                self.pseudonyms.id_shown_to(client, &holder.agent_id)? == id
            }
            _ => self.pseudonyms.real_id_for(client, id) == holder.agent_id,
        };
        if is_named {
            Ok(holder)
        } else {
            Err(Error::identity("the token is another agent's"))
        }
    }

    /// A DPoP proof names its token, and so its principal, in whose commit it is used up.
    fn check_possession(
        &self,
        token: &str,
        bound: &KeyBinding,
        shown: ProofOfPossession,
    ) -> Result<Option<Nonce>, Error> {
        let proof = shown.dpop.filter(|_| bound.dpop_key.is_some()).map(|dpop| {
            let target = DpopTarget {
                method: &dpop.method,
                url: &dpop.url,
                access_token: Some(token),
            };
            DpopProof::verify(&dpop.proof, &target, self.clock.now())
        });
        let proof = proof.transpose()?;
        bound.check_possession(&KeyBinding {
            certificate: shown.certificate_thumbprint,
            dpop_key: proof
                .as_ref()
                .map(|proof| proof.key_thumbprint.clone())
                .or(shown.dpop_thumbprint),
        })?;
        Ok(proof.map(|proof| Nonce {
            text: format!("dpop\n{}", base64url(proof.id)),
            from: Time::default(),
            until: proof.usable_until,
            verified_by: None,
        }))
    }

    async fn authenticate_signed_request(
        self: &Arc<Self>,
        client: &Client,
        request: SignedRequest,
    ) -> Result<AuthenticatedAgent, Error> {
        request.check()?;
        let agent_id = self.pseudonyms.real_id_for(client, &request.agent_id);
        let (principal, proof) = if request.certificates.is_empty() {
            let home = self.directory.find_enrolled(&agent_id).await?;
            let keys = self
                .transactions
                .get(&home.principal, &AgentKeys::key(&agent_id))
                .await?;
            let usable = keys.ok_or_else(no_key)?.usable(self.clock.now())?;
            let key = usable.into_iter().find(|key| request.is_signed_by(key));
            let key = key.ok_or_else(|| request.wrong_signature("the agent's registered key"))?;
            (
                home.principal.clone(),
                VerifiedCredential::Signed {
                    key_hash: key_hash(key.spki()),
                    issued_at: request.timestamp,
                },
            )
        } else {
            (
                Box::pin(self.authenticate_certificate_signer(&request, &agent_id)).await?,
                VerifiedCredential::Certified {
                    issued_at: request.timestamp,
                },
            )
        };
        let window_ms = i64::from(self.policy.signature_window_seconds) * SECOND_MS;
        let latest = request.timestamp.plus_ms(window_ms);
        let nonce = Nonce {
            text: request.nonce,
            from: request.timestamp.plus_ms(-window_ms),
            until: request
                .expires
                .map_or(latest, |expires| expires.min(latest)),
            verified_by: request.verified.then(|| client.id.clone()),
        };
        Ok(AuthenticatedAgent {
            nonce: Some(nonce),
            ..AuthenticatedAgent::new(&principal, agent_id, proof)
        })
    }

    /// Checks a signature by the key of a certificate (attp-01 section 12.7), and gives the principal.
    /// Like a first exchange, a first request enrols the agent.
    async fn authenticate_certificate_signer(
        self: &Arc<Self>,
        request: &SignedRequest,
        agent_id: &AgentId,
    ) -> Result<PrincipalId, Error> {
        let unreadable = || Error::identity("a certificate is not base64 DER");
        let ders = request
            .certificates
            .iter()
            .map(|text| from_any_base64(text).map(Into::into));
        let chain =
            CertificateChain::new(ders.collect::<Option<Vec<_>>>().ok_or_else(unreadable)?)?
                .ok_or_else(unreadable)?;
        let identity = self.verifier.verify_certificate(&chain).await?;
        if identity.agent_id != *agent_id {
            return Err(Error::identity("the certificate is another agent's"));
        }
        if !request.is_signed_by(&chain.public_key()?) {
            return Err(
                request.wrong_signature("the certificate's key, which must be P-256 or Ed25519")
            );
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
                let live = service.enrolment.load_or_enrol(txn, &identity)?;
                service
                    .enrolment
                    .sync_roles_and_count_token(txn, &identity, live)
                    .map(drop)
            });
            enrolled.await?;
        }
        Ok(principal)
    }
}
