//! A decision's entry in the audit chain: its signed envelope (attp-01 section 11.1).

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

/// The platform gets this in its receipt, so it holds nothing that a platform may not know.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Envelope<'a> {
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

/// What only the principal and operators may see. It directly follows its envelope.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Evidence<'a> {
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
    /// Returns the envelope's place. `dimensions` are given for an agent at L4, whose actions
    /// get the fuller audit of attp-01 section 5.4.
    pub(super) fn audit_action(
        &self,
        txn: &mut Txn<'_>,
        (id, case, record): (&DecisionId, &DecisionContext, &ActionRecord),
        anomalies: &[AnomalyKind],
        dimensions: Option<ScoreDimensions>,
    ) -> Result<ChainLink, Error> {
        let (action, refusal) = (&case.action, record.refusal.as_ref());
        let shown = |id: &AgentId| self.pseudonyms.id_shown_to(&case.client, id);
        let delegators = record
            .delegators
            .iter()
            .map(shown)
            .collect::<Result<Vec<_>, _>>()?;
        let envelope = Envelope {
            r#type: AuditEntryType::Action,
            action: &action.action,
            action_id: &record.action_id,
            agent_id: &shown(&record.agent)?,
            anomalies,
            base_magnitude: case.cents,
            client_id: &record.client,
            code: refusal.map(|refusal| refusal.code),
            compliance_result: record.compliance,
            counterparty: action.counterparty.as_deref(),
            currency: action.currency(&self.policy),
            decision: Verdict::from_refusal(refusal),
            decision_id: id,
            delegators: &delegators,
            details_hash: case.details.hash.as_deref(),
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
        if is_held || record.has_open_match() {
            // The envelope itself is no event: it may have only a pseudonym for the agent.
            let request = serde_json::json!({
                "type": AuditEntryType::ReviewRequested, "queue": if is_held { "held" } else { "matches" },
                "agentId": record.agent, "decisionId": id, "clientId": record.client,
                "action": envelope.action, "magnitude": envelope.magnitude,
                "currency": envelope.currency, "counterparty": envelope.counterparty,
                "reason": envelope.reason, "timestamp": txn.now(),
            });
            txn.announce(
                AuditEntryType::ReviewRequested,
                link,
                request.to_string().as_bytes(),
            )?;
        }
        let evaluation = case.settled(txn)?;
        let compliance = evaluation.result().map(|_| &*evaluation);
        if compliance.is_some() || dimensions.is_some() || case.client.pseudonymous {
            let caller_address = dimensions.and(case.address);
            txn.audit(
                Some(&record.agent),
                &AuditEntryType::Evidence.with(Evidence {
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
