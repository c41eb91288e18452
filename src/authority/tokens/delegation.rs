//! Delegation (RFC 8693 section 4): who may act for whom, and the `act` claim that says so.

use std::sync::Arc;

use super::GrantVerifier;
use super::grants::GrantCredential;
use crate::authority::access_tokens::{Actor, SubjectId};
use crate::authority::enrolment::check_home;
use crate::authority::privileges::role_claim;
use crate::error::Error;
use crate::identity::{ActorNames, VerifiedIdentity, VerifiedSubject};
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::not_enrolled;
use crate::model::directory::AgentOwner;
use crate::text::printable;
use crate::trust::{RoleClaim, RoleMode};

const MAX_DEPTH: usize = 5;

/// The subject of a delegation, which has allowed it.
pub(super) struct Delegator {
    pub party: GrantCredential,
    /// A person is not enrolled, and sets no bound on trust.
    is_agent: bool,
}

impl GrantVerifier {
    pub(super) async fn verify_delegation(
        &self,
        subject_token: &str,
        actor: &GrantCredential,
    ) -> Result<Delegator, Error> {
        let delegator = self
            .verify_delegation_subject(subject_token)
            .await
            .map_err(|error| error.about("subject_token"))?;
        // First, or the refusals below would tell two clients whether their pseudonyms are one agent.
        self.permitted_audiences([actor, &delegator.party])?;
        if actor.own_token().is_some_and(|token| token.act.is_some()) {
            return Err(Error::invalid(
                "actor_token is itself delegated; send the actor's own token",
            ));
        }
        let earlier =
            std::iter::successors(delegator.earlier_actor(), |actor| actor.act.as_deref());
        let chain: Vec<&str> = earlier
            .map(|actor| actor.sub.as_str())
            .chain([delegator.sub()])
            .collect();
        if chain.contains(&actor.agent_id().as_str()) {
            return Err(Error::invalid(
                "the actor is already in this delegation chain",
            ));
        }
        if chain.len() > MAX_DEPTH {
            return Err(Error::invalid(format!(
                "the delegation would be deeper than the limit of {MAX_DEPTH}"
            )));
        }
        self.check_may_act(&delegator, actor).await?;
        Ok(delegator)
    }

    async fn verify_delegation_subject(&self, token: &str) -> Result<Delegator, Error> {
        if let Some(own) = self.access_tokens.verify(token) {
            return Ok(Delegator {
                party: GrantCredential::Token(own?),
                is_agent: true,
            });
        }
        let VerifiedSubject {
            identity,
            may_be_agent,
        } = self.verifier.verify_subject(token).await?;
        let is_agent = may_be_agent && self.is_agent(&identity).await?;
        // Otherwise an agent's token that lacks a claim could pass for a person's, and escape a kill.
        if !is_agent
            && self
                .has_enrolled(&identity.source, &AgentId::new(identity.subject.as_str()))
                .await?
        {
            return Err(Error::identity(
                "its sub is the id of an agent, but the token is not that agent's",
            ));
        }
        Ok(Delegator {
            party: GrantCredential::Identity(identity),
            is_agent,
        })
    }

    /// Nothing in a token says "person", so a subject is one unless something marks an agent.
    async fn is_agent(&self, identity: &Arc<VerifiedIdentity>) -> Result<bool, Error> {
        let has_role = self.sources.get(&identity.source)?.roles != RoleMode::Ignore
            && matches!(role_claim(identity), RoleClaim::Present(Some(_)));
        Ok(has_role
            || identity.is_spiffe()
            || self
                .has_enrolled(&identity.source, &identity.agent_id)
                .await?)
    }

    /// An agent of another source says nothing about this one's subjects, whatever its id.
    async fn has_enrolled(&self, source: &str, agent_id: &AgentId) -> Result<bool, Error> {
        let home = self.directory.find(agent_id).await?;
        Ok(home.is_some_and(|home| home.source == source))
    }

    async fn check_may_act(
        &self,
        subject: &Delegator,
        actor: &GrantCredential,
    ) -> Result<(), Error> {
        if let GrantCredential::Identity(identity) = &subject.party
            && identity
                .may_act
                .allows(&self.actor_names(actor, &actor.agent_id(), identity))
        {
            return Ok(());
        }
        let refuse = |why: &str| {
            // Whoever sent one of our tokens may know its agent only by a pseudonym.
            let who = match actor {
                GrantCredential::Token(_) => "the agent of actor_token".into(),
                _ => format!("'{}'", printable(&actor.agent_id(), 200)),
            };
            let hint = format!("{who} may not act for this subject; {why}");
            Err(Error::invalid(hint))
        };
        let home = self.subject_owner(subject).await?;
        let source = self.sources.get(&home.source).ok();
        let rules = source.iter().flat_map(|source| &source.delegates);
        let rules: Vec<_> = rules
            .filter(|it| it.matches_id(&actor.agent_id()))
            .collect();
        if rules.is_empty() {
            return refuse(
                "name it in the subject token's may_act claim, or in `delegates` of the subject's source",
            );
        }
        let of_actor = &self.expected_owner_of(actor).await?.principal;
        if rules
            .iter()
            .any(|rule| rule.matches_principal(of_actor, &home.principal))
        {
            return Ok(());
        }
        refuse(
            "it is an agent of another principal than `delegates` allows. A wildcard there names \
             agents of the subject's own principal, unless its entry has a `principal`",
        )
    }

    /// A person is not enrolled, and counts under the principal that an agent with that token would.
    async fn subject_owner(&self, subject: &Delegator) -> Result<Arc<AgentOwner>, Error> {
        match &subject.party {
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

    /// Where an agent is enrolled, or would be. It claims no id, since the request may yet be refused.
    async fn expected_owner_of(&self, agent: &GrantCredential) -> Result<Arc<AgentOwner>, Error> {
        match (self.directory.find(&agent.agent_id()).await?, agent) {
            (Some(home), GrantCredential::Identity(identity)) => {
                check_home(identity, &home).map(|()| home)
            }
            (Some(home), _) => Ok(home),
            (None, GrantCredential::Identity(identity)) => self
                .enrolment
                .owner_for_new_agent(identity)
                .await
                .map(Arc::new),
            (None, _) => Err(not_enrolled()),
        }
    }

    /// An agent id is unique here. A `sub` or a client id is so only within its issuer.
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
    pub fn agent(&self) -> Option<&GrantCredential> {
        self.is_agent.then_some(&self.party)
    }

    /// The `sub` of the new token.
    pub fn sub(&self) -> &str {
        match &self.party {
            GrantCredential::Token(token) => &token.sub,
            GrantCredential::Asserted(asserted) => &asserted.agent_id,
            GrantCredential::Identity(identity) if self.is_agent => &identity.agent_id,
            GrantCredential::Identity(person) => &person.subject,
        }
    }

    /// Whose `sub` that is, if it is a person's. Only agents' ids are unique across issuers.
    pub fn sub_id(&self) -> Option<SubjectId> {
        match &self.party {
            GrantCredential::Token(token) => token.sub_id.clone(),
            GrantCredential::Identity(person) if !self.is_agent => Some(SubjectId::IssSub {
                iss: person.issuer.clone()?,
                sub: person.subject.clone(),
            }),
            _ => None,
        }
    }

    /// The `act` of the new token.
    pub fn act(&self, actor_id: &str) -> Actor {
        Actor {
            sub: actor_id.to_owned(),
            act: self.earlier_actor().cloned().map(Box::new),
        }
    }

    fn earlier_actor(&self) -> Option<&Actor> {
        self.party.own_token()?.act.as_ref()
    }
}
