//! Extractors for bodies, paths and queries. They enforce size limits, and their errors name the
//! cause.

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use serde::de::DeserializeOwned;

use crate::body::{self, BodyError};
use crate::error::{Error, ErrorKind};
use crate::limits::MAX_AGENT_ID_BYTES;
use crate::server::ShedReason;
use crate::strict_json;
use crate::text::printable;

/// A JSON object, whatever the `Content-Type`. An empty body is read as `{}`.
pub struct JsonBody<T>(pub T);

/// The one parameter in a route's path, percent-decoded.
pub struct PathId(pub String);

/// Like axum's `Query`, but it rejects with our [`Error`].
pub struct Query<T>(pub T);

/// Reads a whole request body, up to the default size limit.
pub async fn body_bytes(parts: &Parts, body: Body) -> Result<Vec<u8>, Error> {
    let read = body::read_request(parts, body, body::DEFAULT_LIMIT_BYTES).await;
    read.map_err(|error| match error {
        BodyError::TooLarge(_) => Error::new(ErrorKind::TooLarge, error.to_string()),
        BodyError::Overloaded => ShedReason::BufferedBytes.into(),
        _ => Error::invalid(error.to_string()),
    })
}

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for JsonBody<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self, Error> {
        let (parts, body) = request.into_parts();
        let bytes = body_bytes(&parts, body).await?;
        let bytes = if bytes.is_empty() {
            b"{}"
        } else {
            bytes.as_slice()
        };
        strict_json::parse_object(bytes)
            .map(Self)
            .map_err(Error::invalid)
    }
}

impl<S: Send + Sync> FromRequestParts<S> for PathId {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Error> {
        let path = axum::extract::Path::<String>::from_request_parts(parts, state).await;
        let id = path
            .map_err(|_| Error::invalid("the id in the path is not percent-encoded UTF-8"))?
            .0;
        if id.len() > MAX_AGENT_ID_BYTES {
            return Err(Error::invalid(
                "the id is longer than the limit of 2,048 bytes",
            ));
        }
        Ok(Self(id))
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Error> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        let query =
            query.map_err(|rejection| Error::invalid(printable(&rejection.body_text(), 300)))?;
        Ok(Self(query.0))
    }
}
