use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

fn closed(reason: &str) -> String {
    format!("attp_connections_closed_total{{reason=\"{reason}\"}}")
}

#[tokio::test]
async fn slow_headers_a_slow_body_and_a_client_that_never_reads_are_ended_and_idling_is_not() {
    let keys = "header_timeout_seconds = 2\nsend_timeout_seconds = 2";
    let attp = with_limits(Store::Embedded, keys).await;
    let ping = async |socket: &mut tokio::net::TcpStream| {
        let request = b"GET /healthz HTTP/1.1\r\nhost: x\r\n\r\n";
        socket.write_all(request).await.unwrap();
        let mut reply = Vec::new();
        while !reply.ends_with(b"}") {
            reply.push(socket.read_u8().await.unwrap());
        }
    };
    let mut idle = connect(&attp.url).await;
    ping(&mut idle).await;

    let trickled_headers = async {
        let mut socket = connect(&attp.url).await;
        ping(&mut socket).await;
        socket.write_all(b"GET / HTTP/1.1\r\nx: ").await.unwrap();
        eventually("the connection is closed", async || {
            socket.write_all(b"x").await.is_err()
        })
        .await;
    };
    let trickled_body = async {
        let mut socket = connect(&attp.url).await;
        let request = post_head("/v1/trust/batch", "", 100) + "{";
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut reply = String::new();
        socket.read_to_string(&mut reply).await.unwrap();
        assert!(reply.contains("within 10 seconds"), "{reply}");
    };
    let never_reading = async {
        let mut socket = connect(&attp.url).await;
        let requests = "GET /openapi.json HTTP/1.1\r\nhost: x\r\n\r\n".repeat(1_000);
        socket.write_all(requests.as_bytes()).await.unwrap();
        attp.until_metric(&closed("slow_reader"), |it| it == 1.0)
            .await;
    };
    let all = async { tokio::join!(trickled_headers, trickled_body, never_reading) };
    let ended = tokio::time::timeout(Duration::from_secs(120), all);
    ended.await.unwrap();
    assert_eq!(attp.metric(&closed("slow_headers")).await, Some(1.0));
    ping(&mut idle).await;
}
