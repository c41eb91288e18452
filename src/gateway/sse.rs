//! An incremental parser for server-sent events (SSE).

use super::reply::MAX_REPLY_READ_BYTES;

/// Extracts the `data` of each event from a stream of chunks.
#[derive(Default)]
pub(super) struct SseParser {
    line: Vec<u8>,
    data: Vec<u8>,
    pub(super) within_event: bool,
    after_cr: bool,
}

impl SseParser {
    /// Returns the data of each event that `chunk` completes. Without `collect_data`, it only
    /// tracks event boundaries.
    pub(super) fn feed(&mut self, chunk: &[u8], collect_data: bool) -> Vec<Vec<u8>> {
        let mut complete = Vec::new();
        for &byte in chunk {
            let after_cr = std::mem::replace(&mut self.after_cr, byte == b'\r');
            match byte {
                b'\n' if after_cr => {}
                b'\n' | b'\r' if self.line.is_empty() => {
                    self.within_event = false;
                    complete.extend(
                        Some(std::mem::take(&mut self.data)).filter(|data| !data.is_empty()),
                    );
                }
                b'\n' | b'\r' => {
                    if let Some(data) = self
                        .line
                        .strip_prefix(b"data:")
                        .filter(|_| self.data.len() < MAX_REPLY_READ_BYTES)
                    {
                        self.data.extend(data.iter().chain(b"\n"));
                    }
                    self.line.clear();
                }
                _ => {
                    self.within_event = true;
                    if self.line.len()
                        < if collect_data {
                            MAX_REPLY_READ_BYTES
                        } else {
                            1
                        }
                    {
                        self.line.push(byte);
                    }
                }
            }
        }
        complete
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    #[test]
    fn events_are_found_however_the_stream_is_cut() {
        let stream =
            b": ping\r\n\r\nevent: message\r\ndata: [1,\r\ndata: 2]\r\n\r\ndata:3\n\ndata: 4";
        for size in 1..stream.len() {
            let mut events = SseParser::default();
            let found = stream
                .chunks(size)
                .flat_map(|chunk| events.feed(chunk, true));
            let found: Vec<Value> = found
                .map(|data| serde_json::from_slice(&data).unwrap())
                .collect();
            assert_eq!(Value::from(found), serde_json::json!([[1, 2], 3]));
            assert!(events.within_event);
        }
    }
}
