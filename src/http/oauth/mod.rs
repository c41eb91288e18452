//! The OAuth routes: forms in, snake_case JSON out.

mod error;
mod form;
mod introspect;
mod token;

use axum::http::header::{CACHE_CONTROL, PRAGMA};
use axum::http::{HeaderName, HeaderValue};

use super::Routes;
pub use error::OAuthError;
#[cfg(any(test, fuzzing))]
pub use form::read_form;
pub use token::GRANT_TYPES;

/// RFC 6749 section 5.1.
const NO_STORE: [(HeaderName, HeaderValue); 2] = [
    (CACHE_CONTROL, HeaderValue::from_static("no-store")),
    (PRAGMA, HeaderValue::from_static("no-cache")),
];

pub fn routes() -> Routes {
    token::routes().merge(introspect::routes())
}
