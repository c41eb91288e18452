//! The OAuth endpoints. They take form bodies and return JSON with snake_case names.

mod error;
mod form;
mod introspect;
mod token;

use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, PRAGMA};
use axum::http::{HeaderName, HeaderValue};
use axum::response::Response;

use super::Routes;
use crate::error::Error;
pub use error::OAuthError;
pub use token::GRANT_TYPES;

/// The headers that keep a token response out of caches (RFC 6749 section 5.1).
const NO_STORE: [(HeaderName, HeaderValue); 2] = [
    (CACHE_CONTROL, HeaderValue::from_static("no-store")),
    (PRAGMA, HeaderValue::from_static("no-cache")),
];

pub fn routes() -> Routes {
    token::routes().merge(introspect::routes())
}

/// Equivalent to `(NO_STORE, Json(body))`, but with a buffer that fits a token. The buffer of
/// axum's `Json` would be reallocated three times.
fn json_response(body: &impl serde::Serialize) -> Result<Response, OAuthError> {
    let mut json = Vec::with_capacity(1_024);
    serde_json::to_writer(&mut json, body).map_err(Error::internal)?;
    let mut response = Response::new(json.into());
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.extend(NO_STORE);
    Ok(response)
}
