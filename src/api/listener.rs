//! Accepts connections up to a bound, ends those that stall, and lets requests in flight finish at
//! shutdown.

use std::cell::RefCell;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::{Router, http};
use futures_util::FutureExt;
use http::header::CONNECTION;
use http::{HeaderValue, Version};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{MissedTickBehavior, sleep, timeout};
use tower::Service;

use super::link::{Link, Order, Watched};
use super::load::{Load, Shed};
use super::{Tls, rerun};
use crate::body;

const PING_EVERY: Duration = Duration::from_secs(95);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a spare connection has to send its request while others wait to be accepted.
const SPARE_GRACE: Duration = Duration::from_millis(500);
const RECHECK: Duration = Duration::from_millis(10);

pub type Request = http::Request<Incoming>;

/// The other end of the connection, in every request's extensions.
#[derive(Clone, Debug)]
pub struct Peer {
    pub address: SocketAddr,
    /// What it showed in the TLS handshake, having proved the first one's key.
    pub certificates: Option<Arc<[CertificateDer<'static>]>>,
}

/// Answers the requests of one connection.
pub trait Site: Send + 'static {
    fn answer(
        &mut self,
        request: Request,
    ) -> impl Future<Output = Response> + Send + 'static + use<Self>;
}

/// A router whose requests are shed past capacity, except those for one path.
pub struct Shedding {
    pub router: Router,
    pub exempt: &'static str,
    /// Added to the answer to a request that is shed.
    pub shed_headers: http::HeaderMap,
    pub link: Arc<Link>,
}

struct Connection<S> {
    builder: Arc<Builder<TokioExecutor>>,
    site: S,
    link: Arc<Link>,
    address: SocketAddr,
}

/// The open connections, and those that have closed since the last look.
#[derive(Default)]
struct Links {
    all: Vec<Weak<Link>>,
    spare: Vec<(Instant, Weak<Link>)>,
    shed_at_last_look: u64,
}

pub async fn serve<S: Site>(
    listener: TcpListener,
    load: Arc<Load>,
    site: impl Fn(Arc<Link>) -> S,
    tls: Option<Tls>,
    shutdown: impl Future<Output = ()>,
) {
    let (builder, mut links) = (Arc::new(builder(&load)), Links::default());
    let reloading = tls.clone().map(|tls| tokio::spawn(tls.follow_files()));
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut shutdown = std::pin::pin!(shutdown);
    loop {
        let full = load.is_crowded()
            && load.spare_connections.load(Relaxed) >= load.limits.spare_connections();
        let accepted = tokio::select! {
            accepted = listener.accept(), if !full => accepted,
            () = async { sleep(RECHECK).await }, if full => { links.evict(); continue }
            _ = seconds.tick() => { links.look(&load); continue }
            () = &mut shutdown => break,
        };
        let (stream, address) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                // Usually out of file descriptors, which only time mends.
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let link = links.add(&load);
        let connection = Connection {
            builder: builder.clone(),
            site: site(link.clone()),
            link,
            address,
        };
        match tls.clone() {
            Some(tls) => tokio::spawn(connection.secure(stream, tls)),
            None => tokio::spawn(connection.serve(stream, None)),
        };
    }
    if let Some(reloading) = reloading {
        reloading.abort();
    }
    drop(listener);
    if timeout(DRAIN_TIMEOUT, links.drain()).await.is_err() {
        tracing::warn!("some requests were still running after 10 seconds, and were cut off");
    }
}

pub async fn discard(request: Request) {
    let (head, body) = request.into_parts();
    body::discard(&head, Body::new(body)).await;
}

impl Site for Shedding {
    fn answer(&mut self, request: Request) -> impl Future<Output = Response> + Send + use<> {
        let permit = self.link.admit();
        let answer = match permit {
            Err(why) if request.uri().path() != self.exempt => {
                let refusal = (self.shed_headers.clone(), self.link.load.shed(why)).into_response();
                discard(request)
                    .map(|()| Ok(refusal))
                    .boxed()
                    .right_future()
            }
            _ => self.router.call(request).left_future(),
        };
        answer.map(move |Ok(response)| {
            drop(permit);
            response
        })
    }
}

impl<S: Site> Connection<S> {
    async fn secure(self, stream: TcpStream, tls: Tls) {
        let handshake = timeout(HANDSHAKE_TIMEOUT, tls.acceptor.accept(stream));
        let Some(handshake) = self.link.obey(handshake, |_| {}).await else {
            return;
        };
        match handshake.unwrap_or_else(|late| Err(late.into())) {
            Ok(stream) => {
                let certificates = stream.get_ref().1.peer_certificates().map(Arc::from);
                self.serve(stream, certificates).await;
            }
            Err(error) => tracing::debug!(address = %self.address, %error, "TLS handshake failed"),
        }
    }

    async fn serve(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        certificates: Option<Arc<[CertificateDer<'static>]>>,
    ) {
        let peer = Peer {
            address: self.address,
            certificates,
        };
        let (site, link) = (RefCell::new(self.site), self.link.clone());
        let service = service_fn(move |mut request: Request| {
            let (exchange, version) = (link.begin(), request.version());
            request.extensions_mut().insert(peer.clone());
            let charge = link.load.bodies.track(&mut request);
            site.borrow_mut().answer(request).map(move |mut response| {
                drop(charge);
                if exchange.link().spare {
                    end_after(&mut response, version, exchange.link());
                }
                Ok::<_, Infallible>(response.map(|body| exchange.answer(body)))
            })
        });
        let stream = TokioIo::new(Watched::new(stream, self.link.clone()));
        let connection = self.builder.serve_connection(stream, service).into_owned();
        let served = self.link.obey(connection, |it| it.graceful_shutdown());
        drop(rerun::in_place(served).await);
    }
}

impl Links {
    fn add(&mut self, load: &Arc<Load>) -> Arc<Link> {
        let link = Link::new(load.clone());
        self.all.push(Arc::downgrade(&link));
        if link.spare {
            self.spare.push((Instant::now(), Arc::downgrade(&link)));
        }
        link
    }

    fn look(&mut self, load: &Load) {
        self.all
            .retain(|link| link.upgrade().inspect(|link| link.look()).is_some());
        self.spare.retain(|(_, link)| link.strong_count() > 0);
        // A line for each request would add to the load.
        let shed = Shed::ALL.map(|why| load.shed_count(why)).iter().sum();
        let requests = shed - std::mem::replace(&mut self.shed_at_last_look, shed);
        if requests > 0 {
            tracing::warn!(
                requests,
                "past capacity: requests were shed in the last second"
            );
        }
    }

    /// Connections that say nothing must not keep out one that brings a kill.
    fn evict(&mut self) {
        self.spare.retain(|(_, link)| link.strong_count() > 0);
        let old = (self.spare.iter()).take_while(|(since, _)| since.elapsed() >= SPARE_GRACE);
        for link in old.filter_map(|(_, link)| link.upgrade()) {
            link.order(Order::Evict);
        }
    }

    async fn drain(mut self) {
        for link in self.all.iter().filter_map(Weak::upgrade) {
            link.order(Order::Finish);
        }
        while !self.all.is_empty() {
            sleep(RECHECK).await;
            self.all.retain(|link| link.strong_count() > 0);
        }
    }
}

fn builder(load: &Load) -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .http1()
        .header_read_timeout(None)
        .max_buf_size(load.limits.max_head_bytes);
    // Without pings, a peer that vanished during a stream would keep its connection for ever.
    builder
        .http2()
        // At hyper's 200, a gRPC client with that many idle streams could make no call.
        .max_concurrent_streams(u32::try_from(load.limits.max_requests.max(200)).ok())
        .timer(TokioTimer::new())
        .keep_alive_interval(PING_EVERY);
    builder
}

fn end_after(response: &mut Response, version: Version, link: &Link) {
    if version < Version::HTTP_2 {
        let close = HeaderValue::from_static("close");
        response.headers_mut().insert(CONNECTION, close);
    } else {
        link.order(Order::Finish);
    }
}
