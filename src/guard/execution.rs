//! Whether a call that an agent requested was executed. This determines what happens to its spend,
//! idempotency key and approval, and whether the caller is told to retry.

use http::{HeaderName, HeaderValue};

pub const EXECUTION: HeaderName = HeaderName::from_static("x-attp-execution");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Execution {
    /// Definitely not executed. The spend, idempotency key and approval are released.
    NotRun,
    /// Unknown. The action stays `pending`, its amount stays spent, and the caller is not told to
    /// retry.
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

    /// The state of a call whose two parts have these states.
    pub fn combine(self, other: Self) -> Self {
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
