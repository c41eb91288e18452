//! The agent passport of attp-01 section 3.3.

use serde::Serialize;
use serde_json::{Value, json};

use crate::authority::agent_keys::{AgentKeys, HeldKey, HeldPassport};
use crate::authority::ledger::Txn;
use crate::authority::records::{Agent, StopKind};
use crate::authority::{Authority, Error, Kind, Manager, PROTOCOL_VERSION};
use crate::clock::{DAY_MS, Time};
use crate::crypto::signed_json;
use crate::trust::Level;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Passport<'a> {
    agent_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    public_key_hash: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    jwks_uri: Option<&'a str>,
    principal_id: &'a str,
    scope: &'a [String],
    trust_level: Level,
    issued_at: Time,
    expires_at: Time,
    issuer: &'a str,
    protocol_version: &'a str,
}

impl Authority {
    /// Signs a passport for the agent's current key, audits that, and saves `keys` with it.
    pub(super) fn issue_passport(
        &self,
        txn: &mut Txn<'_>,
        (id, agent): (&str, &Agent),
        mut keys: AgentKeys,
        by: &Manager,
    ) -> Result<Value, Error> {
        if agent
            .switch
            .stop
            .as_ref()
            .is_some_and(|stop| stop.kind == StopKind::Revoke)
        {
            return Err(Error::new(
                Kind::Conflict,
                "the agent is revoked; reactivate it first",
            ));
        }
        let (now, policy, entitled) = (txn.now(), &self.settings.policy, self.entitlement(agent)?);
        let trust_level = agent
            .standing
            .assess(now, policy)
            .level
            .min(entitled.max_level);
        let expires_at = now.plus_ms(i64::from(policy.rules(trust_level).passport_days) * DAY_MS);
        let passport = Passport {
            agent_id: id,
            public_key_hash: keys.current().map(HeldKey::hash),
            jwks_uri: keys.key_set_url.as_deref(),
            principal_id: txn.scope(),
            scope: entitled.scopes,
            trust_level,
            issued_at: now,
            expires_at,
            issuer: &self.settings.issuer,
            protocol_version: PROTOCOL_VERSION,
        };
        let passport = signed_json::sign(&*self.signer()?, &passport)?;
        txn.audit(
            Some(id),
            &json!({"type": "passport", "by": by, "passport": passport}),
        )?;
        keys.passport = Some(HeldPassport {
            expires_at,
            document: passport.to_string(),
        });
        self.note_keys(txn, id, &keys)?;
        txn.put(AgentKeys::key(id), keys);
        Ok(passport)
    }
}
