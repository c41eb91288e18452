//! Registering an agent, and its owner's changes to its keys and standing (attp-01 sections 3 and 13).

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{AgentView, SOURCE, country};
use crate::authority::agent_keys::{AgentKeys, key_hash};
use crate::authority::directory::{Home, unknown_principal};
use crate::authority::enrol::{audit_changes, enrol};
use crate::authority::ledger::Key;
use crate::authority::records::{Agent, Principal, Stop, StopKind};
use crate::authority::stops::stop_agent;
use crate::authority::{Authority, Error, Kind, Manager, StopStatus, check_scopes};
use crate::clock::{HOUR_MS, Time};
use crate::crypto::{self, KeyType, PublicKey, Signer, SoftwareKey};
use crate::identity::check_agent_id;
use crate::trust::{Level, scope};

const MAX_NAME_CHARS: usize = 200;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct NewAgent {
    /// A principal may leave out its own.
    principal_id: Option<String>,
    /// Made up when absent.
    agent_id: Option<String>,
    name: Option<String>,
    /// PEM text or a JWK: P-256 or Ed25519. With neither this nor `jwksUri`, a key is generated.
    public_key: Option<Value>,
    /// Where the agent publishes its own keys.
    jwks_uri: Option<String>,
    key_type: Option<Curve>,
    /// The actions that it may take; a trailing `*` matches any ending.
    #[serde(default)]
    scope: Vec<String>,
    /// Only an operator may give one.
    #[schema(value_type = Option<u8>, maximum = 4)]
    level: Option<Level>,
    jurisdiction: Option<String>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct KeyChange {
    /// PEM text or a JWK: P-256 or Ed25519. With neither this nor `jwksUri`, a key is generated.
    public_key: Option<Value>,
    jwks_uri: Option<String>,
    key_type: Option<Curve>,
    /// Ends the old keys and the agent's tokens now, instead of after their grace period, as when one has leaked.
    #[serde(default)]
    revoke_old: bool,
}

/// Of a generated key.
#[derive(Clone, Copy, Deserialize, utoipa::ToSchema)]
enum Curve {
    #[serde(rename = "P-256")]
    P256,
    Ed25519,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Registered {
    agent_id: String,
    #[schema(value_type = Object)]
    passport: Value,
    /// A generated key, in PKCS#8 PEM. It is shown this once and never stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    private_key: Option<String>,
}

#[derive(Clone)]
enum NewKey {
    One(PublicKey),
    Set(String),
}

impl Authority {
    pub async fn register_agent(
        self: &Arc<Self>,
        by: Manager,
        new: NewAgent,
    ) -> Result<Registered, Error> {
        let principal = self
            .principal_to_register_under(&by, new.principal_id)
            .await?;
        if new.level.is_some() && !by.is_operator() {
            return Err(Error::new(
                Kind::Forbidden,
                "level: only an operator may give one",
            ));
        }
        check_scopes(&new.scope).map_err(|problem| Error::invalid(format!("scope: {problem}")))?;
        if new
            .name
            .as_ref()
            .is_some_and(|name| name.chars().count() > MAX_NAME_CHARS)
        {
            return Err(Error::invalid(
                "name: longer than the limit of 200 characters",
            ));
        }
        let jurisdiction = new.jurisdiction.as_deref().map(country).transpose()?;
        let (key, private_key) = self.new_key(&by, new.public_key, new.jwks_uri, new.key_type)?;
        let agent_id = self.claim_id(new.agent_id, &principal, &key).await?;

        let (authority, id) = (self.clone(), agent_id.clone());
        let registered =
            self.ledger
                .transact(&principal, vec![Agent::key(&id).into_name()], move |txn| {
                    if txn.get(&Agent::key(&id))?.is_some() {
                        return Err(id_taken());
                    }
                    let mut agent = enrol(txn, &id, SOURCE, None)?.agent;
                    check_inherited_bounds(&agent, &new.scope, &jurisdiction, &by)?;
                    agent.name.clone_from(&new.name);
                    agent.jurisdiction.clone_from(&jurisdiction);
                    agent.registered_scopes = Some(new.scope.clone());
                    if let Some(level) = new.level {
                        let changes =
                            agent
                                .standing
                                .grant(level, txn.now(), &authority.settings.policy);
                        audit_changes(txn, &id, &changes)?;
                    }
                    let mut keys = AgentKeys::default();
                    key.install(&mut keys, txn.now());
                    let passport = authority.issue_passport(txn, (&id, &agent), keys, &by)?;
                    authority.save_agent(txn, &id, agent)?;
                    Ok(passport)
                });
        Ok(Registered {
            passport: registered.await?,
            agent_id,
            private_key,
        })
    }

    /// The old key stays good for the grace period, and the score is untouched (section 3.4).
    pub async fn rotate_key(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: String,
        change: KeyChange,
    ) -> Result<Registered, Error> {
        let agent_id = self.real_id(&agent_id);
        let home = self.managed_home(by, &agent_id).await?;
        // A key would let the agent go on after its issuer has withdrawn a role or the account.
        if home.source != SOURCE && !by.is_operator() {
            let hint = format!(
                "the agent was enrolled by {}, so only an operator may give it a key",
                home.source
            );
            return Err(Error::new(Kind::Forbidden, hint));
        }
        let (key, private_key) =
            self.new_key(by, change.public_key, change.jwks_uri, change.key_type)?;
        if self.claim_key(&key, &agent_id).await? != agent_id {
            return Err(key_taken());
        }
        let (authority, caller) = (self.clone(), by.clone());
        let rotated = self.change_agent(by, agent_id.clone(), move |txn, id, agent, policy| {
            let (mut keys, now) = (
                txn.cloned(&AgentKeys::key(id))?.unwrap_or_default(),
                txn.now(),
            );
            // A new passport must not bring back a key that had lost its own.
            let graced = !change.revoke_old && keys.passport_ends(now).is_ok();
            keys.retire(
                now.plus_ms(i64::from(policy.key_grace_hours) * HOUR_MS * i64::from(graced)),
            );
            key.install(&mut keys, now);
            // Tokens carry this count, so those got with a leaked key end too.
            agent.switch.count += u64::from(change.revoke_old);
            authority.issue_passport(txn, (id, agent), keys, &caller)
        });
        Ok(Registered {
            passport: rotated.await?,
            agent_id,
            private_key,
        })
    }

    pub async fn renew_passport(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: String,
    ) -> Result<Registered, Error> {
        let (authority, caller) = (self.clone(), by.clone());
        let renewed = self.change_agent(by, agent_id.clone(), move |txn, id, agent, _| {
            let keys = txn.cloned(&AgentKeys::key(id))?;
            let keys = keys.ok_or_else(|| {
                Error::new(
                    Kind::Conflict,
                    "the agent has no key for a passport to name",
                )
            })?;
            authority.issue_passport(txn, (id, agent), keys, &caller)
        });
        Ok(Registered {
            passport: renewed.await?,
            agent_id,
            private_key: None,
        })
    }

    /// A kill that also ends the passport, which reactivation does not bring back (section 13.1).
    pub async fn revoke_agent(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<StopStatus, Error> {
        self.change_even_deleted(&by.clone(), id, move |txn, id, agent, policy| {
            if let Some(mut keys) = txn.cloned(&AgentKeys::key(id))? {
                keys.passport = None;
                txn.put(AgentKeys::key(id), keys);
            }
            let stop = Stop {
                kind: StopKind::Revoke,
                by: Some(by.clone()),
                at: txn.now(),
                reason: reason.clone(),
            };
            stop_agent(txn, id, agent, stop, policy)?;
            Ok(StopStatus::of(id, &agent.switch))
        })
        .await
    }

    /// For an operator. It sets the level, up or down, and clears penalties.
    pub async fn grant(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        level: Level,
        reason: Option<String>,
    ) -> Result<AgentView, Error> {
        by.check_operator()?;
        let event = json!({"type": "grantRequested", "level": level, "by": by, "reason": reason});
        let granted = self.change_agent(by, id.clone(), move |txn, id, agent, policy| {
            txn.audit(Some(id), &event)?;
            let changes = agent.standing.grant(level, txn.now(), policy);
            audit_changes(txn, id, &changes)
        });
        granted.await?;
        self.agent(by, &id).await
    }

    /// The approval that a promotion to L4 needs (section 5.7).
    pub async fn approve_agent(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<AgentView, Error> {
        let event = json!({"type": "approvalRequested", "by": by, "reason": reason});
        let approved = self.change_agent(by, id.clone(), move |txn, id, agent, policy| {
            txn.audit(Some(id), &event)?;
            let changes = agent.standing.approve(txn.now(), policy);
            audit_changes(
                txn,
                id,
                &changes.map_err(|why| Error::new(Kind::Conflict, why))?,
            )
        });
        approved.await?;
        self.agent(by, &id).await
    }

    async fn principal_to_register_under(
        &self,
        by: &Manager,
        named: Option<String>,
    ) -> Result<String, Error> {
        let id = match (named, by) {
            (Some(id), _) => id,
            (None, Manager::Principal(own)) => own.clone(),
            (None, Manager::Operator(_)) => return Err(Error::invalid("principalId is missing")),
        };
        let exists = self.source_naming(&id).is_some()
            || self.ledger.get(&id, &Principal::key(&id)).await?.is_some();
        if exists && by.reaches(&id) {
            Ok(id)
        } else {
            Err(unknown_principal(&id))
        }
    }

    /// Claims the id and the key. Each step can be repeated after a failure of a later one.
    async fn claim_id(
        &self,
        given: Option<String>,
        principal: &str,
        key: &NewKey,
    ) -> Result<String, Error> {
        let id = given
            .clone()
            .unwrap_or_else(|| format!("agent_{}", hex::encode(crypto::random::<12>())));
        check_agent_id(&id).map_err(|problem| Error::invalid(format!("agentId: {problem}")))?;
        let wanted = Home {
            principal: principal.to_owned(),
            source: SOURCE.to_owned(),
        };
        if let Some(home) = self.directory.find(&id).await?
            && (*home != wanted || self.is_enrolled(&id, &home).await?)
        {
            return Err(id_taken());
        }
        let owner = self.claim_key(key, &id).await?;
        if owner != id && given.is_some() {
            return Err(key_taken());
        }
        let home = self.directory.claim(&owner, wanted.clone()).await?;
        if owner != id && (*home != wanted || self.is_enrolled(&owner, &home).await?) {
            return Err(key_taken());
        }
        if *home == wanted {
            Ok(owner)
        } else {
            Err(id_taken())
        }
    }

    async fn is_enrolled(&self, id: &str, home: &Home) -> Result<bool, Error> {
        Ok(self
            .ledger
            .get(&home.principal, &Agent::key(id))
            .await?
            .is_some())
    }

    /// Gives the agent that the key belongs to, for ever: section 3.1 has a key prove one agent.
    async fn claim_key(&self, key: &NewKey, agent_id: &str) -> Result<String, Error> {
        let NewKey::One(key) = key else {
            return Ok(agent_id.to_owned());
        };
        let hash = key_hash(key.spki());
        let record = || Key::<String>::new("key-owner", &hash);
        self.ledger
            .create(&hash, record(), agent_id.to_owned(), None)
            .await?;
        self.ledger
            .get(&hash, &record())
            .await?
            .ok_or_else(|| Error::internal("a key's owner has vanished"))
    }

    /// With the private key, if one was generated.
    fn new_key(
        &self,
        by: &Manager,
        given: Option<Value>,
        url: Option<String>,
        curve: Option<Curve>,
    ) -> Result<(NewKey, Option<String>), Error> {
        let generated = match (given, url, curve) {
            (Some(given), None, None) => return Ok((NewKey::One(public_key(&given)?), None)),
            (None, Some(url), None) => return Ok((NewKey::Set(self.key_set_url(by, &url)?), None)),
            (None, None, None | Some(Curve::P256)) => SoftwareKey::generate_p256()?,
            (None, None, Some(Curve::Ed25519)) => SoftwareKey::generate_ed25519()?,
            _ => {
                return Err(Error::invalid(
                    "give at most one of publicKey, jwksUri and keyType",
                ));
            }
        };
        Ok((
            NewKey::One(generated.public_key().clone()),
            Some(generated.to_pem()?),
        ))
    }
}

impl NewKey {
    fn install(&self, keys: &mut AgentKeys, now: Time) {
        keys.key_set_url = None;
        match self {
            Self::One(key) => keys.add(key, now),
            Self::Set(url) => keys.key_set_url = Some(url.clone()),
        }
    }
}

fn public_key(given: &Value) -> Result<PublicKey, Error> {
    let refuse = |problem: &str| Error::invalid(format!("publicKey: {problem}"));
    // A JWK is often passed as the text of its file.
    let parsed = given
        .as_str()
        .and_then(|text| serde_json::from_str::<Value>(text).ok());
    let given = parsed.as_ref().unwrap_or(given);
    if given.get("d").is_some()
        || given
            .as_str()
            .is_some_and(|text| text.contains("PRIVATE KEY"))
    {
        return Err(refuse(
            "this is a private key; treat it as leaked, and send the public half of a new one",
        ));
    }
    let key = match given {
        Value::String(pem) => PublicKey::from_pem(pem),
        jwk => PublicKey::from_jwk(jwk),
    };
    let key = key.map_err(|error| refuse(&error.0))?;
    match key.key_type() {
        KeyType::P256 | KeyType::Ed25519 => Ok(key),
        _ => Err(refuse("must be P-256 or Ed25519")),
    }
}

/// An id that was deleted brings back its level, which was given or earned within its old bounds.
fn check_inherited_bounds(
    agent: &Agent,
    scopes: &[String],
    jurisdiction: &Option<String>,
    by: &Manager,
) -> Result<(), Error> {
    let Some(old) = agent
        .registered_scopes
        .as_ref()
        .filter(|_| !by.is_operator())
    else {
        return Ok(());
    };
    let problem = if !scopes.iter().all(|it| scope::covers(old, it)) {
        "scope: wider than"
    } else if *jurisdiction != agent.jurisdiction {
        "jurisdiction: not"
    } else {
        return Ok(());
    };
    let hint = format!(
        "{problem} that of the deleted agent with this id; ask an operator, or choose another id"
    );
    Err(Error::new(Kind::Forbidden, hint))
}

fn id_taken() -> Error {
    Error::new(Kind::Conflict, "agentId: an agent with this id exists")
}

fn key_taken() -> Error {
    Error::new(
        Kind::Conflict,
        "publicKey: this key is another agent's; each agent needs its own",
    )
}
