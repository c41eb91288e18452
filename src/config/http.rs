//! `[http]`: load limits and client timeouts, for the authority or the gateway.

use serde::Deserialize;

use super::InvalidSetting;
use crate::server::HttpLimits;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HttpTable {
    max_requests: Option<usize>,
    max_connections: Option<usize>,
    max_buffered_bytes: Option<usize>,
    max_head_bytes: Option<usize>,
    header_timeout_seconds: Option<u32>,
    send_timeout_seconds: Option<u32>,
}

impl HttpTable {
    pub fn build(&self, mut limits: HttpLimits) -> Result<HttpLimits, InvalidSetting> {
        macro_rules! set {
            ($($key:ident),*) => {$(
                limits.$key = self.$key.unwrap_or(limits.$key);
                if limits.$key == 0 {
                    return Err(InvalidSetting::new(concat!("http.", stringify!($key)), "must be at least 1"));
                }
            )*};
        }
        set!(
            max_requests,
            max_connections,
            max_buffered_bytes,
            max_head_bytes,
            header_timeout_seconds,
            send_timeout_seconds
        );
        if limits.max_head_bytes < 8_192 {
            return Err(InvalidSetting::new(
                "http.max_head_bytes",
                "must be at least 8192",
            ));
        }
        Ok(limits)
    }
}
