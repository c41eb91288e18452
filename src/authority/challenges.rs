//! Challenge-response authentication (attp-01 section 4): a client asks an agent to prove
//! possession of its registered key.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::audit::AuditEntryType;
use crate::authority::agents::AgentRepository;
use crate::authority::callers::Client;
use crate::authority::directory::Directory;
use crate::authority::privileges::{PrivilegeEvaluator, Recommendation, TrustSummary};
use crate::authority::pseudonyms::Pseudonyms;
use crate::clock::{Clock, MINUTE_MS, SECOND_MS};
use crate::crypto::{self, signed_json};
use crate::error::{Error, ErrorCode};
use crate::ids::AgentId;
use crate::model::agent::{Agent, apply_trust_effects, stop_agent, unknown_agent};
use crate::model::agent_keys::AgentKeys;
use crate::model::agent_state::AgentState;
use crate::model::challenge::{Challenge, IssuedChallenge};
use crate::model::kill_switch::{Stop, StopKind};
use crate::trust::{Policy, Preset};
use crate::txn::{Transactions, Txn};

/// How long a challenge is kept after it expires, so that a late response gets a specific error.
const RETENTION_MS: i64 = 10 * MINUTE_MS;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ChallengeResponse {
    agent_id: String,
    pub challenge: String,
    signature: String,
}

#[derive(Default, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Verification)]
pub struct ChallengeResult {
    verified: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<&'static str>,
    /// Under the `payment-trust` preset, the name of `code` in payment-trust-00.
    #[serde(skip_serializing_if = "Option::is_none")]
    payment_trust_code: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trust: Option<TrustSummary>,
    #[serde(skip_serializing_if = "Option::is_none")]
    recommendation: Option<Recommendation>,
}

/// Issues challenges and verifies the responses.
pub struct ChallengeService {
    policy: Arc<Policy>,
    clock: Clock,
    transactions: Arc<Transactions>,
    pseudonyms: Arc<Pseudonyms>,
    privileges: Arc<PrivilegeEvaluator>,
    directory: Arc<Directory>,
    agents: Arc<AgentRepository>,
}

impl ChallengeService {
    pub fn new(
        policy: Arc<Policy>,
        clock: Clock,
        transactions: Arc<Transactions>,
        pseudonyms: Arc<Pseudonyms>,
        privileges: Arc<PrivilegeEvaluator>,
        directory: Arc<Directory>,
        agents: Arc<AgentRepository>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            clock,
            transactions,
            pseudonyms,
            privileges,
            directory,
            agents,
        })
    }

    pub async fn issue_challenge(
        &self,
        client: &Client,
        agent_id: String,
    ) -> Result<Challenge, Error> {
        let id = self.pseudonyms.real_id_for(client, &agent_id);
        let owner = self
            .directory
            .find(&id)
            .await?
            .ok_or_else(|| unknown_agent(&agent_id))?;
        let (keys, now) = (
            self.transactions
                .get(&owner.principal, &AgentKeys::key(&id))
                .await?,
            self.clock.now(),
        );
        if keys.is_none_or(|keys| keys.unretired_keys(now).next().is_none()) {
            return Err(Error::conflict(
                "only an agent with a registered key can be challenged",
            ));
        }
        let lifetime_ms = i64::from(self.policy.challenge_lifetime_seconds) * SECOND_MS;
        let challenge_hex = hex::encode(crypto::random::<32>());
        let challenge = Challenge {
            agent_id,
            challenge: challenge_hex.clone(),
            expires_at: now.plus_ms(lifetime_ms),
        };
        let issued = IssuedChallenge {
            client: client.id.clone(),
            challenge: challenge.clone(),
        };
        self.transactions
            .create(
                &challenge_hex,
                IssuedChallenge::key(&challenge_hex),
                issued,
                Some(lifetime_ms + RETENTION_MS),
            )
            .await?;
        Ok(challenge)
    }

    pub async fn verify_challenge(
        self: &Arc<Self>,
        client: &Client,
        response: ChallengeResponse,
    ) -> Result<ChallengeResult, Error> {
        let challenge_hex = &response.challenge;
        if challenge_hex.len() != 64 || !challenge_hex.bytes().all(|byte| byte.is_ascii_hexdigit())
        {
            return Err(Error::invalid(
                "challenge: must be the 64 hex characters that were issued",
            ));
        }
        let issued = self
            .transactions
            .get(challenge_hex, &IssuedChallenge::key(challenge_hex))
            .await?;
        let result = match issued.filter(|issued| issued.client == client.id) {
            None => ChallengeResult::failed(
                "CHALLENGE_EXPIRED",
                "this client was issued no such challenge, or it is long over",
            ),
            Some(issued) if issued.challenge.agent_id != response.agent_id => {
                ChallengeResult::failed(
                    "AGENT_MISMATCH",
                    "the challenge was issued for another agent",
                )
            }
            Some(issued) => {
                let id = self.pseudonyms.real_id_for(client, &response.agent_id);
                let owner = self
                    .directory
                    .find(&id)
                    .await?
                    .ok_or_else(|| unknown_agent(&response.agent_id))?;
                let mut keys = AgentState::keys(&owner.principal, &id);
                keys.extend([
                    AgentKeys::key(&id).into_name(),
                    issued.consumed_key().into_name(),
                ]);
                let service = self.clone();
                let verify = move |txn: &mut Txn<'_>| {
                    service.check_response(txn, &id, &issued, &response.signature)
                };
                self.transactions
                    .transact(&owner.principal, keys, verify)
                    .await?
            }
        };
        if let Some(code) = result.code {
            tracing::warn!(
                client = client.id,
                code,
                "a challenge failed, which may be an attempt to impersonate"
            );
        }
        Ok(result)
    }

    /// Consumes the challenge and verifies the signature. A failed check is an `Ok`, so that its
    /// effects are committed.
    fn check_response(
        &self,
        txn: &mut Txn<'_>,
        id: &AgentId,
        issued: &IssuedChallenge,
        signature: &str,
    ) -> Result<ChallengeResult, Error> {
        let (now, challenge) = (txn.now(), &issued.challenge);
        if txn.get(&issued.consumed_key())?.is_some() {
            return Ok(ChallengeResult::failed(
                "CHALLENGE_REPLAYED",
                "the challenge has been answered before",
            ));
        }
        if now >= challenge.expires_at {
            return Ok(ChallengeResult::failed(
                "CHALLENGE_EXPIRED",
                "the challenge has expired",
            ));
        }
        txn.put_until(
            issued.consumed_key(),
            (),
            challenge.expires_at.plus_ms(RETENTION_MS),
        );
        let mut state =
            AgentState::load(txn, id)?.ok_or_else(|| unknown_agent(&challenge.agent_id))?;
        let keys = match txn
            .get(&AgentKeys::key(id))?
            .unwrap_or_default()
            .usable_keys(now)
        {
            Ok(keys) => keys,
            Err(error) => {
                return Ok(ChallengeResult::failed(
                    ErrorCode::IdentityInvalid.as_str(),
                    &error.hint,
                ));
            }
        };
        let verified = keys
            .iter()
            .any(|key| signed_json::verifies(key, challenge.challenge.as_bytes(), signature));
        txn.audit(
            Some(id),
            &AuditEntryType::Challenge
                .with(json!({"clientId": issued.client, "verified": verified})),
        )?;
        let result = if !verified {
            self.record_failure(txn, id, &mut state.agent, &issued.client)?;
            let is_payment_trust = self.policy.preset == Preset::PaymentTrust;
            ChallengeResult {
                payment_trust_code: is_payment_trust.then_some("IMPERSONATION_DETECTED"),
                ..ChallengeResult::failed(
                    "IMPERSONATION",
                    "the signature is not by the agent's registered key",
                )
            }
        } else if let Err(suspended) = state.check_not_suspended_at(&issued.client) {
            ChallengeResult::failed(ErrorCode::KillSwitchActive.as_str(), &suspended.hint)
        } else {
            state.agent.challenges.in_a_row.remove(&issued.client);
            let (_, trust, _) = self.privileges.summarize(&state, now);
            let recommendation = Some(Recommendation::for_agent(&state, trust.level));
            ChallengeResult {
                verified,
                trust: Some(trust),
                recommendation,
                ..ChallengeResult::default()
            }
        };
        self.agents.save(txn, id, state.agent)?;
        Ok(result)
    }

    /// Penalizes a wrong signature. After too many in a row at one client, the agent is suspended
    /// at that client, or quarantined everywhere under `strict_challenges`.
    fn record_failure(
        &self,
        txn: &mut Txn<'_>,
        id: &AgentId,
        agent: &mut Agent,
        client: &str,
    ) -> Result<(), Error> {
        let (now, policy) = (txn.now(), &self.policy);
        let effects = agent.standing.charge_failed_challenge(now, policy);
        apply_trust_effects(txn, id, agent, &effects, policy)?;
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
                &AuditEntryType::Suspend.with(json!({"clientId": client, "reason": reason})),
            )?;
        }
        Ok(())
    }
}

impl ChallengeResult {
    fn failed(code: &'static str, reason: &str) -> Self {
        Self {
            code: Some(code),
            reason: Some(reason.to_owned()),
            ..Self::default()
        }
    }
}
