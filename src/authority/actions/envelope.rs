//! A decision's audit entries: the signed envelope (attp-01 section 11.1) and its evidence.

use std::net::IpAddr;

use serde::Serialize;

use super::ActionService;
use super::decide::DecisionContext;
use crate::audit::{AuditEntryType, ChainLink};
use crate::clock::Time;
use crate::crypto::signed_json;
use crate::error::Error;
use crate::gates::GateEvaluation;
use crate::ids::AgentId;
use crate::model::decision::{ActionRecord, ComplianceResult, DecisionId};
use crate::trust::{AnomalyKind, LimitKind, RefusalCode, ScoreDimensions, Verdict};
use crate::txn::Txn;

/// The signed audit entry for a decision. The client receives it in its receipt, so it must contain
/// nothing that the client may not see.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct ActionEnvelope<'a> {
    r#type: AuditEntryType,
    action: &'a str,
    action_id: &'a str,
    agent_id: &'a str,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    anomalies: &'a [AnomalyKind],
    /// The magnitude in the base currency, which is what limits count.
    base_magnitude: u64,
    client_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<RefusalCode>,
    compliance_result: ComplianceResult,
    #[serde(skip_serializing_if = "Option::is_none")]
    counterparty: Option<&'a str>,
    currency: String,
    decision: Verdict,
    decision_id: &'a DecisionId,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    delegators: &'a [String],
    #[serde(skip_serializing_if = "Option::is_none")]
    details_hash: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<LimitKind>,
    magnitude: u64,
    previous_hash: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
    timestamp: Time,
    trust_level: crate::trust::Level,
}

/// The audit entry that directly follows an envelope, with data that only the principal and
/// operators may see.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct DecisionEvidence<'a> {
    decision_id: &'a DecisionId,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    delegators: &'a [AgentId],
    #[serde(skip_serializing_if = "Option::is_none")]
    compliance: Option<&'a GateEvaluation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    caller_address: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dimensions: Option<ScoreDimensions>,
}

impl ActionService {
    /// Appends the envelope and any evidence to the audit chain, and returns the envelope's
    /// position and hash. `dimensions`, the parts of the trust score, is given for an agent at L4,
    /// whose actions get the fuller audit of attp-01 section 5.4.
    pub(super) fn audit_decision(
        &self,
        txn: &mut Txn<'_>,
        context: &DecisionContext,
        id: &DecisionId,
        record: &ActionRecord,
        anomalies: &[AnomalyKind],
        dimensions: Option<ScoreDimensions>,
    ) -> Result<ChainLink, Error> {
        let (action, refusal) = (&context.action, record.refusal.as_ref());
        let id_for_client = |id: &AgentId| self.pseudonyms.id_shown_to(&context.client, id);
        let delegators = record
            .delegators
            .iter()
            .map(id_for_client)
            .collect::<Result<Vec<_>, _>>()?;
        let envelope = ActionEnvelope {
            r#type: AuditEntryType::Action,
            action: &action.action,
            action_id: &record.action_id,
            agent_id: &id_for_client(&record.agent)?,
            anomalies,
            base_magnitude: context.cents,
            client_id: &record.client,
            code: refusal.map(|refusal| refusal.code),
            compliance_result: record.compliance,
            counterparty: action.counterparty.as_deref(),
            currency: action.currency(&self.policy),
            decision: Verdict::from_refusal(refusal),
            decision_id: id,
            delegators: &delegators,
            details_hash: context.details.hash.as_deref(),
            limit: refusal.and_then(|refusal| refusal.limit),
            magnitude: action.magnitude.unwrap_or(0),
            previous_hash: hex::encode(txn.audit_head()?.hash),
            reason: refusal.map(|refusal| refusal.reason.as_str()),
            timestamp: record.at,
            trust_level: record.level,
        };
        let link = txn.audit_entry(
            envelope.r#type,
            &signed_json::sign_object(&*self.signing_keys.signer()?, &envelope)?,
        )?;
        let is_held = envelope.decision == Verdict::Review;
        if is_held || record.has_uncleared_match() {
            // Publish a separate event, because the envelope may name the agent only by a
            // pseudonym.
            let event = serde_json::json!({
                "type": AuditEntryType::ReviewRequested, "queue": if is_held { "held" } else { "matches" },
                "agentId": record.agent, "decisionId": id, "clientId": record.client,
                "action": envelope.action, "magnitude": envelope.magnitude,
                "currency": envelope.currency, "counterparty": envelope.counterparty,
                "reason": envelope.reason, "timestamp": txn.now(),
            });
            txn.enqueue_event(
                AuditEntryType::ReviewRequested,
                link,
                event.to_string().as_bytes(),
            )?;
        }
        let evaluation = context.evaluation_after_clearances(txn)?;
        let compliance = evaluation.result().map(|_| &*evaluation);
        if compliance.is_some() || dimensions.is_some() || context.client.pseudonymous {
            let caller_address = dimensions.and(context.address);
            txn.audit(
                Some(&record.agent),
                &AuditEntryType::Evidence.with(DecisionEvidence {
                    decision_id: id,
                    delegators: &record.delegators,
                    compliance,
                    caller_address,
                    dimensions,
                }),
            )?;
        }
        Ok(link)
    }
}
