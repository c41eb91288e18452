use futures_util::FutureExt;
use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

const OK: &[u8] = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";
const LONG: Duration = Duration::from_secs(60);

async fn rig(keep: Duration) -> (Transport, TcpListener) {
    let transport = Transport::new(Roots::system_if(false), Versions::Http1, keep);
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    (transport.unwrap(), server)
}

/// The error says whether the request may have arrived.
async fn get(transport: &Transport, server: &TcpListener) -> Result<String, bool> {
    let uri = format!("http://{}/a?b", server.local_addr().unwrap());
    let request = Request::get(uri).body(Body::empty()).unwrap();
    let progress = Progress::default();
    let sent = transport.send(request, &progress).await;
    let response = sent.map_err(|_| progress.may_have_arrived())?;
    let body = response.into_body().collect().await;
    Ok(String::from_utf8(body.unwrap().to_bytes().into()).unwrap())
}

async fn head(stream: &mut TcpStream) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(stream.read_u8().await.unwrap().into());
    }
    head
}

async fn answer(stream: &mut TcpStream) -> String {
    let head = head(stream).await;
    stream.write_all(OK).await.unwrap();
    head
}

/// One call, which must come on a new connection.
async fn on_a_new_line(transport: &Transport, server: &TcpListener) -> TcpStream {
    let serve = async {
        let mut stream = server.accept().await.unwrap().0;
        answer(&mut stream).await;
        stream
    };
    let (got, stream) = tokio::join!(get(transport, server), serve);
    assert_eq!(got.unwrap(), "ok");
    stream
}

#[tokio::test]
async fn one_connection_carries_call_after_call() {
    let (transport, server) = rig(LONG).await;
    let mut stream = on_a_new_line(&transport, &server).await;
    let address = server.local_addr().unwrap();
    for spent in 0..140 {
        // So that the task's turn runs out at every step of a call.
        tokio::task::yield_now().await;
        for _ in 0..spent {
            tokio::task::consume_budget().await;
        }
        let (got, head) = tokio::join!(get(&transport, &server), answer(&mut stream));
        assert_eq!(got.unwrap(), "ok");
        assert_eq!(
            head,
            format!("GET /a?b HTTP/1.1\r\nhost: {address}\r\n\r\n")
        );
    }
}

#[tokio::test]
async fn an_answer_in_parts_arrives_whole_and_frees_its_connection() {
    let (transport, server) = rig(LONG).await;
    let mut stream = on_a_new_line(&transport, &server).await;
    let slowly = async {
        head(&mut stream).await;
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
    let (got, _) = tokio::join!(get(&transport, &server), answer(&mut stream));
    assert_eq!(got.unwrap(), "ok");
}

#[tokio::test]
async fn a_connection_that_the_server_closed_is_passed_over() {
    let (transport, server) = rig(LONG).await;
    drop(on_a_new_line(&transport, &server).await);
    tokio::time::sleep(Duration::from_millis(50)).await;
    on_a_new_line(&transport, &server).await;
}

#[tokio::test]
async fn an_idle_connection_is_closed() {
    let (transport, server) = rig(Duration::from_millis(40)).await;
    for _ in 0..2 {
        let mut stream = on_a_new_line(&transport, &server).await;
        assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
    }
}

#[tokio::test]
async fn a_call_that_may_have_arrived_is_not_sent_again() {
    let (transport, server) = rig(LONG).await;
    let mut stream = on_a_new_line(&transport, &server).await;
    let break_off = async move { head(&mut stream).await };
    let (got, _) = tokio::join!(get(&transport, &server), break_off);
    assert_eq!(got, Err(true));
    assert!(server.accept().now_or_never().is_none());
}

#[tokio::test]
async fn a_call_that_found_no_server_has_not_arrived() {
    let (transport, server) = rig(LONG).await;
    let address = server.local_addr().unwrap();
    drop(server);
    for scheme in ["http", "https"] {
        let request = Request::get(format!("{scheme}://{address}/")).body(Body::empty());
        let progress = Progress::default();
        assert!(transport.send(request.unwrap(), &progress).await.is_err());
        assert!(!progress.may_have_arrived());
    }
}

#[tokio::test]
async fn a_call_that_is_given_up_during_the_tls_handshake_has_not_arrived() {
    let (transport, server) = rig(LONG).await;
    let uri = format!("https://{}/", server.local_addr().unwrap());
    let progress = Progress::default();
    tokio::select! {
        _ = transport.send(Request::get(uri).body(Body::empty()).unwrap(), &progress) => panic!(),
        _ = server.accept() => assert!(!progress.may_have_arrived()),
    }
}

#[test]
fn idle_connections_are_closed_after_their_first_runtime_has_gone() {
    let runtime = || tokio::runtime::Runtime::new().unwrap();
    let (transport, _) = runtime().block_on(async {
        let (transport, server) = rig(Duration::from_millis(400)).await;
        let stream = on_a_new_line(&transport, &server).await;
        (transport, stream)
    });
    runtime().block_on(async {
        let mut stream = on_a_new_line(&transport, &rig(LONG).await.1).await;
        assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
    });
}

#[test]
fn a_damaged_root_is_counted() {
    let whole = rcgen::generate_simple_self_signed(["ca".into()]).unwrap();
    let whole = whole.cert.pem();
    let damaged = |text: &str| Roots::from_pem(text).map(|(_, damaged)| damaged);
    assert_eq!(damaged(&whole), Some(0));
    assert_eq!(damaged(&(whole.replace("MII", "") + &whole)), Some(1));
    assert_eq!(damaged("no certificate"), None);
}
