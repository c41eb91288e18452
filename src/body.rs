//! Reading a whole request body, within a size and a time.

use std::time::Duration;

use axum::body::Body;
use http_body::Body as _;
use http_body_util::BodyExt;

pub const DEFAULT_LIMIT_BYTES: usize = 1024 * 1024;
pub const TIMEOUT: Duration = Duration::from_secs(10);
/// Closing a connection with unread data resets it, and the sender never sees why. So this much
/// past the limit is read and dropped before a body is refused.
const DISCARDED_BYTES: usize = 7 * DEFAULT_LIMIT_BYTES;

#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the body is larger than the limit of {}", size(*.0))]
    TooLarge(usize),
    #[error("the body was cut off")]
    CutOff,
    #[error("the body did not arrive within 10 seconds")]
    Late,
}

pub async fn read(mut body: Body, limit: usize) -> Result<Vec<u8>, BodyError> {
    let most = limit.saturating_add(DISCARDED_BYTES);
    if body.size_hint().lower() > most as u64 {
        return Err(BodyError::TooLarge(limit));
    }
    let read = async {
        let (mut bytes, mut seen) = (Vec::new(), 0);
        while seen <= most
            && let Some(frame) = body.frame().await
        {
            let data = frame
                .map_err(|_| BodyError::CutOff)?
                .into_data()
                .unwrap_or_default();
            seen += data.len();
            if seen <= limit {
                bytes.extend_from_slice(&data);
            }
        }
        if seen > limit {
            Err(BodyError::TooLarge(limit))
        } else {
            Ok(bytes)
        }
    };
    tokio::time::timeout(TIMEOUT, read)
        .await
        .unwrap_or(Err(BodyError::Late))
}

fn size(bytes: usize) -> String {
    if bytes.is_multiple_of(DEFAULT_LIMIT_BYTES) {
        format!("{} MiB", bytes / DEFAULT_LIMIT_BYTES)
    } else {
        format!("{bytes} bytes")
    }
}
