//! Our access token (RFC 9068) and its nested `attp` claim (attp-01 section 12.6).

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::authority::privileges::AttpClaim;
use crate::clock::Time;
use crate::error::Error;
use crate::identity::KeyBinding;
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::{Agent, not_enrolled};
use crate::model::agent_state::{AgentState, StopCounts};
use crate::model::replay::revocation_key;
use crate::txn::{Snapshot, Txn};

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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AccessToken {
    pub iss: String,
    /// In a delegated token this may be a person. The agent is [`AccessToken::agent_id`].
    pub sub: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sub_id: Option<SubjectId>,
    pub aud: Audiences,
    pub exp: i64,
    pub iat: i64,
    pub jti: String,
    pub client_id: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub scope: String,
    #[serde(default, skip_serializing_if = "KeyBinding::is_empty")]
    pub cnf: KeyBinding,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub act: Option<Actor>,
    pub attp: AttpClaim,
    pub attp_stops: StopCounts,
    /// The other agents of a delegation, latest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attp_delegators: Vec<(String, StopCounts)>,
    /// The `jti` of each of our tokens that this one descends from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attp_from: Vec<String>,
    /// Its ids are pseudonyms. Only the signed form has them: they are resolved on verification.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub attp_pseudonymous: bool,
}

/// A string when there is one, else an array.
#[derive(Clone, Debug)]
pub struct Audiences(pub Vec<String>);

impl AccessToken {
    /// What `load_agents` and `read_agents` read.
    pub fn keys(&self, principal: &PrincipalId) -> Vec<String> {
        let mut keys = AgentState::keys(principal, &self.agent_id());
        keys.extend(
            self.agents()
                .skip(1)
                .map(|(id, _)| Agent::key(&id).into_name()),
        );
        keys.extend(self.lineage().map(|jti| revocation_key(jti).into_name()));
        keys
    }

    /// The token's agents, in the order of [`agents`](Self::agents). It is an error if the token or
    /// one that it came from is revoked, or if any of them has been stopped since.
    pub fn load_agents(&self, txn: &mut Txn<'_>) -> Result<Vec<AgentState>, Error> {
        for jti in self.lineage() {
            check_unrevoked(txn.get(&revocation_key(jti))?)?;
        }
        self.running_agents(|id| AgentState::load(txn, id))
    }

    /// As [`load_agents`](Self::load_agents), outside a transaction.
    pub fn read_agents(
        &self,
        read: &Snapshot,
        principal: &PrincipalId,
    ) -> Result<Vec<AgentState>, Error> {
        for jti in self.lineage() {
            check_unrevoked(read.get(&revocation_key(jti))?)?;
        }
        self.running_agents(|id| AgentState::from_snapshot(read, principal, id))
    }

    fn running_agents(
        &self,
        mut load: impl FnMut(&AgentId) -> Result<Option<AgentState>, Error>,
    ) -> Result<Vec<AgentState>, Error> {
        let running = self.agents().map(|(id, counts)| {
            let live = load(&id)?.ok_or_else(not_enrolled)?;
            match live.check_minted_under(counts) {
                Err(stop) if id != self.agent_id() => {
                    Err(stop.about("an agent in the delegation chain"))
                }
                checked => checked.map(|()| live),
            }
        });
        running.collect()
    }

    /// The agent that holds the token.
    pub fn agent_id(&self) -> AgentId {
        AgentId::new(
            self.act
                .as_ref()
                .map_or(&self.sub, |actor| &actor.sub)
                .as_str(),
        )
    }

    /// Every agent that answers for the token, its holder first, with its counts at minting.
    pub fn agents(&self) -> impl Iterator<Item = (AgentId, StopCounts)> {
        let delegators = self
            .attp_delegators
            .iter()
            .map(|(id, counts)| (AgentId::new(id.as_str()), *counts));
        std::iter::once((self.agent_id(), self.attp_stops)).chain(delegators)
    }

    /// Its own `jti`, and those whose revocation ends it too.
    pub fn lineage(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.jti).chain(&self.attp_from)
    }

    pub fn scopes(&self) -> Vec<String> {
        self.scope.split_whitespace().map(str::to_owned).collect()
    }

    pub fn expires_at(&self) -> Time {
        Time::from_seconds(self.exp)
    }
}

impl Serialize for Audiences {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.as_slice() {
            [one] => one.serialize(serializer),
            many => many.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Audiences {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Written {
            One(String),
            Many(Vec<String>),
        }
        Ok(Self(match Written::deserialize(deserializer)? {
            Written::One(one) => vec![one],
            Written::Many(many) => many,
        }))
    }
}

fn check_unrevoked<T>(revocation: Option<T>) -> Result<(), Error> {
    revocation.map_or(Ok(()), |_| Err(Error::identity("the token was revoked")))
}
