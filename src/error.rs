//! The error type that all services return. It separates what programs match on (the kind and the
//! code), the hint for the caller, and the detail that only the log may show.

use crate::crypto::CryptoError;
use crate::identity::IdentityError;
use crate::store::StoreError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", detail.as_deref().unwrap_or(hint))]
pub struct Error {
    pub kind: ErrorKind,
    /// If set, sent instead of the default code for `kind`.
    pub code: Option<ErrorCode>,
    /// The message for the caller.
    pub hint: String,
    /// The cause, for the log. It is never sent to the caller.
    pub detail: Option<String>,
    /// True if the store did not respond, as opposed to responding with an error.
    pub store_unreachable: bool,
}

/// The class of an error, which determines its HTTP status and its OAuth error code.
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
    /// A kill switch is active: the agent's, its principal's or the global freeze.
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

/// The `ATTP-…` codes that are more specific than an [`ErrorKind`].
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

    /// The agent's credential is not valid.
    pub fn invalid_identity(hint: impl Into<String>) -> Self {
        Self::invalid(hint).with_code(ErrorCode::IdentityInvalid)
    }

    /// Converts the refusal of a credential into a failure of client authentication. A server error
    /// keeps its kind.
    pub fn client_auth_failure(error: impl Into<Self>) -> Self {
        let error = error.into();
        let kind = if error.is_server_error() {
            error.kind
        } else {
            ErrorKind::Unauthenticated
        };
        Self { kind, ..error }
    }

    /// Prefixes the hint with the part of the request that was refused.
    pub fn with_hint_prefix(mut self, what: &str) -> Self {
        self.hint = format!("{what}: {}", self.hint);
        self
    }

    /// An unexpected failure. The caller gets a generic hint, and `detail` goes to the log.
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

    /// Whether the agent's credential was not valid.
    pub fn is_invalid_identity(&self) -> bool {
        self.code == Some(ErrorCode::IdentityInvalid)
    }

    /// Whether the authority failed to decide, as opposed to refusing the request.
    pub fn is_server_error(&self) -> bool {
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
            IdentityError::Refused(hint) => Self::invalid_identity(hint),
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
