//! What is known of a call that an agent asked for. Its spend, its idempotency key, its approval
//! and any invitation to retry all follow from this.

use http::{HeaderName, HeaderValue};

pub const EXECUTION: HeaderName = HeaderName::from_static("x-attp-execution");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Execution {
    /// Certainly not carried out. The spend, the key and the approval are given back.
    NotRun,
    /// The action stays `pending` and spent, and nobody is invited to retry.
    MayHaveRun,
    Ran,
}

impl Execution {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::NotRun => "not-run",
            Self::MayHaveRun => "may-have-run",
            Self::Ran => "ran",
        }
    }

    /// Of a call with two parts.
    pub fn and(self, other: Self) -> Self {
        if self == other {
            self
        } else {
            Self::MayHaveRun
        }
    }
}

impl From<Execution> for HeaderValue {
    fn from(execution: Execution) -> Self {
        Self::from_static(execution.as_str())
    }
}
