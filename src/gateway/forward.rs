//! Sends an admitted call to the upstream.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use futures_util::{StreamExt, stream};
use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use http_body::Body as _;
use tokio::sync::oneshot;

use super::Gateway;
use super::admit::Admitted;
use super::call::{Call, Origin, dashed};
use super::protocols::{Plan, Protocol, Verdict};
use super::upstream::Upstream;
use super::watch::Watch;
use crate::guard::Refusal;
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

/// Their look-alikes, such as `Content_Type`, would replace them in a CGI-style server.
const READ_BY_US: [&str; 2] = ["content-type", "content-encoding"];

impl Gateway {
    pub(super) async fn forward(
        self: &Arc<Self>,
        call: &mut Call,
        mut plan: Plan,
        admitted: Admitted,
    ) -> Result<Response, Refusal> {
        if let Some(stream) = plan.stream.take() {
            return stream.forward(self, call, &plan.upstream, admitted).await;
        }
        self.protocol.stamp(call, &mut plan, &admitted);
        let (mut body, arriving) = call.take_body();
        let length = body.size_hint().exact();
        let (sent, all_sent) = oneshot::channel::<()>();
        let mut watch = self.watches.start(admitted.sender.clone());
        if arriving {
            body = watched(body, watch.clone(), sent);
        } else {
            drop(sent);
        }
        let late = async {
            let _ = all_sent.await;
            tokio::time::sleep(self.upstream_timeout).await;
        };
        let mut request = match self.request(call, &plan.upstream, &admitted, body) {
            Ok(request) => request,
            Err(refusal) => return Err(self.abandon(admitted, refusal, false).await),
        };
        if let Some(length) = length
            .filter(|length| *length > 0 || call.head.headers.contains_key(header::CONTENT_LENGTH))
        {
            request
                .headers_mut()
                .insert(header::CONTENT_LENGTH, length.into());
        } else if arriving {
            // Without it, the body of a GET would be dropped.
            request.headers_mut().insert(
                header::TRANSFER_ENCODING,
                HeaderValue::from_static("chunked"),
            );
        }
        let (refusal, may_have_arrived) = tokio::select! {
            sent = self.connector.send(request) => match sent {
                Ok(response) => return self.relay(call, plan, admitted, watch, response).await,
                Err(failure) => (watch.refusal().unwrap_or(failure.refusal), failure.may_have_arrived),
            },
            refusal = watch.ended() => (refusal, true),
            () = late => (self.too_late(), true),
        };
        Err(self.abandon(admitted, refusal, may_have_arrived).await)
    }

    pub(super) fn request(
        &self,
        call: &Call,
        upstream: &Upstream,
        admitted: &Admitted,
        body: Body,
    ) -> Result<Request<Body>, Refusal> {
        let mut headers = call.head.headers.clone();
        // `Connection: content-type` must not take away a header that the decision relied on.
        remove(&mut headers, |name| {
            let dashed = dashed(name);
            [&HOP_BY_HOP[..], &CREDENTIALS, &VOUCHED]
                .iter()
                .any(|names| names.contains(&&*dashed))
                || dashed.starts_with("x-attp-")
                || dashed.starts_with("x-forwarded-")
                || (READ_BY_US.contains(&&*dashed) && dashed != name.as_str())
                || (call.rewritten && dashed.ends_with("digest"))
        });
        headers.extend(admitted.headers());
        headers.extend(
            upstream
                .authorization
                .clone()
                .map(|secret| (header::AUTHORIZATION, secret)),
        );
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

    pub(super) fn too_late(&self) -> Refusal {
        let seconds = self.upstream_timeout.as_secs();
        let reason = format!(
            "the service behind the gateway did not answer within {seconds} s; the call may have been carried out"
        );
        Refusal::new(StatusCode::GATEWAY_TIMEOUT, "ATTP-UPSTREAM-FAILED", reason)
    }

    /// For a call that got no reply. Its amounts come back only if it cannot have arrived.
    pub(super) async fn abandon(
        &self,
        admitted: Admitted,
        refusal: Refusal,
        may_have_arrived: bool,
    ) -> Refusal {
        let ids = admitted
            .decision_ids()
            .filter(|_| refusal.decision_id().is_none());
        if !may_have_arrived {
            self.outcomes
                .settle(admitted.grants, |_| Verdict::Refused)
                .await;
        }
        ids.into_iter()
            .fold(refusal, |refusal, ids| refusal.with("decisionId", ids))
    }
}

/// Leaves of a reply's headers what is for the caller.
pub fn clean_reply(headers: &mut HeaderMap) {
    let listed = headers
        .get_all(header::CONNECTION)
        .iter()
        .filter_map(|list| list.to_str().ok());
    let listed: Vec<_> = listed
        .flat_map(|list| list.split(','))
        .map(|name| name.trim().to_ascii_lowercase())
        .collect();
    remove(headers, |name| {
        let name = name.as_str();
        HOP_BY_HOP.contains(&name)
            || name.starts_with("x-attp-")
            || listed.iter().any(|other| other == name)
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

/// An upload that breaks off when its agent is stopped, without its trailers, which were not checked.
/// `sent` is dropped at its end.
fn watched(body: Body, watch: Watch, sent: oneshot::Sender<()>) -> Body {
    Body::from_stream(stream::unfold(
        (body.into_data_stream(), watch, sent),
        |(mut data, mut watch, sent)| async move {
            let next = tokio::select! {
                biased;
                refusal = watch.ended() => Err(axum::Error::new(refusal)),
                next = data.next() => next?,
            };
            Some((next, (data, watch, sent)))
        },
    ))
}
