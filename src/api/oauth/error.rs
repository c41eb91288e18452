//! OAuth error responses (RFC 6749 section 5.2).

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::Serialize;

use super::NO_STORE;
use crate::api::problem;
use crate::error::{Error, ErrorCode, ErrorKind};

/// The ASCII characters to percent-encode, because an `error_description` may not contain them.
/// Non-ASCII characters are always encoded.
const DESCRIPTION_ESCAPES: &AsciiSet = &CONTROLS.add(b'\\');

pub struct OAuthError(Error);

#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = OAuthRefusal)]
pub struct OAuthErrorBody {
    error: &'static str,
    error_description: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    attp_code: Option<&'static str>,
}

impl From<Error> for OAuthError {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for OAuthError {
    fn into_response(self) -> Response {
        let Self(cause) = self;
        let status = match cause.kind {
            // RFC 8693 section 2.2.2: a subject token that policy rejects is a 400.
            ErrorKind::Stopped
            | ErrorKind::Forbidden
            | ErrorKind::NotFound
            | ErrorKind::Conflict => StatusCode::BAD_REQUEST,
            kind => problem::status_and_code(kind).0,
        };
        let body = OAuthErrorBody {
            error: match cause.kind {
                ErrorKind::InvalidScope => "invalid_scope",
                ErrorKind::InvalidTarget => "invalid_target",
                ErrorKind::InvalidDpopProof => "invalid_dpop_proof",
                ErrorKind::UnsupportedGrant => "unsupported_grant_type",
                ErrorKind::UnsupportedToken => "unsupported_token_type",
                ErrorKind::Unauthenticated => "invalid_client",
                ErrorKind::Forbidden => "unauthorized_client",
                ErrorKind::RateLimited { .. } => "slow_down",
                ErrorKind::Unavailable => "temporarily_unavailable",
                ErrorKind::Internal => "server_error",
                _ => "invalid_request",
            },
            error_description: utf8_percent_encode(
                &cause.hint.replace('"', "'"),
                DESCRIPTION_ESCAPES,
            )
            .collect(),
            attp_code: cause.code.map(ErrorCode::as_str),
        };
        problem::attach_error((status, NO_STORE, Json(body)).into_response(), cause)
    }
}
