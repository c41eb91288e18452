//! Code attestation: an attestor's signed statement about the code that an agent declares it runs.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::RegistryService;
use super::agent_view::AgentView;
use crate::audit::AuditEntryType;
use crate::clock::Time;
use crate::crypto::{PublicKey, signed_json};
use crate::error::Error;
use crate::ids::AgentId;
use crate::model::agent::audit_trust_changes;
use crate::model::attestation::AttestationRecord;
use crate::model::manager::Manager;

const MAX_DIGEST_BYTES: usize = 200;

/// A party trusted to sign statements about code, such as a build pipeline.
pub struct Attestor {
    pub id: String,
    pub key: PublicKey,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schema(as = Attestation)]
pub struct AttestationRequest {
    /// Identifies the code that the agent runs, such as `sha256:` followed by an image's digest.
    code_digest: String,
    /// The signed statement: `attestor`, `codeDigest` and `signature`, and optionally `agentId` and
    /// `expiresAt`. Without one, the digest is only declared, and any existing attestation is
    /// withdrawn.
    #[schema(value_type = Option<Object>)]
    statement: Option<Map<String, Value>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct AttestationStatement {
    attestor: String,
    code_digest: String,
    agent_id: Option<String>,
    expires_at: Option<Time>,
}

impl RegistryService {
    pub async fn record_attestation(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        request: AttestationRequest,
    ) -> Result<AgentView, Error> {
        let (id, _) = self.agents.find_managed(by, &id).await?;
        let attestation = self.verify_attestation(&id, request)?;
        let event = AuditEntryType::Code.with(json!({"by": by, "code": attestation}));
        let recorded = self
            .agents
            .update(by, id.to_string(), move |txn, id, agent, policy| {
                txn.audit(Some(id), &event)?;
                txn.put(AttestationRecord::key(id), attestation.clone());
                let changes = match &attestation.attestor {
                    // The agent's identity source attests its code, and that takes precedence.
                    _ if agent.code_vouched => Vec::new(),
                    Some(_) => agent
                        .standing
                        .attest(attestation.expires_at, txn.now(), policy),
                    None => agent.standing.withdraw_attestation(txn.now(), policy),
                };
                audit_trust_changes(txn, id, &changes)
            });
        recorded.await?;
        self.agent_view(by, &id).await
    }

    fn verify_attestation(
        &self,
        agent_id: &AgentId,
        request: AttestationRequest,
    ) -> Result<AttestationRecord, Error> {
        let code_digest = request.code_digest;
        if !(1..=MAX_DIGEST_BYTES).contains(&code_digest.len())
            || !code_digest.bytes().all(|byte| byte.is_ascii_graphic())
        {
            return Err(Error::invalid(
                "codeDigest: must be 1 to 200 ASCII characters with no space",
            ));
        }
        let Some(signed) = request.statement else {
            return Ok(AttestationRecord {
                code_digest,
                attestor: None,
                expires_at: None,
            });
        };
        let invalid = |problem: &str| Error::invalid(format!("statement: {problem}"));
        let statement: AttestationStatement = serde_json::from_value(Value::Object(signed.clone()))
            .map_err(|error| invalid(&crate::text::printable(&error.to_string(), 200)))?;
        let mut attestors = self.settings.attestors.iter();
        let attestor = attestors.find(|attestor| attestor.id == statement.attestor);
        let attestor =
            attestor.ok_or_else(|| invalid("no [[attestors]] entry has this attestor's id"))?;
        if !signed_json::is_signed_by(&attestor.key, &signed) {
            Err(invalid("the signature is not the attestor's"))
        } else if statement.code_digest != code_digest {
            Err(invalid(
                "it is about another codeDigest than the one declared",
            ))
        } else if statement
            .agent_id
            .is_some_and(|subject| subject != agent_id.as_str())
        {
            Err(invalid("it is about another agent"))
        } else if statement
            .expires_at
            .is_some_and(|at| at <= self.clock.now())
        {
            Err(invalid("it has expired"))
        } else {
            Ok(AttestationRecord {
                code_digest,
                attestor: Some(statement.attestor),
                expires_at: statement.expires_at,
            })
        }
    }
}
