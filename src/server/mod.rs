//! The HTTP server under both the authority and the gateway.
//!
//! It accepts connections, terminates TLS, enforces timeouts and capacity limits, and gives each
//! request an id and a tracing span. It knows no route: [`serve`] passes every request to a
//! [`RequestHandler`], which also decides which requests are exempt from load shedding.

mod connection;
mod connection_state;
mod limits;
mod listener;
mod load;
mod proxies;
mod repoll;
mod request_id;
mod tls;
mod tracking;

#[cfg(any(test, fuzzing))]
pub use connection::PeerInfo;
pub use connection::{IncomingRequest, RequestHandler, discard_body};
pub use connection_state::{ConnectionState, EvictionGuard};
pub use limits::HttpLimits;
pub use listener::serve;
pub use load::{CloseReason, ServerLoad, ShedReason};
pub use proxies::{ClientCertificateSource, TrustedProxies};
pub use request_id::REQUEST_ID_HEADER;
#[cfg(any(test, fuzzing))]
pub use request_id::RequestIdGenerator;
pub use tls::{CertificateLoader, ServerTls};
