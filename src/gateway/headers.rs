//! Which headers pass through the gateway, in either direction.

use axum::body::Body;
use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Request};

use super::Gateway;
use super::authorize::AuthorizedCall;
use super::call::{CallerIp, IncomingCall, header_list_items, normalise_header_name};
use super::protocols::ProtocolAdapter;
use super::upstream::Upstream;
use crate::crypto::sha256;
use crate::guard::Refusal;
use crate::guard::caller::IDEMPOTENCY_KEY;
use crate::guard::credential::single_header;
use crate::guard::refusal::encode_header_text;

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

/// The caller's credentials. They are stripped, so that the upstream cannot replay them.
pub const CREDENTIALS: [&str; 5] = [
    "authorization",
    "proxy-authorization",
    "dpop",
    "signature",
    "signature-input",
];

/// Headers that an upstream trusts its proxy to set, so the caller's values are stripped.
const PROXY_ASSERTED: [&str; 7] = [
    "host",
    "content-length",
    "expect",
    "forwarded",
    "x-real-ip",
    "client-cert",
    "client-cert-chain",
];

/// Headers that make some frameworks route by a different path than the rules matched.
pub const PATH_OVERRIDES: [&str; 2] = ["x-original-url", "x-rewrite-url"];

/// Headers that the decision depends on. Listing one in `Connection` does not remove it.
/// Look-alikes such as `Content_Type` are stripped, because a CGI-style server would let them
/// replace it.
const DECISION_INPUTS: [&str; 6] = [
    "content-type",
    "content-encoding",
    "grpc-encoding",
    "mcp-session-id",
    "origin",
    IDEMPOTENCY_KEY,
];

impl Gateway {
    /// Builds the request that is sent to the upstream.
    pub(super) fn upstream_request(
        &self,
        call: &IncomingCall,
        upstream: &Upstream,
        authorized: &AuthorizedCall,
        body: Body,
    ) -> Result<Request<Body>, Refusal> {
        let mut headers = call.head.headers.clone();
        let connection_options: Vec<_> = header_list_items(&headers, header::CONNECTION).collect();
        remove_headers(&mut headers, |name| {
            let normalised = normalise_header_name(name);
            if DECISION_INPUTS.contains(&&*normalised) {
                return normalised != name.as_str();
            }
            let dropped = [
                &HOP_BY_HOP[..],
                &CREDENTIALS,
                &PROXY_ASSERTED,
                &PATH_OVERRIDES,
            ];
            dropped.iter().any(|names| names.contains(&&*normalised))
                || connection_options
                    .iter()
                    .any(|listed| listed == name.as_str())
                || ["x-attp-", "x-forwarded-", "x-envoy-original-"]
                    .iter()
                    .any(|it| normalised.starts_with(it))
                || matches!(&*normalised, "x-original-uri" | "x-original-method")
                || (call.body_rewritten && normalised.ends_with("digest"))
        });
        join_cookies(&mut headers);
        headers.extend(authorized.identity_headers());
        if self.scopes_idempotency_keys
            && let Some(key) = single_header(&call.head.headers, IDEMPOTENCY_KEY)?
        {
            headers.insert(
                IDEMPOTENCY_KEY,
                scoped_idempotency_key(authorized.agent_id(), key),
            );
            headers.insert("x-attp-idempotency-key", encode_header_text(key));
        }
        let secret = upstream.authorization.clone();
        headers.extend(secret.map(|secret| (header::AUTHORIZATION, secret)));
        if let Some(CallerIp(address)) = call.head.extensions.get() {
            headers.insert("x-forwarded-for", encode_header_text(&address.to_string()));
        }
        if let Some((scheme, rest)) = self.guard.0.public_url.split_once("://") {
            headers.insert("x-forwarded-proto", encode_header_text(scheme));
            headers.insert(
                "x-forwarded-host",
                encode_header_text(rest.split('/').next().unwrap_or(rest)),
            );
        }
        match self.protocol {
            ProtocolAdapter::Rest(_) => None,
            ProtocolAdapter::Grpc(_) => {
                headers.insert(header::TE, HeaderValue::from_static("trailers"))
            }
            // The outcome is read from the reply's body, so that must not be compressed.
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

/// Removes hop-by-hop and `x-attp-*` headers from the upstream's reply.
pub fn strip_reply_headers(headers: &mut HeaderMap) {
    let connection_options: Vec<_> = header_list_items(headers, header::CONNECTION).collect();
    remove_headers(headers, |name| {
        let name = name.as_str();
        HOP_BY_HOP.contains(&name)
            || name.starts_with("x-attp-")
            || connection_options.iter().any(|listed| listed == name)
    });
}

fn remove_headers(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: Vec<_> = headers
        .keys()
        .filter(|name| unwanted(name))
        .cloned()
        .collect();
    for name in names {
        headers.remove(name);
    }
}

/// HTTP/2 may split cookies over several fields, but HTTP/1 needs one (RFC 9113 section 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let cookies = headers.get_all(header::COOKIE).iter();
    let cookies: Vec<_> = cookies.map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, joined);
    }
}

/// Derives a key that is stable across one agent's retries and differs between agents. It is
/// formatted as a version 8 UUID (RFC 9562), because some services accept only UUIDs.
fn scoped_idempotency_key(agent_id: &str, key: &str) -> HeaderValue {
    let bare = key.trim_matches('"');
    let hash = sha256(format!("{agent_id}\n{bare}"));
    let bits = u128::from_be_bytes(hash.first_chunk().copied().unwrap_or_default());
    let bits = bits & !(0xf << 76 | 0x3 << 62) | 0x8 << 76 | 0x2 << 62;
    let mut uuid = format!("{bits:032x}");
    for at in [20, 16, 12, 8] {
        uuid.insert(at, '-');
    }
    encode_header_text(&if bare == key {
        uuid
    } else {
        format!("\"{uuid}\"")
    })
}
