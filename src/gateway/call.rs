//! An incoming request, with the validation and body handling that all protocols share.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Mutex;

use axum::body::Body;
use axum::extract::Request;
use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method};

use super::json::LosslessJson;
use super::path::UrlPath;
use super::{method_not_allowed, unsupported_media_type};
use crate::body::{self, ReadAhead};
use crate::crypto::signed_json;
use crate::guard::Refusal;
use crate::guard::credential::{CredentialKind, single_header};
use crate::guard::refusal::body_refusal;
use crate::proof::Proof;
use crate::text::printable;

/// Headers that make some frameworks route by a different method than the rules matched.
const METHOD_OVERRIDES: [&str; 3] = [
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
];

pub struct IncomingCall {
    pub head: Parts,
    pub path: UrlPath,
    /// The JSON-RPC id, once it has been read, to be echoed in an error response.
    pub rpc_id: LosslessJson,
    /// A signature carried in the body. It takes precedence over a credential in the headers.
    pub body_proof: Option<Proof>,
    /// The body to forward differs from the body received.
    pub body_rewritten: bool,
    pub body_limit: usize,
    /// In forward-auth mode, how much of the body the proxy sent.
    pub relayed_body: RelayedBody,
    /// The mutex is only there because `Body` is not `Sync`.
    unread_body: Mutex<Option<Body>>,
    /// The body as received, and the body to forward.
    buffered_body: Option<(Bytes, Bytes)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum RelayedBody {
    Whole,
    Partial,
    /// The proxy sent no body, although the original request may have one.
    Omitted,
}

/// The caller's IP address, as a request extension.
#[derive(Clone, Copy)]
pub struct CallerIp(pub IpAddr);

impl IncomingCall {
    pub fn new(request: Request, body_limit: usize) -> Self {
        let (head, body) = request.into_parts();
        Self {
            head,
            path: UrlPath::default(),
            rpc_id: LosslessJson::Null,
            body_proof: None,
            body_rewritten: false,
            body_limit,
            relayed_body: RelayedBody::Whole,
            unread_body: Some(body).into(),
            buffered_body: None,
        }
    }

    /// Refuses methods and headers that could bypass the rules, and normalises the path.
    pub fn validate(&mut self) -> Result<(), Refusal> {
        let (method, headers) = (&self.head.method, &self.head.headers);
        if matches!(*method, Method::CONNECT | Method::TRACE)
            || !method
                .as_str()
                .bytes()
                .all(|byte| byte.is_ascii_uppercase())
        {
            return Err(method_not_allowed(
                "the gateway does not forward this method",
            ));
        }
        // Only WebSocket is refused: Java clients offer an h2c or TLS upgrade on ordinary requests,
        // and continue normally when the offer is ignored.
        if self
            .upgrade_protocols()
            .any(|protocol| protocol.starts_with("websocket"))
        {
            return Err(Refusal::invalid(
                "the gateway does not upgrade connections, since it could not decide what follows",
            ));
        }
        if let Some(name) = headers
            .keys()
            .find(|name| METHOD_OVERRIDES.contains(&&*normalise_header_name(name)))
        {
            return Err(Refusal::invalid(format!(
                "the header {name} is not allowed; use the real method"
            )));
        }
        let path = UrlPath::normalise(self.head.uri.path());
        self.path = path.map_err(|fault| Refusal::invalid(format!("the path {fault}")))?;
        Ok(())
    }

    /// The protocols that `Upgrade` offers, in lower case.
    pub fn upgrade_protocols(&self) -> impl Iterator<Item = String> {
        header_list_items(&self.head.headers, UPGRADE)
    }

    pub fn is_anonymous(&self) -> bool {
        self.body_proof.is_none() && CredentialKind::detect(&self.head.headers).is_none()
    }

    /// Buffers the whole body, and returns it as received.
    pub async fn read_body(&mut self) -> Result<Bytes, Refusal> {
        if self.relayed_body == RelayedBody::Partial {
            return Err(Refusal::invalid("the proxy sent only a part of the body"));
        }
        if let Some(body) = self.take_unread_body() {
            let bytes = Bytes::from(
                body::read_request(&self.head, body, self.body_limit)
                    .await
                    .map_err(body_refusal)?,
            );
            self.buffered_body = Some((bytes.clone(), bytes));
        }
        let read = self
            .buffered_body
            .as_ref()
            .map(|(received, _)| received.clone());
        read.ok_or_else(|| Refusal::internal("the body was needed after it had been passed on"))
    }

    /// Like [`Self::read_body`], but returns `None` if the body is too large or too slow. It is
    /// then forwarded as a stream, including the bytes already read.
    pub async fn try_read_body(&mut self) -> Result<Option<Bytes>, Refusal> {
        if let Some(body) = self.take_unread_body() {
            let read = body::try_read_request(&self.head, body, self.body_limit).await;
            match read.map_err(body_refusal)? {
                ReadAhead::Whole(bytes) => self.buffered_body = Some((bytes.clone(), bytes)),
                ReadAhead::Streaming(body) => self.unread_body = Some(body).into(),
            }
        }
        let read = self
            .buffered_body
            .as_ref()
            .filter(|_| self.relayed_body != RelayedBody::Partial);
        Ok(read.map(|(received, _)| received.clone()))
    }

    /// Parses the body as JSON. The `Content-Type` must be JSON too, because
    /// `{"amount":1,"x":"&amount=9&"}` is also a valid form, with a different amount.
    pub async fn read_json(&mut self) -> Result<LosslessJson, Refusal> {
        if !self.media_type()?.is_some_and(|kind| is_json(&kind)) {
            return Err(unsupported_media_type(
                "the gateway must read this body, so its Content-Type must be application/json",
            ));
        }
        self.require_plain_encoding()?;
        LosslessJson::parse(&self.read_body().await?)
    }

    /// Refuses a compressed body or a charset other than UTF-8, which the upstream would decode
    /// into something other than what the gateway read.
    pub fn require_plain_encoding(&self) -> Result<(), Refusal> {
        if self
            .head
            .headers
            .get_all(CONTENT_ENCODING)
            .iter()
            .any(|coding| coding != "identity")
        {
            return Err(unsupported_media_type(
                "the gateway must read this body, so it may not be compressed",
            ));
        }
        let kind = single_header(&self.head.headers, CONTENT_TYPE)?
            .unwrap_or_default()
            .to_ascii_lowercase();
        let mut parameters = kind
            .split(';')
            .skip(1)
            .map(|parameter| parameter.trim().replace('"', ""));
        if parameters
            .any(|parameter| !matches!(parameter.as_str(), "" | "charset=utf-8" | "charset=utf8"))
        {
            return Err(unsupported_media_type(
                "the gateway must read this body, so its Content-Type may have no parameter but charset=utf-8",
            ));
        }
        Ok(())
    }

    /// The `Content-Type` in lower case, without parameters.
    pub fn media_type(&self) -> Result<Option<String>, Refusal> {
        Ok(single_header(&self.head.headers, CONTENT_TYPE)?.map(media_type))
    }

    /// Refuses any query string, for protocols that put the whole request in the body. Some servers
    /// let query parameters override the body.
    pub fn reject_query(&self) -> Result<(), Refusal> {
        match self.head.uri.query() {
            None | Some("") => Ok(()),
            Some(_) => Err(Refusal::invalid("this endpoint takes no query string")),
        }
    }

    /// Replaces the body with the RFC 8785 canonical form of `signed`, which is exactly what an
    /// in-body signature covers. Returns those bytes and their parsed value. Decide on that value,
    /// because canonicalisation may round a number.
    pub fn canonicalise_body(
        &mut self,
        signed: &LosslessJson,
    ) -> Result<(Bytes, LosslessJson), Refusal> {
        let canonical = signed_json::canonical(&signed.to_value())
            .map_err(|error| Refusal::invalid(error.message))?;
        let (json, bytes) = (LosslessJson::parse(&canonical)?, Bytes::from(canonical));
        self.replace_body(bytes.clone());
        Ok((bytes, json))
    }

    pub fn replace_body(&mut self, bytes: Bytes) {
        self.body_rewritten = true;
        if let Some((_, forwarded)) = &mut self.buffered_body {
            *forwarded = bytes;
        }
    }

    /// The body to forward, and whether it is still arriving.
    pub fn take_body(&mut self) -> (Body, bool) {
        match self.take_unread_body() {
            Some(body) => {
                let arriving = !http_body::Body::is_end_stream(&body);
                (body, arriving)
            }
            None => (
                self.buffered_body
                    .as_ref()
                    .map(|(_, bytes)| bytes.clone())
                    .unwrap_or_default()
                    .into(),
                false,
            ),
        }
    }

    pub async fn discard_body(&mut self) {
        if let Some(body) = self.take_unread_body() {
            body::discard(&self.head, body).await;
        }
    }

    fn take_unread_body(&mut self) -> Option<Body> {
        self.unread_body.get_mut().ok()?.take()
    }

    /// Logs the path without the query, which may contain a secret.
    pub fn log_refusal(&self, refusal: &Refusal) {
        let (method, path) = (
            self.head.method.as_str(),
            printable(self.head.uri.path(), 200),
        );
        tracing::info!(
            method,
            path,
            code = refusal.code(),
            decision = refusal.decision_id(),
            cause = refusal.reason(),
            "call refused"
        );
    }
}

/// Replaces punctuation with `-`. CGI-style servers map `X-A`, `X_A` and `X.A` to one variable.
pub fn normalise_header_name(name: &HeaderName) -> Cow<'_, str> {
    let (name, is_punctuation) = (name.as_str(), |c: char| {
        c != '-' && !c.is_ascii_alphanumeric()
    });
    match name.contains(is_punctuation) {
        true => name.replace(is_punctuation, "-").into(),
        false => name.into(),
    }
}

/// The items of a comma-separated header, in lower case.
pub fn header_list_items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = String> {
    let lines = headers.get_all(name).into_iter();
    let items = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    let items = items.map(|item| String::from_utf8_lossy(item).trim().to_ascii_lowercase());
    items.filter(|item| !item.is_empty())
}

pub fn media_type(content_type: &str) -> String {
    content_type
        .split(';')
        .next()
        .unwrap_or_default()
        .trim()
        .to_ascii_lowercase()
}

/// Accepts `application/json` and `application/*+json`. A subtype that contains another type's name
/// is refused, because some servers detect the type by a substring search.
pub fn is_json(media_type: &str) -> bool {
    let vendor = media_type
        .strip_prefix("application/")
        .and_then(|rest| rest.strip_suffix("+json"));
    let is_plain = |name: &str| !name.contains([',', ' ', '/']) && !name.contains("urlencoded");
    media_type == "application/json" || vendor.is_some_and(is_plain)
}
