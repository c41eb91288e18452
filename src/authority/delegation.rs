//! Delegation (RFC 8693 section 4): who may act for whom, and the `act` claim that says so.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::enrol::role_claim;
use super::grants::Party;
use super::{Authority, Error};
use crate::identity::{ActorNames, Subject, VerifiedIdentity};
use crate::scope;
use crate::text::printable;
use crate::trust::{RoleClaim, RoleMode};

const MAX_DEPTH: usize = 5;

/// The `act` claim. The outermost actor holds the token; those within came before it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Actor {
    pub sub: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub act: Option<Box<Actor>>,
}

/// RFC 9493 section 3.2.3.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "format", rename_all = "snake_case")]
pub enum SubjectId {
    IssSub { iss: String, sub: String },
}

/// The subject of a delegation, which has allowed it.
pub(super) struct Delegator {
    pub party: Party,
    /// A person is not enrolled, and sets no bound on trust.
    is_agent: bool,
}

impl Authority {
    pub(super) async fn delegator(
        &self,
        subject_token: &str,
        actor: &Party,
    ) -> Result<Delegator, Error> {
        let delegator = self
            .subject(subject_token)
            .await
            .map_err(|error| error.about("subject_token"))?;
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
        if chain.contains(&actor.agent_id()) {
            return Err(Error::invalid(
                "the actor is already in this delegation chain",
            ));
        }
        if chain.len() > MAX_DEPTH {
            return Err(Error::invalid(format!(
                "the delegation would be deeper than the limit of {MAX_DEPTH}"
            )));
        }
        if !self.may_delegate(&delegator.party, actor).await? {
            return Err(Error::invalid(format!(
                "'{}' may not act for this subject; name it in the subject token's may_act claim, \
                 or in `delegates` of the subject's source",
                printable(actor.agent_id(), 200)
            )));
        }
        Ok(delegator)
    }

    async fn subject(&self, token: &str) -> Result<Delegator, Error> {
        if let Some(own) = self.own_token(token) {
            return Ok(Delegator {
                party: Party::Token(own?),
                is_agent: true,
            });
        }
        let Subject {
            identity,
            may_be_agent,
        } = self.verifier.verify_subject(token).await?;
        let is_agent = may_be_agent && self.is_agent(&identity).await?;
        // Otherwise one issuer's person could pass for an agent, and escape its kill switch.
        if !is_agent && self.directory.find(&identity.subject).await?.is_some() {
            return Err(Error::identity(
                "its sub is the id of an agent, but the token is not that agent's",
            ));
        }
        Ok(Delegator {
            party: Party::Identity(identity),
            is_agent,
        })
    }

    /// Nothing in a token says "person", so a subject is one unless something marks an agent.
    async fn is_agent(&self, identity: &Arc<VerifiedIdentity>) -> Result<bool, Error> {
        let has_role = self.source(&identity.source)?.roles != RoleMode::Ignore
            && matches!(role_claim(identity), RoleClaim::Present(Some(_)));
        Ok(has_role
            || identity.is_spiffe()
            || self.directory.find(&identity.agent_id).await?.is_some())
    }

    async fn may_delegate(&self, subject: &Party, actor: &Party) -> Result<bool, Error> {
        let source = match subject {
            Party::Identity(identity) if identity.may_act.allows(&self.names(actor, identity)) => {
                return Ok(true);
            }
            Party::Identity(identity) => self.source(&identity.source).ok(),
            Party::Asserted(_) => None,
            Party::Token(token) => {
                let home = self.directory.find(token.agent_id()).await?;
                home.and_then(|home| self.source(&home.source).ok())
            }
        };
        Ok(source.is_some_and(|source| scope::covers(&source.delegates, actor.agent_id())))
    }

    /// An agent id is unique here. A `sub` or a client id is so only within its issuer.
    fn names<'a>(&'a self, actor: &'a Party, subject: &VerifiedIdentity) -> ActorNames<'a> {
        let mut names = ActorNames {
            subjects: vec![actor.agent_id()],
            client_id: None,
            issuers: vec![&self.settings.issuer],
        };
        if let Party::Identity(actor) = actor {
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
    pub fn agent(&self) -> Option<&Party> {
        self.is_agent.then_some(&self.party)
    }

    /// The `sub` of the new token.
    pub fn sub(&self) -> &str {
        match &self.party {
            Party::Token(token) => &token.sub,
            Party::Asserted(asserted) => &asserted.agent_id,
            Party::Identity(identity) if self.is_agent => &identity.agent_id,
            Party::Identity(person) => &person.subject,
        }
    }

    /// Whose `sub` that is, if it is a person's. Only agents' ids are unique across issuers.
    pub fn sub_id(&self) -> Option<SubjectId> {
        match &self.party {
            Party::Token(token) => token.sub_id.clone(),
            Party::Identity(person) if !self.is_agent => Some(SubjectId::IssSub {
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
