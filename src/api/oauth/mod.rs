//! The OAuth routes: forms in, snake_case JSON out.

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

/// RFC 6749 section 5.1.
const NO_STORE: [(HeaderName, HeaderValue); 2] = [
    (CACHE_CONTROL, HeaderValue::from_static("no-store")),
    (PRAGMA, HeaderValue::from_static("no-cache")),
];

pub fn routes() -> Routes {
    token::routes().merge(introspect::routes())
}

/// As `(NO_STORE, Json(body))`, whose buffer starts too small for a token and grows three times.
fn answer(body: &impl serde::Serialize) -> Result<Response, OAuthError> {
    let mut json = Vec::with_capacity(1_024);
    serde_json::to_writer(&mut json, body).map_err(Error::internal)?;
    let mut response = Response::new(json.into());
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.extend(NO_STORE);
    Ok(response)
}
