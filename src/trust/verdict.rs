//! The verdict on an action, and the reasons for refusing one.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::clock::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Allow,
    Deny,
    Review,
}

/// Why an action is not allowed. If several codes apply, the first in this list is used.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema,
)]
#[schema(as = Code)]
pub enum RefusalCode {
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

/// Why an action is denied or held for review.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ActionRefusal {
    pub code: RefusalCode,
    pub limit: Option<LimitKind>,
    /// Shown to the caller, so it never reveals a detector's or a gate's threshold.
    pub reason: String,
    /// For a rate or spend limit: how long until the same action would be within it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_after_seconds: Option<u64>,
    /// With [`RefusalCode::ReviewRequired`]: no reviewer will be asked, so the action is denied
    /// rather than held.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    unreviewable: bool,
}

impl ActionRefusal {
    pub fn new(code: RefusalCode, reason: impl Into<String>) -> Self {
        Self {
            code,
            limit: None,
            reason: reason.into(),
            retry_after_seconds: None,
            unreviewable: false,
        }
    }

    /// Denies an action that would need a person's approval, and cannot get one.
    pub fn unreviewable(reason: impl Into<String>) -> Self {
        Self {
            unreviewable: true,
            ..Self::new(RefusalCode::ReviewRequired, reason)
        }
    }

    pub(super) fn over_limit(limit: LimitKind, reason: String) -> Self {
        Self {
            limit: Some(limit),
            ..Self::new(RefusalCode::ActionLimit, reason)
        }
    }

    /// Sets `retry_after_seconds`. `fits_at` is `None` if waiting will not help.
    pub(super) fn with_retry_at(mut self, fits_at: Option<Time>, now: Time) -> Self {
        let wait_ms = fits_at.map(|at| at.ms_since(now).max(1).cast_unsigned());
        self.retry_after_seconds = wait_ms.map(|ms| ms.div_ceil(1_000));
        self
    }

    pub fn has_same_cause(&self, other: &Self) -> bool {
        let cause = |it: &Self| (it.code, it.limit, it.unreviewable);
        cause(self) == cause(other)
    }
}

impl Verdict {
    pub fn from_refusal(refusal: Option<&ActionRefusal>) -> Self {
        match refusal {
            None => Self::Allow,
            Some(it) if it.code == RefusalCode::ReviewRequired && !it.unreviewable => Self::Review,
            Some(_) => Self::Deny,
        }
    }
}

impl RefusalCode {
    /// Whether the credential itself was refused. That says nothing about the agent, since anyone
    /// can cause it.
    pub fn is_credential_error(self) -> bool {
        self < Self::KillSwitchActive
    }
}

impl fmt::Display for RefusalCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
