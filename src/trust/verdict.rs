//! The words in which an action is answered.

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
    /// For a call rate or a budget: how long until the same action would fit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_after_seconds: Option<u64>,
    /// With [`Code::ReviewRequired`]: no person will be asked, so it is a denial and not a hold.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    unreviewable: bool,
}

impl Refusal {
    pub fn new(code: Code, reason: impl Into<String>) -> Self {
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
            ..Self::new(Code::ReviewRequired, reason)
        }
    }

    pub(super) fn over(limit: LimitKind, reason: String) -> Self {
        Self {
            limit: Some(limit),
            ..Self::new(Code::ActionLimit, reason)
        }
    }

    /// `fits_at` is `None` if waiting will not help.
    pub(super) fn until(mut self, fits_at: Option<Time>, now: Time) -> Self {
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
    pub fn of(refusal: Option<&Refusal>) -> Self {
        match refusal {
            None => Self::Allow,
            Some(it) if it.code == Code::ReviewRequired && !it.unreviewable => Self::Review,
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
