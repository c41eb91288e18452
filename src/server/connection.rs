//! The task that serves one connection: the TLS handshake, then HTTP/1 or HTTP/2 through hyper.

use std::cell::RefCell;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use futures_util::FutureExt;
use http::header::CONNECTION;
use http::{HeaderValue, Version};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tracing::Instrument;

use super::connection_state::{CloseSignal, ConnectionState};
use super::request_id::RequestIdGenerator;
use super::tracking::{InFlightRequest, TrackedStream};
use super::{HttpLimits, ServerTls};
use crate::{body, logging};

const HTTP2_PING_INTERVAL: Duration = Duration::from_secs(95);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

pub type IncomingRequest = http::Request<Incoming>;

/// The other end of the connection. Every request has one in its extensions.
#[derive(Clone, Debug)]
pub struct PeerInfo {
    pub address: SocketAddr,
    /// The chain from the TLS handshake. The peer proved that it holds the first certificate's
    /// key, and nothing else has been verified.
    pub certificates: Option<Arc<[CertificateDer<'static>]>>,
}

/// The application's side of the server. Each connection has its own handler.
pub trait RequestHandler: Send + 'static {
    /// This call, the future and the response body all run in a span that has `request_id`.
    /// To shed load, a handler calls [`ConnectionState::try_acquire_permit`].
    fn handle(
        &mut self,
        request: IncomingRequest,
        request_id: HeaderValue,
    ) -> impl Future<Output = Response> + Send + 'static + use<Self>;
}

pub(super) struct ConnectionTask<H> {
    pub http: Arc<Builder<TokioExecutor>>,
    pub handler: H,
    pub state: Arc<ConnectionState>,
    pub peer_address: SocketAddr,
}

impl<H: RequestHandler> ConnectionTask<H> {
    pub async fn serve_tls(self, stream: TcpStream, tls: ServerTls) {
        let handshake = timeout(HANDSHAKE_TIMEOUT, tls.acceptor.accept(stream));
        let Some(handshake) = self.state.run_until_closed(handshake, |_| {}).await else {
            return;
        };
        match handshake.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(stream) => {
                let certificates = stream.get_ref().1.peer_certificates().map(Arc::from);
                self.serve_http(stream, certificates).await;
            }
            Err(error) => {
                tracing::debug!(address = %self.peer_address, %error, "TLS handshake failed");
            }
        }
    }

    pub async fn serve_http(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        certificates: Option<Arc<[CertificateDer<'static>]>>,
    ) {
        let peer = PeerInfo {
            address: self.peer_address,
            certificates,
        };
        let (handler, state) = (RefCell::new(self.handler), self.state.clone());
        let request_ids = RefCell::new(RequestIdGenerator::new());
        let service = service_fn(move |mut request: IncomingRequest| {
            let request_id = request_ids.borrow_mut().id_for(request.headers());
            let span = logging::request_span(request_id.to_str().unwrap_or_default());
            let in_flight = InFlightRequest::start(state.clone(), span.clone());
            let version = request.version();
            request.extensions_mut().insert(peer.clone());
            let body_charge = state.load.body_budget.track(&mut request);
            let response = span.in_scope(|| handler.borrow_mut().handle(request, request_id));
            response.instrument(span).map(move |mut response| {
                drop(body_charge);
                if in_flight.connection.is_spare {
                    close_after(&mut response, version, &in_flight.connection);
                }
                Ok::<_, Infallible>(response.map(|body| in_flight.respond_with(body)))
            })
        });
        let stream = TokioIo::new(TrackedStream::new(stream, self.state.clone()));
        let connection = self.http.serve_connection(stream, service).into_owned();
        let served = (self.state).run_until_closed(connection, |it| it.graceful_shutdown());
        drop(served.await);
    }
}

/// Reads and drops the body of a refused request. An HTTP/1 client that is still sending would
/// otherwise see a connection reset instead of the refusal.
pub async fn discard_body(request: IncomingRequest) {
    let (head, body) = request.into_parts();
    body::discard(&head, Body::new(body)).await;
}

pub(super) fn http_builder(limits: &HttpLimits) -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .http1()
        // `ConnectionState` enforces this timeout, without a timer for each request.
        .header_read_timeout(None)
        .max_buf_size(limits.max_head_bytes);
    builder
        .http2()
        // With hyper's default of 200, a gRPC client with that many idle streams could make no call.
        .max_concurrent_streams(u32::try_from(limits.max_requests.max(200)).ok())
        .timer(TokioTimer::new())
        // Without pings, a peer that vanished during a stream would keep its connection for ever.
        .keep_alive_interval(HTTP2_PING_INTERVAL);
    builder
}

/// Closes the connection once `response` has been sent.
fn close_after(response: &mut Response, version: Version, connection: &ConnectionState) {
    if version < Version::HTTP_2 {
        let close = HeaderValue::from_static("close");
        response.headers_mut().insert(CONNECTION, close);
    } else {
        connection.signal_close(CloseSignal::Graceful);
    }
}
