//! Challenge and response (attp-01 section 4): a platform has an agent prove its registered key.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::agent_keys::AgentKeys;
use super::directory::unknown_agent;
use super::error::{IDENTITY_INVALID, KILL_SWITCH_ACTIVE};
use super::ledger::{Key, Txn};
use super::live::Live;
use super::public_trust::Recommendation;
use super::records::{Agent, Stop, StopKind};
use super::registry::Trust;
use super::stops::stop_agent;
use super::{Authority, Client, Error, Kind};
use crate::clock::{MINUTE_MS, SECOND_MS, Time};
use crate::crypto::{self, signed_json};
use crate::trust::Preset;

/// How long after its end a challenge is still recognised, so that the answer can say why.
const REMEMBER_MS: i64 = 10 * MINUTE_MS;

#[derive(Clone, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Challenge {
    agent_id: String,
    /// 64 hex characters. The agent signs them as text.
    challenge: String,
    #[schema(value_type = String, format = DateTime)]
    expires_at: Time,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ChallengeResponse {
    agent_id: String,
    challenge: String,
    signature: String,
}

#[derive(Default, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Verification {
    verified: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<&'static str>,
    /// The name of `code` in payment-trust-00, under that preset.
    #[serde(skip_serializing_if = "Option::is_none")]
    payment_trust_code: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trust: Option<Trust>,
    #[serde(skip_serializing_if = "Option::is_none")]
    recommendation: Option<Recommendation>,
}

/// An agent's wrong answers. A client relays strangers' attempts, so each counts only its own.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ChallengeFailures {
    in_a_row: BTreeMap<String, u32>,
    pub suspended_at: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Issued {
    client: String,
    challenge: Challenge,
}

impl Authority {
    pub async fn challenge(&self, client: &Client, agent_id: String) -> Result<Challenge, Error> {
        let id = self.real_id_for(client, &agent_id);
        let home = self
            .directory
            .find(&id)
            .await?
            .ok_or_else(|| unknown_agent(&agent_id))?;
        let (keys, now) = (
            self.ledger
                .get(&home.principal, &AgentKeys::key(&id))
                .await?,
            self.clock.now(),
        );
        if keys.is_none_or(|keys| keys.held(now).next().is_none()) {
            return Err(Error::new(
                Kind::Conflict,
                "only an agent with a registered key can be challenged",
            ));
        }
        let lifetime_ms = i64::from(self.settings.policy.challenge_lifetime_seconds) * SECOND_MS;
        let text = hex::encode(crypto::random::<32>());
        let challenge = Challenge {
            agent_id,
            challenge: text.clone(),
            expires_at: now.plus_ms(lifetime_ms),
        };
        let issued = Issued {
            client: client.id.clone(),
            challenge: challenge.clone(),
        };
        self.ledger
            .create(
                &text,
                Issued::key(&text),
                issued,
                Some(lifetime_ms + REMEMBER_MS),
            )
            .await?;
        Ok(challenge)
    }

    pub async fn verify_challenge(
        self: &Arc<Self>,
        client: &Client,
        response: ChallengeResponse,
    ) -> Result<Verification, Error> {
        let text = &response.challenge;
        if text.len() != 64 || !text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(Error::invalid(
                "challenge: must be the 64 hex characters that were issued",
            ));
        }
        let issued = self.ledger.get(text, &Issued::key(text)).await?;
        let verification = match issued.filter(|issued| issued.client == client.id) {
            None => Verification::failed(
                "CHALLENGE_EXPIRED",
                "this client was issued no such challenge, or it is long over",
            ),
            Some(issued) if issued.challenge.agent_id != response.agent_id => Verification::failed(
                "AGENT_MISMATCH",
                "the challenge was issued for another agent",
            ),
            Some(issued) => {
                let id = self.real_id_for(client, &response.agent_id);
                let home = self
                    .directory
                    .find(&id)
                    .await?
                    .ok_or_else(|| unknown_agent(&response.agent_id))?;
                let mut keys = Live::keys(&home.principal, &id);
                keys.extend([
                    AgentKeys::key(&id).into_name(),
                    issued.use_key().into_name(),
                ]);
                let authority = self.clone();
                let judge = move |txn: &mut Txn<'_>| {
                    authority.judge_response(txn, &id, &issued, &response.signature)
                };
                self.ledger.transact(&home.principal, keys, judge).await?
            }
        };
        if let Some(code) = verification.code {
            tracing::warn!(
                client = client.id,
                code,
                "a challenge failed, which may be an attempt to impersonate"
            );
        }
        Ok(verification)
    }

    fn judge_response(
        &self,
        txn: &mut Txn<'_>,
        id: &str,
        issued: &Issued,
        signature: &str,
    ) -> Result<Verification, Error> {
        let (now, challenge) = (txn.now(), &issued.challenge);
        if txn.get(&issued.use_key())?.is_some() {
            return Ok(Verification::failed(
                "CHALLENGE_REPLAYED",
                "the challenge has been answered before",
            ));
        }
        if now >= challenge.expires_at {
            return Ok(Verification::failed(
                "CHALLENGE_EXPIRED",
                "the challenge has expired",
            ));
        }
        txn.put_until(
            issued.use_key(),
            (),
            challenge.expires_at.plus_ms(REMEMBER_MS),
        );
        let mut live = Live::load(txn, id)?.ok_or_else(|| unknown_agent(&challenge.agent_id))?;
        let keys = match txn
            .get(&AgentKeys::key(id))?
            .unwrap_or_default()
            .usable(now)
        {
            Ok(keys) => keys,
            Err(why) => return Ok(Verification::failed(IDENTITY_INVALID, &why.hint)),
        };
        let verified = keys
            .iter()
            .any(|key| signed_json::verifies(key, challenge.challenge.as_bytes(), signature));
        txn.audit(
            Some(id),
            &json!({"type": "challenge", "clientId": issued.client, "verified": verified}),
        )?;
        let verification = if !verified {
            self.count_failure(txn, id, &mut live.agent, &issued.client)?;
            let preset = self.settings.policy.preset == Preset::PaymentTrust;
            Verification {
                payment_trust_code: preset.then_some("IMPERSONATION_DETECTED"),
                ..Verification::failed(
                    "IMPERSONATION",
                    "the signature is not by the agent's registered key",
                )
            }
        } else if let Err(suspended) = live.check_welcome_at(&issued.client) {
            Verification::failed(KILL_SWITCH_ACTIVE, &suspended.hint)
        } else {
            live.agent.challenges.in_a_row.remove(&issued.client);
            let (_, trust, _) = self.appraise(&live, now);
            let recommendation = Some(Recommendation::of(&live, trust.level));
            Verification {
                verified,
                trust: Some(trust),
                recommendation,
                ..Verification::default()
            }
        };
        self.save_agent(txn, id, live.agent)?;
        Ok(verification)
    }

    fn count_failure(
        &self,
        txn: &mut Txn<'_>,
        id: &str,
        agent: &mut Agent,
        client: &str,
    ) -> Result<(), Error> {
        let (now, policy) = (txn.now(), &self.settings.policy);
        let effects = agent.standing.fail_challenge(now, policy);
        self.apply_effects(txn, id, agent, &effects)?;
        let failures = &mut agent.challenges;
        let count = failures.in_a_row.entry(client.to_owned()).or_default();
        *count = count.saturating_add(1);
        if *count < policy.challenge_failures_to_suspend {
            return Ok(());
        }
        let reason = format!("{count} challenges in a row failed at the client {client}");
        if policy.strict_challenges && agent.switch.stop.is_none() {
            let stop = Stop {
                kind: StopKind::Quarantine,
                by: None,
                at: now,
                reason: Some(reason),
            };
            stop_agent(txn, id, agent, stop, policy)?;
        } else if !policy.strict_challenges && !failures.suspended_at.iter().any(|at| at == client)
        {
            failures.suspended_at.push(client.to_owned());
            txn.audit(
                Some(id),
                &json!({"type": "suspend", "clientId": client, "reason": reason}),
            )?;
        }
        Ok(())
    }
}

impl ChallengeFailures {
    pub fn is_empty(&self) -> bool {
        self.in_a_row.is_empty() && self.suspended_at.is_empty()
    }
}

impl Issued {
    fn key(challenge: &str) -> Key<Self> {
        Key::new("challenge", challenge)
    }

    /// In the agent's partition, so that it is used up in the commit that judges it.
    fn use_key(&self) -> Key<()> {
        Key::new("answered", &self.challenge.challenge)
    }
}

impl Verification {
    fn failed(code: &'static str, reason: &str) -> Self {
        Self {
            code: Some(code),
            reason: Some(reason.to_owned()),
            ..Self::default()
        }
    }
}
