//! The claims of our access tokens (RFC 9068), which include the nested `attp` claim (attp-01
//! section 12.6).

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

/// The claims of an access token that this authority issued.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AccessToken {
    pub iss: String,
    /// In a delegated token this may be a person. Use [`AccessToken::agent_id`] for the agent.
    pub sub: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sub_id: Option<SubjectId>,
    pub aud: AudienceClaim,
    pub exp: i64,
    pub iat: i64,
    pub jti: String,
    pub client_id: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub scope: String,
    #[serde(default, skip_serializing_if = "KeyBinding::is_empty")]
    pub cnf: KeyBinding,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub act: Option<ActorClaim>,
    pub attp: AttpClaim,
    /// The holder's stop counts when the token was issued. Any later stop invalidates the token.
    pub attp_stops: StopCounts,
    /// The other agents in the delegation chain with their stop counts, most recent first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attp_delegators: Vec<(String, StopCounts)>,
    /// The `jti` of each of our tokens that this one was exchanged from, directly or indirectly.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attp_from: Vec<String>,
    /// Whether the ids in this token are pseudonyms. Verification resolves them to real ids and
    /// clears this flag.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub attp_pseudonymous: bool,
}

/// The `act` claim (RFC 8693 section 4.1). The outermost actor holds the token, and the nested ones
/// are earlier actors in the delegation chain.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ActorClaim {
    pub sub: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub act: Option<Box<ActorClaim>>,
}

/// The `sub_id` claim: a subject together with its issuer (RFC 9493 section 3.2.3).
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "format", rename_all = "snake_case")]
pub enum SubjectId {
    IssSub { iss: String, sub: String },
}

/// The `aud` claim. It serializes as a string if there is one audience, and otherwise as an array.
#[derive(Clone, Debug)]
pub struct AudienceClaim(pub Vec<String>);

impl AccessToken {
    /// The store keys that `load_agents` and `agents_from_snapshot` read.
    pub fn store_keys(&self, principal: &PrincipalId) -> Vec<String> {
        let mut keys = AgentState::keys(principal, &self.agent_id());
        keys.extend(
            self.agents()
                .skip(1)
                .map(|(id, _)| Agent::key(&id).into_name()),
        );
        keys.extend(
            self.jti_and_ancestors()
                .map(|jti| revocation_key(jti).into_name()),
        );
        keys
    }

    /// Loads the state of the token's agents, in the order of [`agents`](Self::agents).
    ///
    /// Fails if the token or one of its ancestors is revoked, or if any of the agents is stopped or
    /// has been stopped since the token was issued.
    pub fn load_agents(&self, txn: &mut Txn<'_>) -> Result<Vec<AgentState>, Error> {
        for jti in self.jti_and_ancestors() {
            check_not_revoked(txn.get(&revocation_key(jti))?)?;
        }
        self.load_running_agents(|id| AgentState::load(txn, id))
    }

    /// Like [`load_agents`](Self::load_agents), but reads from a snapshot instead of a transaction.
    pub fn agents_from_snapshot(
        &self,
        snapshot: &Snapshot,
        principal: &PrincipalId,
    ) -> Result<Vec<AgentState>, Error> {
        for jti in self.jti_and_ancestors() {
            check_not_revoked(snapshot.get(&revocation_key(jti))?)?;
        }
        self.load_running_agents(|id| AgentState::from_snapshot(snapshot, principal, id))
    }

    fn load_running_agents(
        &self,
        mut load: impl FnMut(&AgentId) -> Result<Option<AgentState>, Error>,
    ) -> Result<Vec<AgentState>, Error> {
        let running = self.agents().map(|(id, counts)| {
            let state = load(&id)?.ok_or_else(not_enrolled)?;
            match state.check_stop_counts(counts) {
                Err(stop) if id != self.agent_id() => {
                    Err(stop.with_hint_prefix("an agent in the delegation chain"))
                }
                checked => checked.map(|()| state),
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

    /// The holder and then its delegators, each with its stop counts when the token was issued.
    pub fn agents(&self) -> impl Iterator<Item = (AgentId, StopCounts)> {
        let delegators = self
            .attp_delegators
            .iter()
            .map(|(id, counts)| (AgentId::new(id.as_str()), *counts));
        std::iter::once((self.agent_id(), self.attp_stops)).chain(delegators)
    }

    /// The `jti` of this token and of each ancestor. Revoking any of them invalidates this token.
    pub fn jti_and_ancestors(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.jti).chain(&self.attp_from)
    }

    pub fn scopes(&self) -> Vec<String> {
        self.scope.split_whitespace().map(str::to_owned).collect()
    }

    pub fn expires_at(&self) -> Time {
        Time::from_seconds(self.exp)
    }
}

impl Serialize for AudienceClaim {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.as_slice() {
            [one] => one.serialize(serializer),
            many => many.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for AudienceClaim {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum OneOrMany {
            One(String),
            Many(Vec<String>),
        }
        Ok(Self(match OneOrMany::deserialize(deserializer)? {
            OneOrMany::One(one) => vec![one],
            OneOrMany::Many(many) => many,
        }))
    }
}

fn check_not_revoked<T>(revocation: Option<T>) -> Result<(), Error> {
    revocation.map_or(Ok(()), |_| {
        Err(Error::invalid_identity("the token was revoked"))
    })
}
