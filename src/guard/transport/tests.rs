//! Tests of the transport against a raw TCP server.

use futures_util::FutureExt;
use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

const OK: &[u8] = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";
const LONG_IDLE_TIMEOUT: Duration = Duration::from_secs(60);

async fn transport_and_server(idle_timeout: Duration) -> (HttpTransport, TcpListener) {
    let transport = HttpTransport::new(
        TlsRoots::system_if(false),
        HttpVersions::Http1,
        idle_timeout,
    );
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    (transport.unwrap(), server)
}

/// Returns the response body. The error says whether the request may have arrived.
async fn get(transport: &HttpTransport, server: &TcpListener) -> Result<String, bool> {
    let uri = format!("http://{}/a?b", server.local_addr().unwrap());
    let request = Request::get(uri).body(Body::empty()).unwrap();
    let progress = SendProgress::default();
    let sent = transport.send(request, &progress).await;
    let response = sent.map_err(|_| progress.may_have_arrived())?;
    let body = response.into_body().collect().await;
    Ok(String::from_utf8(body.unwrap().to_bytes().into()).unwrap())
}

async fn read_head(stream: &mut TcpStream) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(stream.read_u8().await.unwrap().into());
    }
    head
}

async fn respond_ok(stream: &mut TcpStream) -> String {
    let head = read_head(stream).await;
    stream.write_all(OK).await.unwrap();
    head
}

/// Makes one call, which must open a new connection. Returns the server's end of it.
async fn call_on_new_connection(transport: &HttpTransport, server: &TcpListener) -> TcpStream {
    let serve = async {
        let mut stream = server.accept().await.unwrap().0;
        respond_ok(&mut stream).await;
        stream
    };
    let (got, stream) = tokio::join!(get(transport, server), serve);
    assert_eq!(got.unwrap(), "ok");
    stream
}

#[tokio::test]
async fn one_connection_is_reused_for_many_calls() {
    let (transport, server) = transport_and_server(LONG_IDLE_TIMEOUT).await;
    let mut stream = call_on_new_connection(&transport, &server).await;
    let address = server.local_addr().unwrap();
    for spent in 0..140 {
        // Makes Tokio's cooperative budget run out at each step of a call in turn.
        tokio::task::yield_now().await;
        for _ in 0..spent {
            tokio::task::consume_budget().await;
        }
        let (got, head) = tokio::join!(get(&transport, &server), respond_ok(&mut stream));
        assert_eq!(got.unwrap(), "ok");
        assert_eq!(
            head,
            format!("GET /a?b HTTP/1.1\r\nhost: {address}\r\n\r\n")
        );
    }
}

#[tokio::test]
async fn a_chunked_response_is_read_in_full_and_frees_its_connection() {
    let (transport, server) = transport_and_server(LONG_IDLE_TIMEOUT).await;
    let mut stream = call_on_new_connection(&transport, &server).await;
    let slowly = async {
        read_head(&mut stream).await;
        for part in [
            "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n",
            "1\r\na\r\n",
            "1\r\nb\r\n0\r\n\r\n",
        ] {
            tokio::time::sleep(Duration::from_millis(20)).await;
            stream.write_all(part.as_bytes()).await.unwrap();
        }
    };
    assert_eq!(
        tokio::join!(get(&transport, &server), slowly).0.unwrap(),
        "ab"
    );
    let (got, _) = tokio::join!(get(&transport, &server), respond_ok(&mut stream));
    assert_eq!(got.unwrap(), "ok");
}

#[tokio::test]
async fn a_connection_that_the_server_closed_is_not_reused() {
    let (transport, server) = transport_and_server(LONG_IDLE_TIMEOUT).await;
    drop(call_on_new_connection(&transport, &server).await);
    tokio::time::sleep(Duration::from_millis(50)).await;
    call_on_new_connection(&transport, &server).await;
}

#[tokio::test]
async fn an_idle_connection_is_closed() {
    let (transport, server) = transport_and_server(Duration::from_millis(40)).await;
    for _ in 0..2 {
        let mut stream = call_on_new_connection(&transport, &server).await;
        assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
    }
}

#[tokio::test]
async fn a_call_that_may_have_arrived_is_not_sent_again() {
    let (transport, server) = transport_and_server(LONG_IDLE_TIMEOUT).await;
    let mut stream = call_on_new_connection(&transport, &server).await;
    let hang_up = async move { read_head(&mut stream).await };
    let (got, _) = tokio::join!(get(&transport, &server), hang_up);
    assert_eq!(got, Err(true));
    assert!(server.accept().now_or_never().is_none());
}

#[tokio::test]
async fn a_call_that_found_no_server_has_not_arrived() {
    let (transport, server) = transport_and_server(LONG_IDLE_TIMEOUT).await;
    let address = server.local_addr().unwrap();
    drop(server);
    for scheme in ["http", "https"] {
        let request = Request::get(format!("{scheme}://{address}/")).body(Body::empty());
        let progress = SendProgress::default();
        assert!(transport.send(request.unwrap(), &progress).await.is_err());
        assert!(!progress.may_have_arrived());
    }
}

#[tokio::test]
async fn a_call_that_is_given_up_during_the_tls_handshake_has_not_arrived() {
    let (transport, server) = transport_and_server(LONG_IDLE_TIMEOUT).await;
    let uri = format!("https://{}/", server.local_addr().unwrap());
    let progress = SendProgress::default();
    tokio::select! {
        _ = transport.send(Request::get(uri).body(Body::empty()).unwrap(), &progress) => panic!(),
        _ = server.accept() => assert!(!progress.may_have_arrived()),
    }
}

#[test]
fn idle_connections_are_closed_after_their_first_runtime_has_gone() {
    let runtime = || tokio::runtime::Runtime::new().unwrap();
    let (transport, _) = runtime().block_on(async {
        let (transport, server) = transport_and_server(Duration::from_millis(400)).await;
        let stream = call_on_new_connection(&transport, &server).await;
        (transport, stream)
    });
    runtime().block_on(async {
        let mut stream =
            call_on_new_connection(&transport, &transport_and_server(LONG_IDLE_TIMEOUT).await.1)
                .await;
        assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
    });
}

#[test]
fn a_damaged_root_is_counted() {
    let valid = rcgen::generate_simple_self_signed(["ca".into()]).unwrap();
    let valid = valid.cert.pem();
    let damaged = |text: &str| TlsRoots::from_pem(text).map(|(_, damaged)| damaged);
    assert_eq!(damaged(&valid), Some(0));
    assert_eq!(damaged(&(valid.replace("MII", "") + &valid)), Some(1));
    assert_eq!(damaged("no certificate"), None);
}
