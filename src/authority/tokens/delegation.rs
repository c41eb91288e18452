//! Delegation (RFC 8693 section 4): checks who may act for whom, and builds the `act` claim.

use std::sync::Arc;

use super::GrantVerifier;
use super::grants::GrantCredential;
use crate::authority::access_tokens::{ActorClaim, SubjectId};
use crate::authority::enrolment::check_owner;
use crate::authority::privileges::role_claim;
use crate::error::Error;
use crate::identity::{ActorNames, VerifiedIdentity, VerifiedSubject};
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::not_enrolled;
use crate::model::directory::AgentOwner;
use crate::text::printable;
use crate::trust::{RoleClaim, RoleMode};

const MAX_DELEGATION_DEPTH: usize = 5;

/// The subject of a delegation: the agent or person on whose behalf the actor acts.
pub(super) struct Delegator {
    pub credential: GrantCredential,
    /// False for a person, who is not enrolled and does not limit the trust level.
    is_agent: bool,
}

impl GrantVerifier {
    /// Verifies `subject_token`, and checks that `actor` may act for its subject.
    pub(super) async fn verify_delegation(
        &self,
        subject_token: &str,
        actor: &GrantCredential,
    ) -> Result<Delegator, Error> {
        let delegator = self
            .verify_delegation_subject(subject_token)
            .await
            .map_err(|error| error.with_hint_prefix("subject_token"))?;
        // Check the audiences first. Otherwise the errors below would reveal to two clients whether
        // their pseudonyms belong to the same agent.
        self.permitted_audiences([actor, &delegator.credential])?;
        if actor.own_token().is_some_and(|token| token.act.is_some()) {
            return Err(Error::invalid(
                "actor_token is itself delegated; send the actor's own token",
            ));
        }
        let previous_actors =
            std::iter::successors(delegator.previous_actor(), |actor| actor.act.as_deref());
        let chain: Vec<&str> = previous_actors
            .map(|actor| actor.sub.as_str())
            .chain([delegator.sub()])
            .collect();
        if chain.contains(&actor.agent_id().as_str()) {
            return Err(Error::invalid(
                "the actor is already in this delegation chain",
            ));
        }
        if chain.len() > MAX_DELEGATION_DEPTH {
            return Err(Error::invalid(format!(
                "the delegation would be deeper than the limit of {MAX_DELEGATION_DEPTH}"
            )));
        }
        self.check_may_act(&delegator, actor).await?;
        Ok(delegator)
    }

    async fn verify_delegation_subject(&self, token: &str) -> Result<Delegator, Error> {
        if let Some(own_token) = self.access_tokens.verify(token) {
            return Ok(Delegator {
                credential: GrantCredential::OwnToken(own_token?),
                is_agent: true,
            });
        }
        let VerifiedSubject {
            identity,
            may_be_agent,
        } = self.verifier.verify_subject(token).await?;
        let is_agent = may_be_agent && self.is_agent(&identity).await?;
        // Without this check, an agent's token that lacks a claim could be taken for a person's and
        // so bypass the agent's kill switch.
        if !is_agent
            && self
                .is_enrolled_by(&identity.source, &AgentId::new(identity.subject.as_str()))
                .await?
        {
            return Err(Error::invalid_identity(
                "its sub is the id of an agent, but the token is not that agent's",
            ));
        }
        Ok(Delegator {
            credential: GrantCredential::Identity(identity),
            is_agent,
        })
    }

    /// No claim marks a token as a person's, so a subject counts as a person unless it has a
    /// trust-level role, has a SPIFFE ID or is enrolled.
    async fn is_agent(&self, identity: &Arc<VerifiedIdentity>) -> Result<bool, Error> {
        let has_role = self.sources.get(&identity.source)?.roles != RoleMode::Ignore
            && matches!(role_claim(identity), RoleClaim::Present(Some(_)));
        Ok(has_role
            || identity.is_spiffe()
            || self
                .is_enrolled_by(&identity.source, &identity.agent_id)
                .await?)
    }

    /// Whether `source` has enrolled an agent with this id. An agent of another source with the
    /// same id is unrelated, and does not count.
    async fn is_enrolled_by(&self, source: &str, agent_id: &AgentId) -> Result<bool, Error> {
        let owner = self.directory.find(agent_id).await?;
        Ok(owner.is_some_and(|owner| owner.source == source))
    }

    /// Allows the actor if the subject token's `may_act` claim names it, or if a `delegates` rule
    /// of the subject's source matches it.
    async fn check_may_act(
        &self,
        subject: &Delegator,
        actor: &GrantCredential,
    ) -> Result<(), Error> {
        if let GrantCredential::Identity(identity) = &subject.credential
            && identity
                .may_act
                .allows(&self.actor_names(actor, &actor.agent_id(), identity))
        {
            return Ok(());
        }
        let refuse = |why: &str| {
            // The sender of one of our tokens may know the agent only by a pseudonym, so the error
            // must not reveal the real id.
            let who = match actor {
                GrantCredential::OwnToken(_) => "the agent of actor_token".into(),
                _ => format!("'{}'", printable(&actor.agent_id(), 200)),
            };
            let hint = format!("{who} may not act for this subject; {why}");
            Err(Error::invalid(hint))
        };
        let owner = self.subject_owner(subject).await?;
        let source = self.sources.get(&owner.source).ok();
        let rules = source.iter().flat_map(|source| &source.delegates);
        let rules: Vec<_> = rules
            .filter(|rule| rule.matches_id(&actor.agent_id()))
            .collect();
        if rules.is_empty() {
            return refuse(
                "name it in the subject token's may_act claim, or in `delegates` of the subject's source",
            );
        }
        let actor_principal = &self.expected_owner_of(actor).await?.principal;
        if rules
            .iter()
            .any(|rule| rule.matches_principal(actor_principal, &owner.principal))
        {
            return Ok(());
        }
        refuse(
            "it is an agent of another principal than `delegates` allows. A wildcard there names \
             agents of the subject's own principal, unless its entry has a `principal`",
        )
    }

    /// The subject's owner. A person is not enrolled, and is given the principal that an agent with
    /// the same token would have.
    async fn subject_owner(&self, subject: &Delegator) -> Result<Arc<AgentOwner>, Error> {
        match &subject.credential {
            GrantCredential::Identity(person) if !subject.is_agent => {
                let source = self.sources.get(&person.source)?;
                Ok(Arc::new(AgentOwner {
                    principal: (person.principal.as_deref())
                        .map_or_else(|| source.principal.clone(), PrincipalId::new),
                    source: source.id.clone(),
                }))
            }
            agent => self.expected_owner_of(agent).await,
        }
    }

    /// The agent's owner, or the owner that it would get on enrolment. This does not claim the id,
    /// because the request may still be refused.
    async fn expected_owner_of(&self, agent: &GrantCredential) -> Result<Arc<AgentOwner>, Error> {
        match (self.directory.find(&agent.agent_id()).await?, agent) {
            (Some(owner), GrantCredential::Identity(identity)) => {
                check_owner(identity, &owner).map(|()| owner)
            }
            (Some(owner), _) => Ok(owner),
            (None, GrantCredential::Identity(identity)) => self
                .enrolment
                .owner_for_new_agent(identity)
                .await
                .map(Arc::new),
            (None, _) => Err(not_enrolled()),
        }
    }

    /// The names by which a `may_act` claim can refer to the actor. An agent id is unique across
    /// sources. A `sub` or client id is unique only within its issuer, so it counts only if the
    /// actor and the subject have the same source.
    fn actor_names<'a>(
        &'a self,
        actor: &'a GrantCredential,
        actor_id: &'a AgentId,
        subject: &VerifiedIdentity,
    ) -> ActorNames<'a> {
        let mut names = ActorNames {
            subjects: vec![actor_id],
            client_id: None,
            issuers: vec![&self.issuer],
        };
        if let GrantCredential::Identity(actor) = actor {
            names.issuers.extend(actor.issuer.as_deref());
            if actor.source == subject.source {
                names.subjects.push(&actor.subject);
                names.client_id = actor.client_id.as_deref();
            }
        }
        names
    }
}

impl Delegator {
    /// The delegator's credential, unless the delegator is a person.
    pub fn agent(&self) -> Option<&GrantCredential> {
        self.is_agent.then_some(&self.credential)
    }

    /// The `sub` of the new token.
    pub fn sub(&self) -> &str {
        match &self.credential {
            GrantCredential::OwnToken(token) => &token.sub,
            GrantCredential::Assertion(assertion) => &assertion.agent_id,
            GrantCredential::Identity(identity) if self.is_agent => &identity.agent_id,
            GrantCredential::Identity(person) => &person.subject,
        }
    }

    /// The `sub_id` of the new token, if the subject is a person. Unlike an agent id, a person's
    /// `sub` is not unique across issuers.
    pub fn sub_id(&self) -> Option<SubjectId> {
        match &self.credential {
            GrantCredential::OwnToken(token) => token.sub_id.clone(),
            GrantCredential::Identity(person) if !self.is_agent => Some(SubjectId::IssSub {
                iss: person.issuer.clone()?,
                sub: person.subject.clone(),
            }),
            _ => None,
        }
    }

    /// The `act` of the new token.
    pub fn act(&self, actor_id: &str) -> ActorClaim {
        ActorClaim {
            sub: actor_id.to_owned(),
            act: self.previous_actor().cloned().map(Box::new),
        }
    }

    fn previous_actor(&self) -> Option<&ActorClaim> {
        self.credential.own_token()?.act.as_ref()
    }
}
