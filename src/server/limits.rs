//! The server's capacity limits and timeouts, which the `[http]` table of a config file overrides.

/// File descriptors left for the store, sanctions lists, logs and the minimum of spare connections.
const RESERVED_FILES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HttpLimits {
    pub max_requests: usize,
    pub max_connections: usize,
    pub max_buffered_bytes: usize,
    pub header_timeout_seconds: u32,
    pub send_timeout_seconds: u32,
    /// Also the size limit of an HTTP/1 connection's read buffer and write buffer.
    pub max_head_bytes: usize,
    /// File descriptors used for each client connection. A proxy needs one more for its upstream.
    pub files_per_connection: usize,
}

impl HttpLimits {
    pub const AUTHORITY: Self = Self {
        max_requests: 1_024,
        max_connections: 4_096,
        max_buffered_bytes: 64 << 20,
        header_timeout_seconds: 10,
        send_timeout_seconds: 60,
        max_head_bytes: 64 << 10,
        files_per_connection: 1,
    };

    /// Higher, because requests wait for an upstream that may be slow, and carry tokens in headers.
    pub const GATEWAY: Self = Self {
        max_requests: 8_192,
        max_connections: 8_192,
        max_buffered_bytes: 256 << 20,
        max_head_bytes: 128 << 10,
        files_per_connection: 2,
        ..Self::AUTHORITY
    };

    /// How many connections are accepted beyond `max_connections`, so that a priority request can
    /// still get in and any other gets a 503.
    pub(super) fn max_spare_connections(&self) -> usize {
        (self.max_connections / 4).clamp(64, 1_024)
    }

    /// Lowers `max_connections` so that, with the spare connections, it fits in `max_files` file
    /// descriptors. A process that has run out of them cannot accept even a kill request.
    pub(super) fn clamp_to_file_limit(self, max_files: usize) -> Self {
        let total = max_files.saturating_sub(RESERVED_FILES) / self.files_per_connection;
        let without_spares = (total / 5 * 4).max(total.saturating_sub(1_024)).max(16);
        Self {
            max_connections: self.max_connections.min(without_spares),
            ..self
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connections_and_their_spares_fit_the_limit_on_files() {
        for configured in [HttpLimits::AUTHORITY, HttpLimits::GATEWAY] {
            for files in [1_024, 4_096, 10_240, 20_000] {
                let limits = configured.clamp_to_file_limit(files);
                let connections = limits.max_connections + limits.max_spare_connections();
                assert!(connections * limits.files_per_connection + 128 <= files);
                assert!(limits.max_connections >= 256);
            }
            assert_eq!(configured.clamp_to_file_limit(20_000), configured);
        }
    }
}
