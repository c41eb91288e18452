//! Issuing an agent's passport (attp-01 section 3.3).

use serde::Serialize;
use serde_json::{Value, json};

use super::RegistryService;
use crate::audit::AuditEntryType;
use crate::authority::privileges::PROTOCOL_VERSION;
use crate::clock::{DAY_MS, Time};
use crate::crypto::signed_json;
use crate::error::Error;
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::Agent;
use crate::model::agent_keys::{AgentKeys, RegisteredKey, StoredPassport};
use crate::model::kill_switch::StopKind;
use crate::model::manager::Manager;
use crate::model::track_record::record_key_change;
use crate::trust::Level;
use crate::txn::Txn;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct AgentPassport<'a> {
    agent_id: &'a AgentId,
    #[serde(skip_serializing_if = "Option::is_none")]
    public_key_hash: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    jwks_uri: Option<&'a str>,
    principal_id: PrincipalId,
    scope: &'a [String],
    trust_level: Level,
    issued_at: Time,
    expires_at: Time,
    issuer: &'a str,
    protocol_version: &'a str,
}

impl RegistryService {
    /// Signs and audits a passport for the agent's current key, and saves `keys` with the passport.
    pub(super) fn issue_passport(
        &self,
        txn: &mut Txn<'_>,
        id: &AgentId,
        agent: &Agent,
        mut keys: AgentKeys,
        by: &Manager,
    ) -> Result<Value, Error> {
        if agent
            .switch
            .stop
            .as_ref()
            .is_some_and(|stop| stop.kind == StopKind::Revoke)
        {
            return Err(Error::conflict("the agent is revoked; reactivate it first"));
        }
        let (now, policy, entitlement) =
            (txn.now(), &self.policy, self.sources.entitlement(agent)?);
        let trust_level = agent
            .standing
            .assess(now, policy)
            .level
            .min(entitlement.max_level);
        let expires_at = now.plus_ms(i64::from(policy.rules(trust_level).passport_days) * DAY_MS);
        let passport = AgentPassport {
            agent_id: id,
            public_key_hash: keys.current_key().map(RegisteredKey::hash),
            jwks_uri: keys.key_set_url.as_deref(),
            principal_id: txn.principal_id(),
            scope: entitlement.scopes,
            trust_level,
            issued_at: now,
            expires_at,
            issuer: &self.issuer,
            protocol_version: PROTOCOL_VERSION,
        };
        let passport = signed_json::sign(&*self.signing_keys.signer()?, &passport)?;
        txn.audit(
            Some(id),
            &AuditEntryType::Passport.with(json!({"by": by, "passport": passport})),
        )?;
        keys.passport = Some(StoredPassport {
            expires_at,
            document: passport.to_string(),
        });
        record_key_change(txn, id, &keys, &self.atep_rules)?;
        txn.put(AgentKeys::key(id), keys);
        Ok(passport)
    }
}
