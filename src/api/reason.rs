//! The optional reason that a manager gives for a change.

use serde::Deserialize;

use crate::error::Error;

const MAX_REASON_CHARS: usize = 1024;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Why)]
pub struct ReasonBody {
    /// Recorded in the audit chain, and not shown to the agent.
    #[schema(max_length = 1024)]
    reason: Option<String>,
}

impl ReasonBody {
    pub fn into_checked(self) -> Result<Option<String>, Error> {
        checked_reason(self.reason)
    }
}

/// Rejects a reason that is too long.
pub fn checked_reason(reason: Option<String>) -> Result<Option<String>, Error> {
    if reason
        .as_ref()
        .is_some_and(|reason| reason.chars().count() > MAX_REASON_CHARS)
    {
        return Err(Error::invalid(
            "reason: longer than the limit of 1,024 characters",
        ));
    }
    Ok(reason)
}
