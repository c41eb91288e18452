//! What every request to the authority passes: its route, its place, its caller, its id, its count.
//!
//! This is not a layer of the router, since each of those costs a request several allocations.

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::body::Body;
use axum::http::header::WWW_AUTHENTICATE;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use tower::Service;

use super::access::{self, Route, Table, Target, Urgency};
use super::link::{Kept, Link};
use super::listener::{self, Request, Site};
use super::load::Shed;
use super::oauth::OAuthError;
use super::request_id::{self, RequestIds};
use super::reserve::{Holder, Place, Reserve};
use super::{App, problem};
use crate::authority::Authority;
use crate::error::{Error, ErrorCode, ErrorKind};

pub struct Front {
    app: App,
    table: Table,
    /// They trust that the caller has been checked.
    handlers: Router,
    console: Console,
    reserve: Reserve,
}

pub struct Console {
    pub pages: Router,
    /// The secret of the session that a request claims.
    pub session: for<'a> fn(&Authority, &'a HeaderMap) -> Option<&'a str>,
}

/// One connection's way in.
pub struct Door {
    handlers: Router,
    ids: RequestIds,
    /// Counted for each connection, so that cores do not contend for one count.
    way: Arc<Way>,
}

struct Way {
    front: Arc<Front>,
    link: Arc<Link>,
}

struct Asked {
    id: HeaderValue,
    /// AuthZEN has a caller's id echoed whatever it is, even one that is unfit for our log.
    echo: Option<HeaderValue>,
    route: Route,
    is_head: bool,
    at: Instant,
}

impl Front {
    pub fn new(app: App, console: Console) -> Arc<Self> {
        Arc::new(Self {
            table: Table::new(),
            handlers: app.handlers(),
            console: Console {
                pages: console.pages.fallback(async || access::no_such_route()),
                ..console
            },
            reserve: Reserve::new(),
            app,
        })
    }

    pub fn door(self: &Arc<Self>, link: Arc<Link>) -> Door {
        let front = self.clone();
        Door {
            handlers: self.handlers.clone(),
            ids: RequestIds::new(),
            way: Arc::new(Way { front, link }),
        }
    }

    fn finish(&self, asked: Asked, mut response: Response) -> Response {
        let status = response.status();
        if status.as_u16() >= 400 {
            asked.explain(&mut response);
        }
        let id = asked.echo.unwrap_or(asked.id);
        response.headers_mut().insert(request_id::HEADER, id);
        let metrics = &self.app.0.metrics;
        metrics.record(asked.route.number, status, asked.at.elapsed());
        response
    }
}

impl Site for Door {
    fn answer(&mut self, mut request: Request) -> impl Future<Output = Response> + Send + use<> {
        let way = self.way.clone();
        let route = way.front.table.find(request.method(), request.uri().path());
        let asked = Asked {
            id: self.ids.of(request.headers()),
            echo: (route.label.starts_with("/access/"))
                .then(|| request.headers().get(request_id::HEADER).cloned())
                .flatten(),
            route,
            is_head: request.method() == Method::HEAD,
            at: Instant::now(),
        };
        let permit = match route.urgency {
            Urgency::Free => Ok(None),
            _ => way.link.admit().map(Some),
        };
        let authority = way.front.app.authority();
        let answer = match route.target {
            Target::Api(who) if permit.is_ok() && who.admits_at_once(authority, &mut request) => {
                self.handlers.call(request).left_future()
            }
            _ => {
                let (way, past) = (way.clone(), permit.as_ref().err().copied());
                let answer = async move { Ok(way.answer(route, past, request).await) };
                answer.boxed().right_future()
            }
        };
        answer.map(move |Ok(response)| {
            drop(permit);
            way.front.finish(asked, response)
        })
    }
}

impl Way {
    /// The way of managers, of the console, of refusals, and of all who come `past` a limit.
    async fn answer(&self, route: Route, past: Option<Shed>, mut request: Request) -> Response {
        let (router, who) = match route.target {
            Target::Api(who) => (&self.front.handlers, Some(who)),
            Target::Console => (&self.front.console.pages, None),
            Target::OtherMethod => return route.other_method(),
            Target::Nothing => return access::no_such_route().into_response(),
        };
        let admitted = async {
            let place = match past {
                Some(why) => Some(self.reserved(route.urgency, why, request.headers()).await?),
                None => None,
            };
            if let Some(who) = who {
                who.admit(self.front.app.authority(), &mut request).await?;
            }
            Ok::<_, Error>(place)
        };
        match admitted.await {
            Ok(_place) => {
                let Ok(response) = router.clone().call(request).await;
                response
            }
            Err(error) => {
                if error.code == Some(ErrorCode::Overloaded) {
                    listener::discard(request).await;
                }
                match who {
                    Some(access::Who::OAuth) => OAuthError::from(error).into_response(),
                    _ => error.into_response(),
                }
            }
        }
    }

    /// A place past capacity.
    async fn reserved(
        &self,
        urgency: Urgency,
        why: Shed,
        headers: &HeaderMap,
    ) -> Result<(Place<'_>, Option<Kept<'_>>), Error> {
        let (Self { front, link }, shed) = (self, || self.link.load.shed(why));
        let (authority, reserve) = (front.app.authority(), &front.reserve);
        let mut kept = None;
        let holder = match urgency {
            Urgency::None | Urgency::Free => return Err(shed()),
            Urgency::Probe => Holder::Probe,
            Urgency::Stop => {
                let token = access::required_bearer(headers)?;
                kept = Some(link.keep());
                let manager = authority.managers.authenticate(token);
                match authority.callers.is_operator(token) {
                    true => manager.await?.into(),
                    false => reserve.check(link, manager).await.ok_or_else(shed)??.into(),
                }
            }
            Urgency::Console => {
                let mut manager = None;
                if let Some(secret) = (front.console.session)(authority, headers) {
                    let keeping = link.keep();
                    let checked = reserve
                        .check(link, authority.logins.find_session(secret))
                        .await;
                    manager = checked.ok_or_else(shed)??;
                    kept = manager.is_some().then_some(keeping);
                }
                manager.map_or(Holder::Stranger, Holder::from)
            }
        };
        Ok((reserve.place(holder).ok_or_else(shed)?, kept))
    }
}

impl Asked {
    /// Completes a refusal or a failure, and logs it.
    fn explain(&self, response: &mut Response) {
        let (request_id, status) = (self.id.to_str().unwrap_or_default(), response.status());
        if let (StatusCode::UNAUTHORIZED, Target::Api(who)) = (status, self.route.target) {
            let challenge = response.headers_mut().entry(WWW_AUTHENTICATE);
            challenge.or_insert(who.challenge());
        }
        let Some(error) = response.extensions_mut().remove::<Error>() else {
            return;
        };
        // A refusal's body stays the same for every request, so that callers can compare it.
        if error.is_fault() {
            problem::name_request(response, &error, request_id);
        }
        if self.is_head {
            *response.body_mut() = Body::empty();
        }
        let (route, status) = (self.route.label, status.as_u16());
        if error.code == Some(ErrorCode::Overloaded) {
            // The listener logs how many there were.
        } else if error.is_fault() {
            tracing::error!(request_id, route, status, cause = %error, "request failed");
        } else if matches!(self.route.target, Target::Api(_)) && error.kind != ErrorKind::NotFound {
            // "Not found" repeats what was asked for, and that may be a secret pasted amiss.
            tracing::info!(request_id, route, status, code = error.code.map(ErrorCode::as_str), cause = %error, "request refused");
        }
    }
}
