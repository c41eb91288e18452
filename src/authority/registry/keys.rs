//! Setting and rotating an agent's key, and renewing its passport (attp-01 section 3).

use std::sync::Arc;

use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::registration::RegistrationResponse;
use super::{REGISTRY_SOURCE, RegistryService};
use crate::clock::{HOUR_MS, Time};
use crate::crypto::{KeyType, PublicKey, Signer, SoftwareKey};
use crate::error::{Error, ErrorKind};
use crate::ids::AgentId;
use crate::model::agent_keys::{AgentKeys, key_hash, key_owner_key};
use crate::model::manager::Manager;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct KeyChange {
    /// PEM text or a JWK: P-256 or Ed25519. With neither this nor `jwksUri`, a key is generated.
    public_key: Option<Value>,
    jwks_uri: Option<String>,
    key_type: Option<Curve>,
    /// Revokes the old keys and the agent's tokens immediately, with no grace period. Use this when
    /// a key has leaked.
    #[serde(default)]
    revoke_old: bool,
}

/// The curve of a generated key.
#[derive(Clone, Copy, Deserialize, utoipa::ToSchema)]
pub(super) enum Curve {
    #[serde(rename = "P-256")]
    P256,
    Ed25519,
}

/// The key being registered: one public key, or the URL of the agent's own JWK Set.
#[derive(Clone)]
pub(super) enum NewAgentKey {
    Single(PublicKey),
    JwksUri(String),
}

impl RegistryService {
    /// Replaces the agent's key. The old key stays valid for the grace period, and the trust score
    /// is unchanged (attp-01 section 3.4).
    pub async fn rotate_key(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: String,
        change: KeyChange,
    ) -> Result<RegistrationResponse, Error> {
        let (agent_id, owner) = self.agents.find_managed(by, &agent_id).await?;
        // With its own key, the agent could keep acting after its identity provider has withdrawn a
        // role or the account.
        if owner.source != REGISTRY_SOURCE && !by.is_operator() {
            let hint = format!(
                "the agent was enrolled by {}, so only an operator may give it a key",
                owner.source
            );
            return Err(Error::new(ErrorKind::Forbidden, hint));
        }
        let (key, private_key) =
            self.parse_or_generate_key(by, change.public_key, change.jwks_uri, change.key_type)?;
        if self.claim_key(&key, &agent_id).await? != agent_id {
            return Err(key_taken_error());
        }
        let (service, caller) = (self.clone(), by.clone());
        let rotated =
            self.agents
                .update(by, agent_id.to_string(), move |txn, id, agent, policy| {
                    let (mut keys, now) = (
                        txn.get_cloned(&AgentKeys::key(id))?.unwrap_or_default(),
                        txn.now(),
                    );
                    // No grace period if the old passport is expired or revoked, because the new
                    // passport would make the old key valid again.
                    let has_grace_period = !change.revoke_old && keys.check_passport(now).is_ok();
                    keys.retire_all(now.plus_ms(
                        i64::from(policy.key_grace_hours) * HOUR_MS * i64::from(has_grace_period),
                    ));
                    key.install(&mut keys, now);
                    // Tokens carry this count, so raising it revokes those obtained with a leaked
                    // key.
                    agent.switch.count += u64::from(change.revoke_old);
                    service.issue_passport(txn, id, agent, keys, &caller)
                });
        Ok(RegistrationResponse {
            passport: rotated.await?,
            agent_id: agent_id.to_string(),
            private_key,
        })
    }

    pub async fn renew_passport(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: String,
    ) -> Result<RegistrationResponse, Error> {
        let (service, caller) = (self.clone(), by.clone());
        let renewed = self
            .agents
            .update(by, agent_id.clone(), move |txn, id, agent, _| {
                let keys = txn.get_cloned(&AgentKeys::key(id))?;
                let keys = keys.ok_or_else(|| {
                    Error::conflict("the agent has no key for a passport to name")
                })?;
                service.issue_passport(txn, id, agent, keys, &caller)
            });
        Ok(RegistrationResponse {
            passport: renewed.await?,
            agent_id,
            private_key: None,
        })
    }

    /// Reserves the key for `agent_id` unless it is reserved already, and returns the agent that
    /// holds it. A key identifies only one agent (attp-01 section 3.1), until an operator releases
    /// it.
    pub(super) async fn claim_key(
        &self,
        key: &NewAgentKey,
        agent_id: &AgentId,
    ) -> Result<AgentId, Error> {
        let NewAgentKey::Single(key) = key else {
            return Ok(agent_id.to_owned());
        };
        let hash = key_hash(key.spki());
        self.transactions
            .get_or_create(&hash, key_owner_key(&hash), agent_id.clone())
            .await
    }

    /// Returns the key to register, and the private key in PEM if one was generated.
    pub(super) fn parse_or_generate_key(
        &self,
        by: &Manager,
        input: Option<Value>,
        url: Option<String>,
        curve: Option<Curve>,
    ) -> Result<(NewAgentKey, Option<String>), Error> {
        let generated = match (input, url, curve) {
            (Some(input), None, None) => {
                return Ok((NewAgentKey::Single(parse_public_key(&input)?), None));
            }
            (None, Some(url), None) => {
                return Ok((
                    NewAgentKey::JwksUri(self.check_key_set_url(by, &url)?),
                    None,
                ));
            }
            (None, None, None | Some(Curve::P256)) => SoftwareKey::generate_p256()?,
            (None, None, Some(Curve::Ed25519)) => SoftwareKey::generate_ed25519()?,
            _ => {
                return Err(Error::invalid(
                    "give at most one of publicKey, jwksUri and keyType",
                ));
            }
        };
        Ok((
            NewAgentKey::Single(generated.public_key().clone()),
            Some(generated.to_pem()?),
        ))
    }

    /// The authority will fetch this URL, so a principal may give only one that the operator
    /// allows.
    fn check_key_set_url(&self, by: &Manager, text: &str) -> Result<String, Error> {
        let url = crate::identity::parse_url(text)
            .map_err(|problem| Error::invalid(format!("jwksUri: {problem}")))?;
        // An encoded slash or dot could escape the prefix once the remote server decodes it.
        let is_under = |prefix: &Url| {
            prefix.origin() == url.origin()
                && url.path().starts_with(prefix.path())
                && !url.path().contains(['%', ';'])
        };
        if text.len() > 2048 {
            Err(Error::invalid(
                "jwksUri: longer than the limit of 2,048 bytes",
            ))
        } else if by.is_operator() || self.settings.key_set_prefixes.iter().any(is_under) {
            Ok(url.into())
        } else {
            Err(Error::new(
                ErrorKind::Forbidden,
                "jwksUri: it is under none of the authority's agent_key_set_urls",
            ))
        }
    }
}

impl NewAgentKey {
    pub(super) fn install(&self, keys: &mut AgentKeys, now: Time) {
        keys.key_set_url = None;
        match self {
            Self::Single(key) => keys.add_key(key, now),
            Self::JwksUri(url) => keys.key_set_url = Some(url.clone()),
        }
    }
}

pub(super) fn key_taken_error() -> Error {
    Error::conflict(
        "publicKey: this key is another agent's; each agent needs its own. If it is yours, an operator can release it",
    )
}

pub(super) fn parse_public_key(input: &Value) -> Result<PublicKey, Error> {
    let invalid = |problem: &str| Error::invalid(format!("publicKey: {problem}"));
    // A JWK is often passed as the text of its file.
    let parsed = input
        .as_str()
        .and_then(|text| serde_json::from_str::<Value>(text).ok());
    let input = parsed.as_ref().unwrap_or(input);
    if input.get("d").is_some()
        || input
            .as_str()
            .is_some_and(|text| text.contains("PRIVATE KEY"))
    {
        return Err(invalid(
            "this is a private key; treat it as leaked, and send the public half of a new one",
        ));
    }
    let key = match input {
        Value::String(pem) => PublicKey::from_pem(pem),
        jwk => PublicKey::from_jwk(jwk),
    };
    let key = key.map_err(|error| invalid(&error.message))?;
    match key.key_type() {
        KeyType::P256 | KeyType::Ed25519 => Ok(key),
        _ => Err(invalid("must be P-256 or Ed25519")),
    }
}
