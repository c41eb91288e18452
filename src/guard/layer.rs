//! The tower layer that authenticates requests.

use std::pin::Pin;
use std::task::{Context, Poll};

use axum::BoxError;
use axum::body::Body;
use axum::response::IntoResponse;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, Response};
use tower::{Layer, Service};

use super::caller::Caller;
use super::credential::{Credential, CredentialKind};
use super::refusal::body_refusal;
use super::{Agent, Guard, Refusal};
use crate::body;

/// A tower layer that passes on requests from an authenticated [`Agent`] that has not been stopped.
/// It answers all others with a [`Refusal`], as a gRPC status if the request is gRPC.
///
/// It accepts a bearer or key-bound token, the signed `X-ATTP-*` headers, or an RFC 9421 signature.
/// Layers of the same guard can be stacked, for example a general one around the router and
/// stricter ones on some routes. The agent is authenticated only once.
#[derive(Clone, Debug)]
#[must_use]
#[non_exhaustive]
pub struct GuardLayer {
    guard: Guard,
    min_level: u8,
    scopes: Vec<String>,
}

/// A service behind a [`GuardLayer`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GuardService<S> {
    layer: GuardLayer,
    inner: S,
}

impl GuardLayer {
    /// Requires at least this trust level, from 0 to 4.
    pub fn min_level(mut self, level: u8) -> Self {
        self.min_level = level;
        self
    }

    /// Requires a scope that covers `action`, in addition to any scopes already required.
    pub fn scope(mut self, action: impl Into<String>) -> Self {
        self.scopes.push(action.into());
        self
    }

    pub(super) fn new(guard: Guard) -> Self {
        Self {
            guard,
            min_level: 0,
            scopes: Vec::new(),
        }
    }

    async fn check_request(&self, request: Request<Body>) -> Result<Request<Body>, Refusal> {
        let (mut parts, mut body) = request.into_parts();
        let agent = match parts
            .extensions
            .remove::<Agent>()
            .filter(|agent| agent.was_authenticated_by(&self.guard))
        {
            Some(agent) => agent,
            None => {
                let kind = CredentialKind::detect(&parts.headers).ok_or_else(Refusal::anonymous)?;
                let mut bytes = Bytes::new();
                if kind.covers_body() {
                    bytes = body::read(body, self.guard.0.body_limit)
                        .await
                        .map_err(body_refusal)?
                        .into();
                    body = bytes.clone().into();
                }
                let credential = Credential::read(&self.guard, kind, &parts, &bytes)?;
                Agent::authenticate(Caller::new(&self.guard, credential, &parts.headers)?).await?
            }
        };
        for scope in &self.scopes {
            agent.verified().require(0, Some(scope))?;
        }
        agent.verified().require(self.min_level, None)?;
        parts.extensions.insert(agent);
        Ok(Request::from_parts(parts, body))
    }
}

impl<S> Layer<S> for GuardLayer {
    type Service = GuardService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        GuardService {
            layer: self.clone(),
            inner,
        }
    }
}

impl<S, In, Out> Service<Request<In>> for GuardService<S>
where
    S: Service<Request<Body>, Response = Response<Out>> + Clone + Send + 'static,
    S::Future: Send,
    In: http_body::Body<Data = Bytes> + Send + 'static,
    In::Error: Into<BoxError>,
    Out: http_body::Body<Data = Bytes> + Send + 'static,
    Out::Error: Into<BoxError>,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        // Only the instance that was polled is known to be ready, so use it and keep the clone.
        let clone = self.inner.clone();
        let (mut inner, layer) = (
            std::mem::replace(&mut self.inner, clone),
            self.layer.clone(),
        );
        let is_grpc = request
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"));
        let request = request.map(Body::new);
        Box::pin(async move {
            Ok(match layer.check_request(request).await {
                Ok(request) => inner.call(request).await?.map(Body::new),
                Err(refusal) if is_grpc => refusal.grpc_response(),
                Err(refusal) => refusal.into_response(),
            })
        })
    }
}
