//! Clients that hold up a server, as an HTTP library would not.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::{As, Attp, eventually};

/// Connections that each send the same bytes and then nothing, and come back when they are
/// answered or closed. They go when this is dropped.
pub struct Crowd(#[allow(dead_code, reason = "held for its drop")] JoinSet<()>);

impl Crowd {
    pub fn sending(url: &str, size: usize, bytes: &str) -> Self {
        let (mut tasks, bytes) = (JoinSet::new(), std::sync::Arc::<str>::from(bytes));
        for _ in 0..size {
            let (url, bytes) = (url.to_owned(), bytes.clone());
            tasks.spawn(async move {
                for _ in 0..10_000 {
                    let mut socket = connect(&url).await;
                    let _ = socket.write_all(bytes.as_bytes()).await;
                    let _ = socket.read(&mut [0; 1024]).await;
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            });
        }
        Self(tasks)
    }
}

pub async fn connect(url: &str) -> TcpStream {
    let address = url.split_once("//").unwrap().1;
    TcpStream::connect(address).await.unwrap()
}

/// The head of a POST that promises `length` bytes.
pub fn post_head(path: &str, headers: &str, length: usize) -> String {
    format!("POST {path} HTTP/1.1\r\nhost: x\r\n{headers}content-length: {length}\r\n\r\n")
}

impl Attp {
    /// Takes every place of a server with `max_requests = 4`.
    pub async fn saturate(&self) -> Crowd {
        let crowd = Crowd::sending(&self.url, 4, &post_head("/v1/trust/batch", "", 9));
        self.until_metric("attp_requests_in_flight", |it| it == 4.0)
            .await;
        crowd
    }

    /// The value of a series, such as `attp_requests_total{route="/readyz",status="200"}`.
    pub async fn metric(&self, series: &str) -> Option<f64> {
        let text = self.get(As::Nobody, "/metrics").await.text;
        let value = |line: &str| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok();
        text.lines().find_map(value)
    }

    pub async fn until_metric(&self, series: &str, holds: impl Fn(f64) -> bool) {
        eventually(series, async || {
            self.metric(series).await.is_some_and(&holds)
        })
        .await;
    }
}
