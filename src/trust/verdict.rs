//! The words in which an action is answered.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Allow,
    Deny,
    Review,
}

/// Why an action is not allowed. The first that applies wins.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema,
)]
pub enum Code {
    #[serde(rename = "ATTP-IDENTITY-INVALID")]
    IdentityInvalid,
    #[serde(rename = "ATTP-TIMESTAMP-EXPIRED")]
    TimestampExpired,
    #[serde(rename = "ATTP-NONCE-REPLAY")]
    NonceReplay,
    #[serde(rename = "ATTP-KILL-SWITCH-ACTIVE")]
    KillSwitchActive,
    #[serde(rename = "ATTP-SCOPE-DENIED")]
    ScopeDenied,
    #[serde(rename = "ATTP-TRUST-INSUFFICIENT")]
    TrustInsufficient,
    #[serde(rename = "ATTP-SANCTIONS-MATCH")]
    SanctionsMatch,
    #[serde(rename = "ATTP-GATE-DENY")]
    GateDeny,
    #[serde(rename = "ATTP-ACTION-LIMIT")]
    ActionLimit,
    #[serde(rename = "ATTP-REVIEW-REQUIRED")]
    ReviewRequired,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub enum LimitKind {
    PerAction,
    Daily,
    Principal,
    Rate,
}

/// A denial or a hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    pub code: Code,
    pub limit: Option<LimitKind>,
    /// For the caller, so it never gives away a detector's or a gate's threshold.
    pub reason: String,
}

impl Refusal {
    pub fn new(code: Code, reason: impl Into<String>) -> Self {
        Self {
            code,
            limit: None,
            reason: reason.into(),
        }
    }

    pub(super) fn over(limit: LimitKind, reason: String) -> Self {
        Self {
            code: Code::ActionLimit,
            limit: Some(limit),
            reason,
        }
    }
}

impl Verdict {
    pub fn of(refusal: Option<&Refusal>) -> Self {
        match refusal.map(|refusal| refusal.code) {
            None => Self::Allow,
            Some(Code::ReviewRequired) => Self::Review,
            Some(_) => Self::Deny,
        }
    }
}

impl Code {
    /// Such a refusal says nothing about the agent, since anyone can bring it about.
    pub fn is_about_the_credential(self) -> bool {
        self < Self::KillSwitchActive
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
