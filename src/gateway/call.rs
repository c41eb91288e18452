//! One incoming request, and the checks on its form that hold for every protocol.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Mutex;

use axum::body::Body;
use axum::extract::Request;
use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method};

use super::json::Json;
use super::path::Path;
use super::{not_allowed, unsupported};
use crate::body::{self, ReadAhead};
use crate::crypto::signed_json;
use crate::guard::Refusal;
use crate::guard::credential::{Offered, single};
use crate::guard::refusal::unreadable;
use crate::proof::Proof;
use crate::text::printable;

/// With these, a framework routes by another method than the one that was matched.
const METHOD_OVERRIDES: [&str; 3] = [
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
];

pub struct Call {
    pub head: Parts,
    pub path: Path,
    /// The JSON-RPC id, once it is known, for a refusal to carry.
    pub rpc_id: Json,
    /// A signature that came inside the body. It stands before any credential in the headers.
    pub proof: Option<Proof>,
    /// The body that is forwarded is not the one that came.
    pub rewritten: bool,
    pub body_limit: usize,
    /// In forward auth: how much of the body the proxy sent.
    pub relayed_body: RelayedBody,
    /// Behind a lock only because a body is not `Sync`.
    unread: Mutex<Option<Body>>,
    /// The body as it came, and as it is to be forwarded.
    read: Option<(Bytes, Bytes)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum RelayedBody {
    Whole,
    Partial,
    /// None was sent, though the method may have one.
    Unseen,
}

/// Where a request came from, in its extensions.
#[derive(Clone, Copy)]
pub struct Origin(pub IpAddr);

impl Call {
    pub fn new(request: Request, body_limit: usize) -> Self {
        let (head, body) = request.into_parts();
        Self {
            head,
            path: Path::default(),
            rpc_id: Json::Null,
            proof: None,
            rewritten: false,
            body_limit,
            relayed_body: RelayedBody::Whole,
            unread: Some(body).into(),
            read: None,
        }
    }

    pub fn check(&mut self) -> Result<(), Refusal> {
        let (method, headers) = (&self.head.method, &self.head.headers);
        if matches!(*method, Method::CONNECT | Method::TRACE)
            || !method
                .as_str()
                .bytes()
                .all(|byte| byte.is_ascii_uppercase())
        {
            return Err(not_allowed("the gateway does not forward this method"));
        }
        // Java's clients offer h2c or TLS on plain requests, and carry on when that is ignored.
        if self
            .upgrades()
            .any(|protocol| protocol.starts_with("websocket"))
        {
            return Err(Refusal::invalid(
                "the gateway does not upgrade connections, since it could not decide what follows",
            ));
        }
        if let Some(name) = headers
            .keys()
            .find(|name| METHOD_OVERRIDES.contains(&&*dashed(name)))
        {
            return Err(Refusal::invalid(format!(
                "the header {name} is not allowed; use the real method"
            )));
        }
        let path = Path::normalise(self.head.uri.path());
        self.path = path.map_err(|fault| Refusal::invalid(format!("the path {fault}")))?;
        Ok(())
    }

    /// The protocols that `Upgrade` offers, in lower case.
    pub fn upgrades(&self) -> impl Iterator<Item = String> {
        listed(&self.head.headers, UPGRADE)
    }

    pub fn is_anonymous(&self) -> bool {
        self.proof.is_none() && Offered::of(&self.head.headers).is_none()
    }

    /// The whole body, as it came.
    pub async fn bytes(&mut self) -> Result<Bytes, Refusal> {
        if self.relayed_body == RelayedBody::Partial {
            return Err(Refusal::invalid("the proxy sent only a part of the body"));
        }
        if let Some(body) = self.take_unread() {
            let bytes = Bytes::from(
                body::read_request(&self.head, body, self.body_limit)
                    .await
                    .map_err(unreadable)?,
            );
            self.read = Some((bytes.clone(), bytes));
        }
        let read = self.read.as_ref().map(|(came, _)| came.clone());
        read.ok_or_else(|| Refusal::internal("the body was needed after it had been passed on"))
    }

    /// The whole body, unless it is too large or too slow. It then streams, from its start.
    pub async fn bytes_unless_streaming(&mut self) -> Result<Option<Bytes>, Refusal> {
        if let Some(body) = self.take_unread() {
            let read = body::try_read_request(&self.head, body, self.body_limit).await;
            match read.map_err(unreadable)? {
                ReadAhead::Whole(bytes) => self.read = Some((bytes.clone(), bytes)),
                ReadAhead::Streaming(body) => self.unread = Some(body).into(),
            }
        }
        let read = self
            .read
            .as_ref()
            .filter(|_| self.relayed_body != RelayedBody::Partial);
        Ok(read.map(|(came, _)| came.clone()))
    }

    /// The body must also say that it is JSON: `{"amount":1,"x":"&amount=9&"}` is a form too.
    pub async fn json(&mut self) -> Result<Json, Refusal> {
        if !self.media_type()?.is_some_and(|kind| is_json(&kind)) {
            return Err(unsupported(
                "the gateway must read this body, so its Content-Type must be application/json",
            ));
        }
        self.check_plain()?;
        Json::parse(&self.bytes().await?)
    }

    /// Refuses a body whose bytes the upstream would decode into something else.
    pub fn check_plain(&self) -> Result<(), Refusal> {
        if self
            .head
            .headers
            .get_all(CONTENT_ENCODING)
            .iter()
            .any(|coding| coding != "identity")
        {
            return Err(unsupported(
                "the gateway must read this body, so it may not be compressed",
            ));
        }
        let kind = single(&self.head.headers, CONTENT_TYPE)?
            .unwrap_or_default()
            .to_ascii_lowercase();
        let mut parameters = kind
            .split(';')
            .skip(1)
            .map(|parameter| parameter.trim().replace('"', ""));
        if parameters
            .any(|parameter| !matches!(parameter.as_str(), "" | "charset=utf-8" | "charset=utf8"))
        {
            return Err(unsupported(
                "the gateway must read this body, so its Content-Type may have no parameter but charset=utf-8",
            ));
        }
        Ok(())
    }

    /// In lower case, without parameters.
    pub fn media_type(&self) -> Result<Option<String>, Refusal> {
        Ok(single(&self.head.headers, CONTENT_TYPE)?.map(media_type))
    }

    /// For protocols whose body says everything. Some servers let a query outweigh it.
    pub fn refuse_query(&self) -> Result<(), Refusal> {
        match self.head.uri.query() {
            None | Some("") => Ok(()),
            Some(_) => Err(Refusal::invalid("this endpoint takes no query string")),
        }
    }

    /// Forwards exactly what a signature inside the body covers: the RFC 8785 form of `signed`,
    /// which may round a number. Gives that form, and that form read again, to be decided on.
    pub fn forward_canonical(&mut self, signed: &Json) -> Result<(Bytes, Json), Refusal> {
        let canonical = signed_json::canonical(&signed.to_value())
            .map_err(|error| Refusal::invalid(error.0))?;
        let (json, bytes) = (Json::parse(&canonical)?, Bytes::from(canonical));
        self.replace_body(bytes.clone());
        Ok((bytes, json))
    }

    pub fn replace_body(&mut self, bytes: Bytes) {
        self.rewritten = true;
        if let Some((_, forwarded)) = &mut self.read {
            *forwarded = bytes;
        }
    }

    /// The body to forward, and whether it is still arriving.
    pub fn take_body(&mut self) -> (Body, bool) {
        match self.take_unread() {
            Some(body) => {
                let arriving = !http_body::Body::is_end_stream(&body);
                (body, arriving)
            }
            None => (
                self.read
                    .as_ref()
                    .map(|(_, bytes)| bytes.clone())
                    .unwrap_or_default()
                    .into(),
                false,
            ),
        }
    }

    pub async fn discard_body(&mut self) {
        if let Some(body) = self.take_unread() {
            body::discard(&self.head, body).await;
        }
    }

    fn take_unread(&mut self) -> Option<Body> {
        self.unread.get_mut().ok()?.take()
    }

    /// Without the query, which may hold a secret.
    pub fn log(&self, refusal: &Refusal) {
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

/// CGI-style servers make one variable of `X-A`, `X_A` and `X.A`.
pub fn dashed(name: &HeaderName) -> Cow<'_, str> {
    let (name, is_odd) = (name.as_str(), |c: char| {
        c != '-' && !c.is_ascii_alphanumeric()
    });
    match name.contains(is_odd) {
        true => name.replace(is_odd, "-").into(),
        false => name.into(),
    }
}

/// The items of a header that is a list, in lower case.
pub fn listed(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = String> {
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

/// Some servers look for the name of another type anywhere in the header.
pub fn is_json(media_type: &str) -> bool {
    let vendor = media_type
        .strip_prefix("application/")
        .and_then(|rest| rest.strip_suffix("+json"));
    let is_plain = |name: &str| !name.contains([',', ' ', '/']) && !name.contains("urlencoded");
    media_type == "application/json" || vendor.is_some_and(is_plain)
}
