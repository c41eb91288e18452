//! The authority's entry point for every request from the HTTP server.
//!
//! It finds the route, applies load shedding and authenticates the caller, then calls the API's or
//! the console's router. Afterwards it adds the request id, logs any error and records metrics.
//! These steps are not axum layers, because each layer costs a request several allocations.

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::body::Body;
use axum::http::header::WWW_AUTHENTICATE;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use tower::Service;

use super::access::{self, Access, MatchedRoute, OverloadPriority, RouteTable, RouteTarget};
use super::oauth::OAuthError;
use super::priority_pool::{PriorityPermit, PriorityPool, QuotaKey};
use super::{App, problem};
use crate::authority::Authority;
use crate::error::{Error, ErrorCode, ErrorKind};
use crate::server::{
    self, ConnectionState, EvictionGuard, IncomingRequest, REQUEST_ID_HEADER, RequestHandler,
    ShedReason,
};

/// What all connections share.
pub struct Dispatcher {
    app: App,
    route_table: RouteTable,
    /// Its handlers rely on the dispatcher having authenticated the caller.
    api_router: Router,
    console: ConsoleRoutes,
    priority_pool: PriorityPool,
}

/// The console's part, which is passed in because `api` does not import `console`.
pub struct ConsoleRoutes {
    pub router: Router,
    /// Reads the session cookie of a request, without verifying it.
    pub session_secret: for<'a> fn(&Authority, &'a HeaderMap) -> Option<&'a str>,
}

/// The authority's handler for one connection.
pub struct ConnectionHandler {
    api_router: Router,
    /// Each request clones this `Arc` instead of the dispatcher's, so that cores do not contend
    /// for one reference count.
    context: Arc<ConnectionContext>,
}

struct ConnectionContext {
    dispatcher: Arc<Dispatcher>,
    connection: Arc<ConnectionState>,
}

/// What is needed to complete a response after the request has moved into its handler.
struct RequestSummary {
    id: HeaderValue,
    /// AuthZEN requires the caller's `X-Request-Id` to be echoed, even one that we would not log.
    id_to_echo: Option<HeaderValue>,
    route: MatchedRoute,
    is_head: bool,
    started_at: Instant,
}

impl Dispatcher {
    pub fn new(app: App, console: ConsoleRoutes) -> Arc<Self> {
        Arc::new(Self {
            route_table: RouteTable::new(),
            api_router: app.router(),
            console: ConsoleRoutes {
                router: console.router.fallback(async || access::no_such_route()),
                ..console
            },
            priority_pool: PriorityPool::new(),
            app,
        })
    }

    pub fn handler_for(self: &Arc<Self>, connection: Arc<ConnectionState>) -> ConnectionHandler {
        ConnectionHandler {
            api_router: self.api_router.clone(),
            context: Arc::new(ConnectionContext {
                dispatcher: self.clone(),
                connection,
            }),
        }
    }

    fn complete_response(&self, request: RequestSummary, mut response: Response) -> Response {
        let status = response.status();
        if status.as_u16() >= 400 {
            request.complete_and_log_error(&mut response);
        }
        let id = request.id_to_echo.unwrap_or(request.id);
        response.headers_mut().insert(REQUEST_ID_HEADER, id);
        let metrics = &self.app.0.metrics;
        metrics.record(request.route.index, status, request.started_at.elapsed());
        response
    }
}

impl RequestHandler for ConnectionHandler {
    fn handle(
        &mut self,
        mut request: IncomingRequest,
        request_id: HeaderValue,
    ) -> impl Future<Output = Response> + Send + use<> {
        let context = self.context.clone();
        let route = (context.dispatcher.route_table).find(request.method(), request.uri().path());
        let summary = RequestSummary {
            id: request_id,
            id_to_echo: (route.label.starts_with("/access/"))
                .then(|| request.headers().get(REQUEST_ID_HEADER).cloned())
                .flatten(),
            route,
            is_head: request.method() == Method::HEAD,
            started_at: Instant::now(),
        };
        let permit = match route.priority {
            OverloadPriority::Exempt => Ok(None),
            _ => context.connection.try_acquire_permit().map(Some),
        };
        let authority = context.dispatcher.app.authority();
        let response = match route.target {
            // The fast path, without a boxed future: the caller is authenticated from memory.
            RouteTarget::Api(access)
                if permit.is_ok() && access.try_authorize(authority, &mut request) =>
            {
                self.api_router.call(request).left_future()
            }
            _ => {
                let (context, overload) = (context.clone(), permit.as_ref().err().copied());
                let response = async move { Ok(context.slow_path(route, overload, request).await) };
                response.boxed().right_future()
            }
        };
        response.map(move |Ok(response)| {
            drop(permit);
            context.dispatcher.complete_response(summary, response)
        })
    }
}

impl ConnectionContext {
    /// Handles operators and principals, the console, refusals, and any request that got no permit.
    /// For the last of these, `overload` is the limit that was reached.
    async fn slow_path(
        &self,
        route: MatchedRoute,
        overload: Option<ShedReason>,
        mut request: IncomingRequest,
    ) -> Response {
        let (router, access) = match route.target {
            RouteTarget::Api(access) => (&self.dispatcher.api_router, Some(access)),
            RouteTarget::Console => (&self.dispatcher.console.router, None),
            RouteTarget::MethodNotAllowed => return route.method_not_allowed(),
            RouteTarget::NotFound => return access::no_such_route().into_response(),
        };
        let authorized = async {
            let priority_permit = match overload {
                Some(reason) => {
                    let acquired = self.acquire_priority(route.priority, reason, request.headers());
                    Some(acquired.await?)
                }
                None => None,
            };
            if let Some(access) = access {
                let authority = self.dispatcher.app.authority();
                access.authorize(authority, &mut request).await?;
            }
            Ok::<_, Error>(priority_permit)
        };
        match authorized.await {
            Ok(_priority_permit) => {
                let Ok(response) = router.clone().call(request).await;
                response
            }
            Err(error) => {
                if error.code == Some(ErrorCode::Overloaded) {
                    server::discard_body(request).await;
                }
                match access {
                    Some(Access::OAuth) => OAuthError::from(error).into_response(),
                    _ => error.into_response(),
                }
            }
        }
    }

    /// During overload, takes a permit from the priority pool, or sheds the request. The connection
    /// of an operator or a principal is also protected from eviction, starting before its
    /// credential is looked up.
    async fn acquire_priority(
        &self,
        priority: OverloadPriority,
        reason: ShedReason,
        headers: &HeaderMap,
    ) -> Result<(PriorityPermit<'_>, Option<EvictionGuard<'_>>), Error> {
        let (dispatcher, connection) = (&self.dispatcher, &self.connection);
        let (authority, pool) = (dispatcher.app.authority(), &dispatcher.priority_pool);
        let shed = || {
            connection.load.record_shed(reason);
            Error::from(reason)
        };
        let mut eviction_guard = None;
        let key = match priority {
            OverloadPriority::Normal | OverloadPriority::Exempt => return Err(shed()),
            OverloadPriority::Probe => QuotaKey::Probe,
            OverloadPriority::Kill => {
                let token = access::required_bearer_token(headers)?;
                eviction_guard = Some(connection.prevent_eviction());
                let lookup = authority.managers.authenticate(token);
                // An operator's token is checked in memory, so it does not queue.
                let manager = match authority.callers.is_operator(token) {
                    true => lookup.await,
                    false => (pool.queue_lookup(connection, lookup).await).ok_or_else(shed)?,
                };
                manager?.into()
            }
            OverloadPriority::Console => {
                let mut manager = None;
                if let Some(secret) = (dispatcher.console.session_secret)(authority, headers) {
                    let guard = connection.prevent_eviction();
                    let lookup =
                        pool.queue_lookup(connection, authority.logins.find_session(secret));
                    manager = lookup.await.ok_or_else(shed)??;
                    eviction_guard = manager.is_some().then_some(guard);
                }
                manager.map_or(QuotaKey::Anonymous, QuotaKey::from)
            }
        };
        Ok((pool.try_acquire(key).ok_or_else(shed)?, eviction_guard))
    }
}

impl RequestSummary {
    /// Adds `WWW-Authenticate` to a 401 and the request id to the body of a 5xx, and logs the error.
    fn complete_and_log_error(&self, response: &mut Response) {
        let status = response.status();
        if let (StatusCode::UNAUTHORIZED, RouteTarget::Api(access)) = (status, self.route.target) {
            let challenge = response.headers_mut().entry(WWW_AUTHENTICATE);
            challenge.or_insert(access.www_authenticate());
        }
        let Some(error) = response.extensions_mut().remove::<Error>() else {
            return;
        };
        // The body of a 4xx has no id, so that callers can compare one refusal with another.
        if error.is_server_error() {
            problem::add_request_id(response, &error, self.id.to_str().unwrap_or_default());
        }
        if self.is_head {
            *response.body_mut() = Body::empty();
        }
        let (route, status) = (self.route.label, status.as_u16());
        if error.code == Some(ErrorCode::Overloaded) {
            // The server logs the number of shed requests once a second.
        } else if error.is_server_error() {
            tracing::error!(route, status, cause = %error, "request failed");
        } else if matches!(self.route.target, RouteTarget::Api(_))
            && error.kind != ErrorKind::NotFound
        {
            // A 404 is not logged: it quotes the requested id, which may be a secret pasted by
            // mistake.
            tracing::info!(route, status, code = error.code.map(ErrorCode::as_str), cause = %error, "request refused");
        }
    }
}

impl From<ShedReason> for Error {
    fn from(reason: ShedReason) -> Self {
        Self::new(ErrorKind::Unavailable, reason.message()).with_code(ErrorCode::Overloaded)
    }
}
