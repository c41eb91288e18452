//! The one error of every use case. It keeps apart what programs match on (kind and code), the
//! hint for the caller, and the detail that only the log may see.

use crate::crypto::CryptoError;
use crate::identity::IdentityError;
use crate::store::StoreError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", detail.as_deref().unwrap_or(hint))]
pub struct Error {
    pub kind: ErrorKind,
    /// Sent in place of the kind's own code.
    pub code: Option<ErrorCode>,
    pub hint: String,
    pub detail: Option<String>,
    /// The store did not answer, as against one that answered and refused.
    pub store_unreachable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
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

/// The `ATTP-…` codes that say more than an error's kind does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorCode {
    IdentityInvalid,
    KillSwitchActive,
    NonceReplay,
    Overloaded,
}

impl ErrorCode {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::IdentityInvalid => "ATTP-IDENTITY-INVALID",
            Self::KillSwitchActive => "ATTP-KILL-SWITCH-ACTIVE",
            Self::NonceReplay => "ATTP-NONCE-REPLAY",
            Self::Overloaded => crate::body::OVERLOADED,
        }
    }
}

impl Error {
    pub fn new(kind: ErrorKind, hint: impl Into<String>) -> Self {
        Self {
            kind,
            code: None,
            hint: hint.into(),
            detail: None,
            store_unreachable: false,
        }
    }

    pub fn invalid(hint: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, hint)
    }

    pub fn conflict(hint: impl Into<String>) -> Self {
        Self::new(ErrorKind::Conflict, hint)
    }

    /// A credential that proves nothing.
    pub fn identity(hint: impl Into<String>) -> Self {
        Self::invalid(hint).with_code(ErrorCode::IdentityInvalid)
    }

    /// The same refusal, of a credential with which a client authenticates.
    pub fn of_client(error: impl Into<Self>) -> Self {
        let error = error.into();
        let kind = if error.is_fault() {
            error.kind
        } else {
            ErrorKind::Unauthenticated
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
            ErrorKind::Internal,
            "the authority failed; its log has the cause",
        )
        .with_detail(detail)
    }

    pub fn with_code(mut self, code: ErrorCode) -> Self {
        self.code = Some(code);
        self
    }

    pub fn with_detail(mut self, detail: impl ToString) -> Self {
        self.detail = Some(detail.to_string());
        self
    }

    /// True when the agent's credential proved nothing.
    pub fn is_invalid_identity(&self) -> bool {
        self.code == Some(ErrorCode::IdentityInvalid)
    }

    /// True when the authority could not decide, as opposed to having refused.
    pub fn is_fault(&self) -> bool {
        matches!(self.kind, ErrorKind::Unavailable | ErrorKind::Internal)
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        let hint = match error {
            StoreError::Unavailable(_) => "the store is not answering; try again shortly",
            StoreError::Unreplicated(_) => {
                "too few replicas of the store have confirmed this; it may have taken effect, so \
                 send it again until it succeeds"
            }
            StoreError::Unusable(_) => "the store needs an operator; the log has the cause",
        };
        Self {
            store_unreachable: matches!(error, StoreError::Unavailable(_)),
            ..Self::new(ErrorKind::Unavailable, hint).with_detail(error)
        }
    }
}

impl From<IdentityError> for Error {
    fn from(error: IdentityError) -> Self {
        match error {
            IdentityError::Refused(hint) => Self::identity(hint),
            IdentityError::Unavailable(hint) => Self::new(ErrorKind::Unavailable, hint),
        }
    }
}

impl From<CryptoError> for Error {
    fn from(error: CryptoError) -> Self {
        if error.is_outage() {
            let hint = "the PKCS#11 token is not signing; try again shortly";
            return Self::new(ErrorKind::Unavailable, hint).with_detail(error);
        }
        Self::internal(error)
    }
}
