//! Bodies, paths and queries, read within the stated limits and refused with the cause.

use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use http_body::Body as _;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;

use crate::authority::{Error, Kind};
use crate::strict_json;
use crate::text::printable;

const MAX_BODY_BYTES: usize = 1024 * 1024;
/// Closing a connection with unread data resets it, and the sender never sees why. So a body up
/// to this size is read and dropped before it is refused.
const MAX_DISCARDED_BYTES: usize = 8 * MAX_BODY_BYTES;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// A JSON object, whatever the `Content-Type`. No body at all reads as `{}`.
pub struct JsonBody<T>(pub T);

/// The one parameter in a route's path, percent-decoded.
pub struct PathId(pub String);

pub struct Query<T>(pub T);

pub async fn body_bytes(mut body: Body) -> Result<Vec<u8>, Error> {
    let too_large = || Error::new(Kind::TooLarge, "the body is larger than the limit of 1 MiB");
    if body.size_hint().lower() > MAX_DISCARDED_BYTES as u64 {
        return Err(too_large());
    }
    let read = async {
        let (mut bytes, mut seen) = (Vec::new(), 0);
        while seen <= MAX_DISCARDED_BYTES
            && let Some(frame) = body.frame().await
        {
            let frame = frame.map_err(|_| Error::invalid("the body was cut off"))?;
            let data = frame.into_data().unwrap_or_default();
            seen += data.len();
            if seen <= MAX_BODY_BYTES {
                bytes.extend_from_slice(&data);
            }
        }
        if seen > MAX_BODY_BYTES {
            Err(too_large())
        } else {
            Ok(bytes)
        }
    };
    let timed = tokio::time::timeout(BODY_TIMEOUT, read).await;
    timed.unwrap_or_else(|_| Err(Error::invalid("the body did not arrive within 10 seconds")))
}

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for JsonBody<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self, Error> {
        let bytes = body_bytes(request.into_body()).await?;
        let bytes = if bytes.is_empty() {
            b"{}"
        } else {
            bytes.as_slice()
        };
        strict_json::object(bytes).map(Self).map_err(Error::invalid)
    }
}

impl<S: Send + Sync> FromRequestParts<S> for PathId {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Error> {
        let path = axum::extract::Path::<String>::from_request_parts(parts, state).await;
        let id = path
            .map_err(|_| Error::invalid("the id in the path is not percent-encoded UTF-8"))?
            .0;
        if id.len() > 2048 {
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
