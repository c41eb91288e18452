//! The public trust query, which anyone may make about an agent (attp-01 section 10;
//! payment-trust-00 section 10).

mod rate_limit;

use std::sync::Arc;

use futures_util::future::try_join_all;
use serde::Serialize;
use serde_json::Value;

use crate::authority::callers::Client;
use crate::authority::directory::Directory;
use crate::authority::privileges::{
    PROTOCOL_VERSION, PrivilegeEvaluator, Recommendation, SpendLimits, TrustSummary,
};
use crate::authority::pseudonyms::Pseudonyms;
use crate::authority::signing_keys::SigningKeyService;
use crate::clock::{Clock, Time};
use crate::crypto::signed_json;
use crate::error::Error;
use crate::limits::{MAX_AGENT_ID_BYTES, MAX_BATCH};
use crate::model::agent::{history_key, unknown_agent};
use crate::model::agent_keys::AgentKeys;
use crate::model::agent_state::AgentState;
use crate::trust::{HistorySummary, Policy};
use crate::txn::Transactions;
pub use rate_limit::TrustQueryCaller;

/// Which draft's response format to use.
#[derive(Clone, Copy)]
pub enum ResponseDialect {
    Attp,
    PaymentTrust,
}

/// An agent's public trust status. In a batch, an unknown agent has only `agentId`,
/// `recommendation`, `code` and `meta`.
#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct PublicTrust<'a> {
    agent_id: &'a str,
    recommendation: Recommendation,
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<&'static str>,
    /// `ACTIVE`, or `REVOKED` if the agent is stopped for any reason.
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trust: Option<TrustSummary>,
    #[serde(skip_serializing_if = "Option::is_none")]
    limits: Option<SpendLimits>,
    /// Replaces `limits` under `/api/public`.
    #[serde(skip_serializing_if = "Option::is_none")]
    spend_limits: Option<PaymentLimits>,
    /// Present under `/api/public`, if the principal is public.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    history: Option<HistorySummary>,
    #[serde(skip_serializing_if = "Option::is_none")]
    identity: Option<PublicIdentity>,
    meta: QueryMetadata<'a>,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
struct PaymentLimits {
    per_transaction: u64,
    daily: u64,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Identity)]
struct PublicIdentity {
    /// The agent enrolled with a verified credential, or holds a valid passport.
    verified: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    principal_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    jurisdiction: Option<String>,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Meta)]
struct QueryMetadata<'a> {
    protocol_version: &'static str,
    #[schema(value_type = String, format = DateTime)]
    queried_at: Time,
    checked_by: &'a str,
}

/// Answers public queries about an agent's trust.
pub struct PublicTrustService {
    issuer: Arc<str>,
    policy: Arc<Policy>,
    clock: Clock,
    transactions: Arc<Transactions>,
    pseudonyms: Arc<Pseudonyms>,
    privileges: Arc<PrivilegeEvaluator>,
    directory: Arc<Directory>,
    signing_keys: Arc<SigningKeyService>,
}

impl PublicTrustService {
    #[expect(clippy::too_many_arguments, reason = "one for each collaborator")]
    pub fn new(
        issuer: Arc<str>,
        policy: Arc<Policy>,
        clock: Clock,
        transactions: Arc<Transactions>,
        pseudonyms: Arc<Pseudonyms>,
        privileges: Arc<PrivilegeEvaluator>,
        directory: Arc<Directory>,
        signing_keys: Arc<SigningKeyService>,
    ) -> Arc<Self> {
        Arc::new(Self {
            issuer,
            policy,
            clock,
            transactions,
            pseudonyms,
            privileges,
            directory,
            signing_keys,
        })
    }

    /// Queries one agent. `client` is the caller, if it authenticated as a client.
    pub async fn query(
        &self,
        client: Option<&Client>,
        id: &str,
        dialect: ResponseDialect,
        signed: bool,
    ) -> Result<Value, Error> {
        let response = self.build_response(client, id, dialect).await?;
        if response.trust.is_none() {
            return Err(unknown_agent(id));
        }
        self.to_json(&response, signed)
    }

    pub async fn query_batch(
        &self,
        client: Option<&Client>,
        ids: &[String],
        dialect: ResponseDialect,
        signed: bool,
    ) -> Result<Vec<Value>, Error> {
        if ids.len() > MAX_BATCH {
            return Err(Error::invalid("agentIds: more than the batch limit of 100"));
        }
        if ids.iter().any(|id| id.len() > MAX_AGENT_ID_BYTES) {
            return Err(Error::invalid(
                "agentIds: an id is longer than the limit of 2,048 bytes",
            ));
        }
        let responses = try_join_all(
            ids.iter()
                .map(|id| self.build_response(client, id, dialect)),
        )
        .await?;
        responses
            .iter()
            .map(|response| self.to_json(response, signed))
            .collect()
    }

    fn to_json(&self, response: &PublicTrust<'_>, signed: bool) -> Result<Value, Error> {
        if signed {
            Ok(signed_json::sign(&*self.signing_keys.signer()?, response)?)
        } else {
            serde_json::to_value(response).map_err(Error::internal)
        }
    }

    /// An unknown agent is not an error here: its response has no `trust`.
    async fn build_response<'a>(
        &'a self,
        client: Option<&Client>,
        requested_id: &'a str,
        dialect: ResponseDialect,
    ) -> Result<PublicTrust<'a>, Error> {
        let id = client.map_or_else(
            || self.pseudonyms.real_id(requested_id),
            |it| self.pseudonyms.real_id_for(it, requested_id),
        );
        let now = self.clock.now();
        let unknown = PublicTrust {
            agent_id: requested_id,
            recommendation: Recommendation::Deny,
            code: Some("ATTP-NOT-FOUND"),
            status: None,
            trust: None,
            limits: None,
            spend_limits: None,
            history: None,
            identity: None,
            meta: QueryMetadata {
                protocol_version: PROTOCOL_VERSION,
                queried_at: now,
                checked_by: &self.issuer,
            },
        };
        let Some(owner) = self.directory.find(&id).await? else {
            return Ok(unknown);
        };
        self.transactions
            .check_writable(Some(&owner.principal))
            .await?;
        let mut keys_to_read = AgentState::keys(&owner.principal, &id);
        keys_to_read.push(AgentKeys::key(&id).into_name());
        let snapshot = self
            .transactions
            .read(&owner.principal, keys_to_read)
            .await?;
        let Some(state) = AgentState::from_snapshot(&snapshot, &owner.principal, &id)? else {
            return Ok(unknown);
        };
        let (_, trust, limits) = self.privileges.summarize(&state, now);
        let running = state.check_running().is_ok();
        let limits = if running {
            limits
        } else {
            SpendLimits::default()
        };
        let (public, payment_trust) = (
            state.principal.public,
            matches!(dialect, ResponseDialect::PaymentTrust),
        );
        let history = if public && payment_trust {
            let history = self
                .transactions
                .get(&owner.principal, &history_key(&id))
                .await?;
            Some(history.unwrap_or_default().summary(&state.agent.standing))
        } else {
            None
        };
        let has_passport = snapshot
            .get(&AgentKeys::key(&id))?
            .is_some_and(|keys| keys.check_passport(now).is_ok());
        let verified = has_passport || state.agent.registered_scopes.is_none();
        Ok(PublicTrust {
            recommendation: if verified {
                Recommendation::for_agent(&state, trust.level)
            } else {
                Recommendation::Deny
            },
            code: None,
            status: Some(if running { "ACTIVE" } else { "REVOKED" }),
            trust: Some(trust),
            limits: (!payment_trust).then_some(limits),
            spend_limits: payment_trust.then_some(PaymentLimits {
                per_transaction: limits.per_action,
                daily: limits.daily,
            }),
            history,
            identity: Some(PublicIdentity {
                verified,
                principal_id: public.then(|| owner.principal.to_string()),
                jurisdiction: state.principal.jurisdiction.clone().filter(|_| public),
            }),
            ..unknown
        })
    }
}
