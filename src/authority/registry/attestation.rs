//! Code attestation: an attestor's signed word on the code that an agent declares it runs.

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
use crate::model::agent::audit_changes;
use crate::model::attestation::AttestationRecord;
use crate::model::manager::Manager;

const MAX_DIGEST_BYTES: usize = 200;

/// Someone whose statements about code are believed, such as a build pipeline.
pub struct Attestor {
    pub id: String,
    pub key: PublicKey,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schema(as = Attestation)]
pub struct AttestationRequest {
    /// The code that the agent runs, such as `sha256:` and an image's digest.
    code_digest: String,
    /// `attestor`, `codeDigest` and `signature`; optionally `agentId` and `expiresAt`. Without a
    /// statement the digest is only declared, and any attestation ends.
    #[schema(value_type = Option<Object>)]
    statement: Option<Map<String, Value>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Statement {
    attestor: String,
    code_digest: String,
    agent_id: Option<String>,
    expires_at: Option<Time>,
}

impl RegistryService {
    pub async fn attest(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        given: AttestationRequest,
    ) -> Result<AgentView, Error> {
        let (id, _) = self.agents.find_managed(by, &id).await?;
        let attested = self.check_attestation(&id, given)?;
        let event = AuditEntryType::Code.with(json!({"by": by, "code": attested}));
        let recorded = self
            .agents
            .update(by, id.to_string(), move |txn, id, agent, policy| {
                txn.audit(Some(id), &event)?;
                txn.put(AttestationRecord::key(id), attested.clone());
                let changes = match &attested.attestor {
                    _ if agent.code_vouched => Vec::new(),
                    Some(_) => agent
                        .standing
                        .attest(attested.expires_at, txn.now(), policy),
                    None => agent.standing.withdraw_attestation(txn.now(), policy),
                };
                audit_changes(txn, id, &changes)
            });
        recorded.await?;
        self.agent_view(by, &id).await
    }

    fn check_attestation(
        &self,
        agent_id: &AgentId,
        given: AttestationRequest,
    ) -> Result<AttestationRecord, Error> {
        let code_digest = given.code_digest;
        if !(1..=MAX_DIGEST_BYTES).contains(&code_digest.len())
            || !code_digest.bytes().all(|byte| byte.is_ascii_graphic())
        {
            return Err(Error::invalid(
                "codeDigest: must be 1 to 200 ASCII characters with no space",
            ));
        }
        let Some(signed) = given.statement else {
            return Ok(AttestationRecord {
                code_digest,
                attestor: None,
                expires_at: None,
            });
        };
        let refuse = |problem: &str| Error::invalid(format!("statement: {problem}"));
        let statement: Statement = serde_json::from_value(Value::Object(signed.clone()))
            .map_err(|error| refuse(&crate::text::printable(&error.to_string(), 200)))?;
        let mut attestors = self.settings.attestors.iter();
        let attestor = attestors.find(|attestor| attestor.id == statement.attestor);
        let attestor =
            attestor.ok_or_else(|| refuse("no [[attestors]] entry has this attestor's id"))?;
        if !signed_json::is_signed_by(&attestor.key, &signed) {
            Err(refuse("the signature is not the attestor's"))
        } else if statement.code_digest != code_digest {
            Err(refuse(
                "it is about another codeDigest than the one declared",
            ))
        } else if statement
            .agent_id
            .is_some_and(|named| named != agent_id.as_str())
        {
            Err(refuse("it is about another agent"))
        } else if statement
            .expires_at
            .is_some_and(|at| at <= self.clock.now())
        {
            Err(refuse("it has expired"))
        } else {
            Ok(AttestationRecord {
                code_digest,
                attestor: Some(statement.attestor),
                expires_at: statement.expires_at,
            })
        }
    }
}
