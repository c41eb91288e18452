//! The reason that a person may give for a change.

use serde::Deserialize;

use crate::error::Error;

const MAX_REASON_CHARS: usize = 1024;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Why {
    /// Kept in the audit chain, and not shown to the agent.
    #[schema(max_length = 1024)]
    reason: Option<String>,
}

impl Why {
    pub fn reason(self) -> Result<Option<String>, Error> {
        checked_reason(self.reason)
    }
}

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
