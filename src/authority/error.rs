//! The one error of every use case. It keeps apart what programs match on (kind and code), the
//! hint for the caller, and the detail that only the log may see.

use crate::crypto::CryptoError;
use crate::identity::IdentityError;
use crate::store::StoreError;

pub const IDENTITY_INVALID: &str = "ATTP-IDENTITY-INVALID";
pub const KILL_SWITCH_ACTIVE: &str = "ATTP-KILL-SWITCH-ACTIVE";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", detail.as_deref().unwrap_or(hint))]
pub struct Error {
    pub kind: Kind,
    /// An `ATTP-…` code, where one applies.
    pub code: Option<&'static str>,
    pub hint: String,
    pub detail: Option<String>,
    /// The store did not answer, as against one that answered and refused.
    pub store_is_away: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Invalid,
    InvalidScope,
    InvalidTarget,
    InvalidDpopProof,
    UnsupportedGrant,
    UnsupportedToken,
    Unauthenticated,
    Forbidden,
    /// The agent, its principal or everything is stopped.
    Stopped,
    NotFound,
    MethodNotAllowed,
    Conflict,
    TooLarge,
    RateLimited {
        retry_after_seconds: u32,
    },
    Unavailable,
    Internal,
}

impl Error {
    pub fn new(kind: Kind, hint: impl Into<String>) -> Self {
        Self {
            kind,
            code: None,
            hint: hint.into(),
            detail: None,
            store_is_away: false,
        }
    }

    pub fn invalid(hint: impl Into<String>) -> Self {
        Self::new(Kind::Invalid, hint)
    }

    /// A credential that proves nothing.
    pub fn identity(hint: impl Into<String>) -> Self {
        Self::invalid(hint).with_code(IDENTITY_INVALID)
    }

    /// The same refusal, of a credential with which a client authenticates.
    pub fn of_client(error: impl Into<Self>) -> Self {
        let error = error.into();
        let kind = if error.is_fault() {
            error.kind
        } else {
            Kind::Unauthenticated
        };
        Self { kind, ..error }
    }

    /// Says which of several things in a request was refused.
    pub fn about(mut self, what: &str) -> Self {
        self.hint = format!("{what}: {}", self.hint);
        self
    }

    pub fn internal(detail: impl ToString) -> Self {
        Self::new(
            Kind::Internal,
            "the authority failed; its log has the cause",
        )
        .with_detail(detail)
    }

    pub fn with_code(mut self, code: &'static str) -> Self {
        self.code = Some(code);
        self
    }

    pub fn with_detail(mut self, detail: impl ToString) -> Self {
        self.detail = Some(detail.to_string());
        self
    }

    /// True when the authority could not decide, as opposed to having refused.
    pub fn is_fault(&self) -> bool {
        matches!(self.kind, Kind::Unavailable | Kind::Internal)
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        super::COUNTS.store_failures.inc();
        let hint = match error {
            StoreError::Unavailable(_) => "the store is not answering; try again shortly",
            StoreError::Unreplicated(_) => {
                "too few replicas of the store have confirmed this; it may have taken effect, so \
                 send it again until it succeeds"
            }
            StoreError::Unusable(_) => "the store needs an operator; the log has the cause",
        };
        Self {
            store_is_away: matches!(error, StoreError::Unavailable(_)),
            ..Self::new(Kind::Unavailable, hint).with_detail(error)
        }
    }
}

impl From<IdentityError> for Error {
    fn from(error: IdentityError) -> Self {
        match error {
            IdentityError::Refused(hint) => Self::identity(hint),
            IdentityError::Unavailable(hint) => Self::new(Kind::Unavailable, hint),
        }
    }
}

impl From<CryptoError> for Error {
    fn from(error: CryptoError) -> Self {
        if error.is_outage() {
            let hint = "the PKCS#11 token is not signing; try again shortly";
            return Self::new(Kind::Unavailable, hint).with_detail(error);
        }
        Self::internal(error)
    }
}
