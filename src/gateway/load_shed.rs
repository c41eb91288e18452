//! Connects the gateway's router to the HTTP server, and sheds calls when that is at capacity.

use std::sync::Arc;

use axum::Router;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, StatusCode};
use serde::Serialize;
use tower::Service;

use super::HEALTH_PATH;
use crate::body::OVERLOADED;
use crate::guard::execution::{EXECUTION, Execution};
use crate::server::{self, ConnectionState, IncomingRequest, RequestHandler, ShedReason};

/// The gateway's handler for one connection. Health checks are never shed.
pub struct LoadShedHandler {
    pub router: Router,
    pub connection: Arc<ConnectionState>,
}

/// An RFC 9457 problem document.
#[derive(Serialize)]
struct OverloadProblem {
    r#type: &'static str,
    title: &'static str,
    status: u16,
    detail: String,
    code: &'static str,
}

impl RequestHandler for LoadShedHandler {
    fn handle(
        &mut self,
        request: IncomingRequest,
        _: HeaderValue,
    ) -> impl Future<Output = Response> + Send + use<> {
        let permit = self.connection.try_acquire_permit();
        let response = match permit {
            Err(reason) if request.uri().path() != HEALTH_PATH => {
                self.connection.load.record_shed(reason);
                let refusal = server::discard_body(request).map(move |()| Ok(overloaded(reason)));
                refusal.boxed().right_future()
            }
            _ => self.router.call(request).left_future(),
        };
        response.map(move |Ok(response)| {
            drop(permit);
            response
        })
    }
}

fn overloaded(reason: ShedReason) -> Response {
    let status = StatusCode::SERVICE_UNAVAILABLE;
    let problem = OverloadProblem {
        r#type: "about:blank",
        title: status.canonical_reason().unwrap_or_default(),
        status: status.as_u16(),
        detail: reason.message(),
        code: OVERLOADED,
    };
    let media_type = HeaderValue::from_static("application/problem+json");
    let headers = [
        (CONTENT_TYPE, media_type),
        (RETRY_AFTER, 1.into()),
        (EXECUTION, Execution::NotRun.into()),
    ];
    (status, headers, axum::Json(problem)).into_response()
}
