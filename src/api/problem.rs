//! Error responses as RFC 9457 problem details. The `/oauth` routes have their own format.

use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use crate::error::{Error, ErrorCode, ErrorKind};

const MEDIA_TYPE: &str = "application/problem+json";

#[derive(Serialize, utoipa::ToSchema)]
pub struct Problem<'a> {
    r#type: &'static str,
    title: &'static str,
    status: u16,
    detail: &'a str,
    /// A stable error code for programs to match on.
    code: &'static str,
    /// Present only in a 5xx. It equals the `X-Request-Id` header and `request_id` in the log.
    #[serde(rename = "requestId", skip_serializing_if = "Option::is_none")]
    request_id: Option<&'a str>,
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let (status, _) = status_and_code(self.kind);
        let response = (
            status,
            [(CONTENT_TYPE, MEDIA_TYPE)],
            problem_json(&self, None),
        );
        attach_error(response.into_response(), self)
    }
}

/// Rewrites a problem details body to include the request id. Handlers are not given the id, so
/// that a successful request does not pay for passing it.
pub fn add_request_id(response: &mut Response, error: &Error, request_id: &str) {
    let media_type = response.headers().get(CONTENT_TYPE);
    if media_type.is_some_and(|it| it == MEDIA_TYPE) {
        let body = problem_json(error, Some(request_id));
        let length = body.len().into();
        response.headers_mut().insert(CONTENT_LENGTH, length);
        *response.body_mut() = body.into();
    }
}

/// The HTTP status for a kind of error, and the `code` for an error that has none of its own.
pub fn status_and_code(kind: ErrorKind) -> (StatusCode, &'static str) {
    match kind {
        ErrorKind::Invalid
        | ErrorKind::InvalidScope
        | ErrorKind::InvalidTarget
        | ErrorKind::InvalidDpopProof
        | ErrorKind::UnsupportedGrant
        | ErrorKind::UnsupportedToken => (StatusCode::BAD_REQUEST, "ATTP-INVALID-REQUEST"),
        ErrorKind::Unauthenticated => (StatusCode::UNAUTHORIZED, "ATTP-UNAUTHENTICATED"),
        ErrorKind::Forbidden | ErrorKind::Stopped => (StatusCode::FORBIDDEN, "ATTP-FORBIDDEN"),
        ErrorKind::NotFound => (StatusCode::NOT_FOUND, "ATTP-NOT-FOUND"),
        ErrorKind::MethodNotAllowed => (StatusCode::METHOD_NOT_ALLOWED, "ATTP-METHOD-NOT-ALLOWED"),
        ErrorKind::Conflict => (StatusCode::CONFLICT, "ATTP-CONFLICT"),
        ErrorKind::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "ATTP-TOO-LARGE"),
        ErrorKind::RateLimited { .. } => (StatusCode::TOO_MANY_REQUESTS, "ATTP-RATE-LIMITED"),
        ErrorKind::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, "ATTP-UNAVAILABLE"),
        ErrorKind::Internal => (StatusCode::INTERNAL_SERVER_ERROR, "ATTP-INTERNAL"),
    }
}

/// Adds `Retry-After` where it applies, and attaches the error for the dispatcher to log.
pub fn attach_error(mut response: Response, error: Error) -> Response {
    let retry_after_seconds = match error.kind {
        ErrorKind::RateLimited {
            retry_after_seconds,
        } => Some(retry_after_seconds),
        ErrorKind::Unavailable => Some(1),
        _ => None,
    };
    if let Some(seconds) = retry_after_seconds {
        response
            .headers_mut()
            .insert(RETRY_AFTER, HeaderValue::from(seconds));
    }
    response.extensions_mut().insert(error);
    response
}

fn problem_json(error: &Error, request_id: Option<&str>) -> Vec<u8> {
    let (status, code) = status_and_code(error.kind);
    let problem = Problem {
        r#type: "about:blank",
        title: status.canonical_reason().unwrap_or_default(),
        status: status.as_u16(),
        detail: &error.hint,
        code: error.code.map_or(code, ErrorCode::as_str),
        request_id,
    };
    serde_json::to_vec(&problem).unwrap_or_default()
}
