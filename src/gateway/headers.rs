//! Which headers pass through the gateway, in either direction.

use axum::body::Body;
use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Request};

use super::Gateway;
use super::admit::Admitted;
use super::call::{Call, Origin, dashed, listed};
use super::protocols::Protocol;
use super::upstream::Upstream;
use crate::crypto::sha256;
use crate::guard::Refusal;
use crate::guard::caller::IDEMPOTENCY_KEY;
use crate::guard::credential::single;
use crate::guard::refusal::header_text;

const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "proxy-authenticate",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "http2-settings",
];

/// The caller's proofs, which the upstream could use elsewhere.
pub const CREDENTIALS: [&str; 5] = [
    "authorization",
    "proxy-authorization",
    "dpop",
    "signature",
    "signature-input",
];

/// What an upstream believes because a proxy said it.
const VOUCHED: [&str; 7] = [
    "host",
    "content-length",
    "expect",
    "forwarded",
    "x-real-ip",
    "client-cert",
    "client-cert-chain",
];

/// With these, some frameworks route by another path than the one that was matched.
pub const PATH_OVERRIDES: [&str; 2] = ["x-original-url", "x-rewrite-url"];

/// The decision relied on these. So `Connection` cannot take them away, and their look-alikes, such
/// as `Content_Type`, are dropped: they would replace them in a CGI-style server.
const READ_BY_US: [&str; 6] = [
    "content-type",
    "content-encoding",
    "grpc-encoding",
    "mcp-session-id",
    "origin",
    IDEMPOTENCY_KEY,
];

impl Gateway {
    /// The request as the upstream gets it.
    pub(super) fn request(
        &self,
        call: &Call,
        upstream: &Upstream,
        admitted: &Admitted,
        body: Body,
    ) -> Result<Request<Body>, Refusal> {
        let mut headers = call.head.headers.clone();
        let for_this_hop: Vec<_> = listed(&headers, header::CONNECTION).collect();
        remove(&mut headers, |name| {
            let dashed = dashed(name);
            if READ_BY_US.contains(&&*dashed) {
                return dashed != name.as_str();
            }
            let dropped = [&HOP_BY_HOP[..], &CREDENTIALS, &VOUCHED, &PATH_OVERRIDES];
            dropped.iter().any(|names| names.contains(&&*dashed))
                || for_this_hop.iter().any(|listed| listed == name.as_str())
                || ["x-attp-", "x-forwarded-", "x-envoy-original-"]
                    .iter()
                    .any(|it| dashed.starts_with(it))
                || matches!(&*dashed, "x-original-uri" | "x-original-method")
                || (call.rewritten && dashed.ends_with("digest"))
        });
        join_cookies(&mut headers);
        headers.extend(admitted.headers());
        if self.scopes_idempotency_keys
            && let Some(key) = single(&call.head.headers, IDEMPOTENCY_KEY)?
        {
            headers.insert(IDEMPOTENCY_KEY, scoped_key(admitted.agent_id(), key));
            headers.insert("x-attp-idempotency-key", header_text(key));
        }
        let secret = upstream.authorization.clone();
        headers.extend(secret.map(|secret| (header::AUTHORIZATION, secret)));
        if let Some(Origin(address)) = call.head.extensions.get() {
            headers.insert("x-forwarded-for", header_text(&address.to_string()));
        }
        if let Some((scheme, rest)) = self.guard.0.public_url.split_once("://") {
            headers.insert("x-forwarded-proto", header_text(scheme));
            headers.insert(
                "x-forwarded-host",
                header_text(rest.split('/').next().unwrap_or(rest)),
            );
        }
        match self.protocol {
            Protocol::Rest(_) => None,
            Protocol::Grpc(_) => headers.insert(header::TE, HeaderValue::from_static("trailers")),
            // The outcome is in the reply's body.
            _ => headers.insert(
                header::ACCEPT_ENCODING,
                HeaderValue::from_static("identity"),
            ),
        };
        let mut request = Request::new(body);
        *request.method_mut() = call.head.method.clone();
        *request.uri_mut() = upstream.uri(call.head.uri.query())?;
        *request.headers_mut() = headers;
        Ok(request)
    }
}

/// Leaves of a reply's headers what is for the caller.
pub fn clean_reply(headers: &mut HeaderMap) {
    let for_this_hop: Vec<_> = listed(headers, header::CONNECTION).collect();
    remove(headers, |name| {
        let name = name.as_str();
        HOP_BY_HOP.contains(&name)
            || name.starts_with("x-attp-")
            || for_this_hop.iter().any(|listed| listed == name)
    });
}

fn remove(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: Vec<_> = headers
        .keys()
        .filter(|name| unwanted(name))
        .cloned()
        .collect();
    for name in names {
        headers.remove(name);
    }
}

/// HTTP/2 may send each cookie on a line of its own, and HTTP/1 takes one (RFC 9113 section 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let crumbs = headers.get_all(header::COOKIE).iter();
    let crumbs: Vec<_> = crumbs.map(HeaderValue::as_bytes).collect();
    if crumbs.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, joined);
    }
}

/// The same for each try of one agent, and another for any other agent. It is a version 8 UUID
/// (RFC 9562), since some services take nothing else.
fn scoped_key(agent_id: &str, key: &str) -> HeaderValue {
    let bare = key.trim_matches('"');
    let hash = sha256(format!("{agent_id}\n{bare}"));
    let bits = u128::from_be_bytes(hash.first_chunk().copied().unwrap_or_default());
    let bits = bits & !(0xf << 76 | 0x3 << 62) | 0x8 << 76 | 0x2 << 62;
    let mut uuid = format!("{bits:032x}");
    for at in [20, 16, 12, 8] {
        uuid.insert(at, '-');
    }
    header_text(&if bare == key {
        uuid
    } else {
        format!("\"{uuid}\"")
    })
}
