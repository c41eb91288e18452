//! Refusals, and their HTTP and gRPC responses.

use std::fmt;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Map, Value};

use super::execution::{EXECUTION, Execution};
use crate::body::{BodyError, OVERLOADED};

pub(crate) const DECISION_ID: &str = "x-attp-decision-id";
pub(crate) const IDENTITY_INVALID: &str = "ATTP-IDENTITY-INVALID";
pub(crate) const TIMESTAMP_EXPIRED: &str = "ATTP-TIMESTAMP-EXPIRED";
pub(crate) const NONCE_REPLAY: &str = "ATTP-NONCE-REPLAY";
pub(crate) const KILL_SWITCH_ACTIVE: &str = "ATTP-KILL-SWITCH-ACTIVE";
pub(crate) const KEY_CONFLICT: &str = "ATTP-CONFLICT";
pub(crate) const UNAVAILABLE: &str = "ATTP-UNAVAILABLE";
pub(crate) const GRPC_PUSHBACK: &str = "grpc-retry-pushback-ms";
const UNAUTHENTICATED: &str = "ATTP-UNAUTHENTICATED";

/// The reason that a request or an action was refused.
///
/// It converts to an RFC 9457 problem response, so an axum handler can return it with `?`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Refusal(Box<RefusalInner>);

#[derive(Clone, Debug)]
struct RefusalInner {
    status: StatusCode,
    code: String,
    reason: String,
    /// Extension members of the problem document (RFC 9457 section 3.2), such as `decisionId`.
    extensions: Vec<(&'static str, String)>,
    /// `None` if the execution state does not apply, for example when a response that is only being
    /// read is cut off.
    execution: Option<Execution>,
    retry_after_seconds: Option<u64>,
}

impl Refusal {
    /// The machine-readable code, such as `ATTP-ACTION-LIMIT`. Later versions may add codes.
    pub fn code(&self) -> &str {
        &self.0.code
    }

    /// A human-readable explanation that is safe to show to the caller.
    pub fn reason(&self) -> &str {
        &self.0.reason
    }

    /// The HTTP status to respond with. It is 202 for an action that is held for human review.
    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// The id of the authority's decision, if it made one.
    pub fn decision_id(&self) -> Option<&str> {
        self.extension("decisionId")
    }

    /// For an action that is held for review: the id to resend it with once it is approved.
    pub fn action_id(&self) -> Option<&str> {
        self.extension("actionId")
    }

    /// For `ATTP-ACTION-LIMIT`, the limit that was exceeded: `perAction`, `daily`, `principal` or
    /// `rate`.
    pub fn limit(&self) -> Option<&str> {
        self.extension("limit")
    }

    /// How long to wait before retrying the same request, if waiting can help. Always `None` for a
    /// request that [may have been carried out](Self::may_have_run).
    pub fn retry_after(&self) -> Option<Duration> {
        let is_transient = matches!(self.status().as_u16(), 429 | 502 | 503);
        let seconds = self.0.retry_after_seconds.or(is_transient.then_some(1));
        seconds
            .filter(|_| !self.may_have_run())
            .map(Duration::from_secs)
    }

    /// Whether an earlier attempt at this action, or an earlier payment of this request, was or may
    /// have been carried out. If so, resending it under a new id could pay twice.
    pub fn may_have_run(&self) -> bool {
        self.0.execution.is_some_and(|it| it != Execution::NotRun)
    }
}

impl Refusal {
    fn extension(&self, wanted: &str) -> Option<&str> {
        let extension = self.0.extensions.iter().find(|(name, _)| *name == wanted);
        extension.map(|(_, value)| value.as_str())
    }

    pub(crate) fn new(
        status: StatusCode,
        code: impl Into<String>,
        reason: impl Into<String>,
    ) -> Self {
        Self(Box::new(RefusalInner {
            status,
            code: code.into(),
            reason: reason.into(),
            extensions: Vec::new(),
            execution: Some(Execution::NotRun),
            retry_after_seconds: None,
        }))
    }

    /// A denial by the authority. An unknown code is treated as an ordinary 403.
    pub(crate) fn denied(code: &str, reason: impl Into<String>) -> Self {
        let status = match code {
            IDENTITY_INVALID | TIMESTAMP_EXPIRED | NONCE_REPLAY => StatusCode::UNAUTHORIZED,
            _ => StatusCode::FORBIDDEN,
        };
        Self::new(status, code, reason)
    }

    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "ATTP-INVALID-REQUEST", reason)
    }

    pub(crate) fn identity(reason: impl Into<String>) -> Self {
        Self::denied(IDENTITY_INVALID, reason)
    }

    pub(crate) fn anonymous() -> Self {
        let reason =
            "prove the agent with an access token in Authorization, or by signing the request";
        Self::new(StatusCode::UNAUTHORIZED, UNAUTHENTICATED, reason)
    }

    pub(crate) fn unavailable() -> Self {
        let reason =
            "the trust authority cannot be reached, so nothing is allowed; try again shortly";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, UNAVAILABLE, reason)
    }

    pub(crate) fn internal(reason: impl Into<String>) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "ATTP-INTERNAL", reason)
    }

    pub(crate) fn with_member(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.0.extensions.push((name, value.into()));
        self
    }

    pub(crate) fn with_status(mut self, status: StatusCode) -> Self {
        self.0.status = status;
        self
    }

    pub(crate) fn with_execution(mut self, execution: Option<Execution>) -> Self {
        self.0.execution = execution;
        self
    }

    pub(crate) fn with_retry_after(mut self, seconds: Option<u64>) -> Self {
        self.0.retry_after_seconds = seconds;
        self
    }

    /// Marks the refusal as coming after `what` may have been carried out. The reason says so, and
    /// a status that clients retry automatically becomes 502.
    pub(crate) fn after_possible_execution(mut self, what: &str) -> Self {
        if self.may_have_run() {
            return self;
        }
        let cause = match self.code() {
            UNAVAILABLE => "the trust authority cannot be reached",
            _ => self.reason(),
        };
        self.0.reason = format!(
            "{what} may have been carried out, so check with the service before you repeat it: {cause}"
        );
        if matches!(self.status().as_u16(), 401 | 429 | 503) {
            self.0.status = StatusCode::BAD_GATEWAY;
        }
        self.with_execution(Some(Execution::MayHaveRun))
            .with_retry_after(None)
    }

    /// The machine-readable members: `code`, `execution`, `retryAfterSeconds` and the extensions.
    pub(crate) fn members(&self) -> Map<String, Value> {
        let more = self
            .0
            .extensions
            .iter()
            .map(|(name, value)| (*name, value.as_str()));
        let execution = self.0.execution.map(|it| ("execution", it.as_str()));
        let texts = more.chain([("code", self.code())]).chain(execution);
        let mut members: Map<_, _> = texts
            .map(|(name, value)| (name.into(), value.into()))
            .collect();
        if let Some(wait) = self.retry_after() {
            members.insert("retryAfterSeconds".into(), wait.as_secs().into());
        }
        members
    }

    pub(crate) fn problem(&self) -> Value {
        let mut members = self.members();
        members.insert("type".into(), "about:blank".into());
        members.insert("title".into(), self.status().canonical_reason().into());
        members.insert("status".into(), self.status().as_u16().into());
        members.insert("detail".into(), self.reason().into());
        members.into()
    }

    /// A response with the refusal's status and headers, and a body in the calling protocol's
    /// format.
    pub(crate) fn protocol_response(&self, content_type: &'static str, body: &Value) -> Response {
        let mut headers = self.headers();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        if self.status() == StatusCode::UNAUTHORIZED {
            headers.insert(WWW_AUTHENTICATE, encode_header_text(&self.challenge(None)));
        }
        if let Some(wait) = self.retry_after() {
            headers.insert(RETRY_AFTER, wait.as_secs().into());
        }
        (self.status(), headers, body.to_string()).into_response()
    }

    /// The `WWW-Authenticate` value (RFC 6750 section 3). `metadata` is the URL of the protected
    /// resource metadata (RFC 9728), if there is any.
    pub(crate) fn challenge(&self, metadata: Option<&str>) -> String {
        let error = if self.code() == UNAUTHENTICATED {
            ""
        } else {
            ", error=\"invalid_token\""
        };
        match metadata {
            Some(url) => format!("Bearer resource_metadata=\"{url}\"{error}"),
            None => format!("Bearer realm=\"attp\"{error}"),
        }
    }

    /// The refusal as gRPC trailers. `tonic::Status::from_header_map` converts them to a status.
    pub fn grpc_trailers(&self) -> HeaderMap {
        let status: u16 = match self.status().as_u16() {
            400 | 415 => 3,
            504 => 4,
            409 => 6,
            413 | 429 => 8,
            202 => 9,
            404 | 405 => 12,
            500 => 13,
            // UNKNOWN, because clients retry on UNAVAILABLE.
            502 if self.may_have_run() => 2,
            502 | 503 => 14,
            401 => 16,
            _ => 7,
        };
        let mut trailers = self.headers();
        trailers.insert("grpc-status", status.into());
        // gRFC A6: how long a retry policy must wait. A negative value forbids the retry.
        if self.may_have_run() {
            trailers.insert(GRPC_PUSHBACK, (-1).into());
        } else if let Some(wait) = self.retry_after() {
            trailers.insert(GRPC_PUSHBACK, wait.as_secs().saturating_mul(1_000).into());
        }
        trailers.insert(
            "grpc-message",
            encode_header_text(&self.to_string().replace('%', "%25")),
        );
        trailers
    }

    /// gRPC's "trailers-only" response.
    pub(crate) fn grpc_response(&self) -> Response {
        (
            self.grpc_trailers(),
            [(CONTENT_TYPE, "application/grpc")],
            Body::empty(),
        )
            .into_response()
    }

    /// Repeats the main members as headers, for callers that never see the body: gRPC clients, and
    /// clients behind nginx `auth_request`.
    fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        headers.insert("x-attp-code", encode_header_text(self.code()));
        headers.extend(self.0.execution.map(|it| (EXECUTION, it.into())));
        for (extension, value) in &self.0.extensions {
            match *extension {
                "decisionId" => headers.insert(DECISION_ID, encode_header_text(value)),
                "actionId" => headers.insert("x-attp-action-id", encode_header_text(value)),
                _ => None,
            };
        }
        headers
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code(), self.reason())
    }
}

impl std::error::Error for Refusal {}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        self.protocol_response("application/problem+json", &self.problem())
    }
}

pub(crate) fn body_refusal(error: BodyError) -> Refusal {
    match error {
        BodyError::TooLarge(_) => Refusal::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "ATTP-TOO-LARGE",
            error.to_string(),
        ),
        BodyError::Overloaded => Refusal::new(
            StatusCode::SERVICE_UNAVAILABLE,
            OVERLOADED,
            error.to_string(),
        ),
        _ => Refusal::invalid(error.to_string()),
    }
}

/// Percent-encodes what is not printable ASCII.
pub(crate) fn encode_header_text(text: &str) -> HeaderValue {
    percent_encode_header(text, CONTROLS)
}

/// Percent-encodes an id for a header. `%` and the space are encoded too, so that distinct ids have
/// distinct encodings.
pub(crate) fn encode_header_id(id: &str) -> HeaderValue {
    const AMBIGUOUS: &AsciiSet = &CONTROLS.add(b'%').add(b' ');
    percent_encode_header(id, AMBIGUOUS)
}

fn percent_encode_header(text: &str, set: &'static AsciiSet) -> HeaderValue {
    HeaderValue::try_from(utf8_percent_encode(text, set).to_string())
        .unwrap_or(HeaderValue::from_static(""))
}
