//! The types of audit entries. docs/audit.md lists the members of each.

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The `type` member of an audit entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum AuditEntryType {
    // Enrolment and tokens.
    Enrol,
    Token,
    TokenRevoked,
    Claim,

    // Changes to an agent's standing.
    Grant,
    Ceiling,
    Level,
    Attestation,
    Approval,
    Penalty,
    Anomaly,
    Dismissal,

    // Decisions and reviews.
    Action,
    Evidence,
    Outcome,
    /// Only sent as an event, never written to a chain.
    ReviewRequested,
    Review,
    Clearance,

    // The registry.
    PrincipalCreated,
    PrincipalChanged,
    ApiKeyRotated,
    GrantRequested,
    ApprovalRequested,
    Passport,
    Code,
    Delete,
    AgentIdReleased,
    AgentKeyReleased,

    // Challenges and stops.
    Challenge,
    Suspend,
    Kill,
    Revoke,
    Quarantine,
    Reactivate,
    FreezeRequested,
    Freeze,
    UnfreezeRequested,
    Unfreeze,

    // ATEP track records.
    Session,
    Settlement,
    PassportImported,
    Tier,
    TierReview,
    TierDemoted,
    TierReinstated,

    // Signing keys.
    KeyPublished,
    KeyActivated,
    KeyRevoked,
}

/// An audit entry before the transaction adds its time and its agent.
pub struct AuditEvent<F = Value> {
    pub entry_type: AuditEntryType,
    /// Serializes as a JSON object, without `type`.
    pub fields: F,
}

impl AuditEntryType {
    /// `None` for a type that this build does not know, such as one that a later release wrote.
    pub fn of_entry(entry: &Value) -> Option<Self> {
        Self::deserialize(entry.get("type")?).ok()
    }

    pub fn with<F: Serialize>(self, fields: F) -> AuditEvent<F> {
        AuditEvent {
            entry_type: self,
            fields,
        }
    }
}
