use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::*;
use crate::guard::dialler;

const OK: &[u8] = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";
const LONG: Duration = Duration::from_secs(60);

async fn rig(keep: Duration) -> (Pool, TcpListener) {
    let dialler = dialler::new(false, None, false).unwrap();
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    (Pool::new(dialler, keep), server)
}

async fn get(pool: &Pool, server: &TcpListener) -> Result<String, Failure> {
    let uri = format!("http://{}/a?b", server.local_addr().unwrap());
    let request = Request::get(uri).body(Body::empty()).unwrap();
    let body = pool.send(request).await?.into_body().collect().await;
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
async fn on_a_new_line(pool: &Pool, server: &TcpListener) -> TcpStream {
    let serve = async {
        let mut stream = server.accept().await.unwrap().0;
        answer(&mut stream).await;
        stream
    };
    let (got, stream) = tokio::join!(get(pool, server), serve);
    assert_eq!(got.unwrap(), "ok");
    stream
}

#[tokio::test]
async fn one_connection_carries_call_after_call() {
    let (pool, server) = rig(LONG).await;
    let mut stream = on_a_new_line(&pool, &server).await;
    let address = server.local_addr().unwrap();
    for spent in 0..140 {
        // So that the task's turn runs out at every step of a call.
        tokio::task::yield_now().await;
        for _ in 0..spent {
            tokio::task::consume_budget().await;
        }
        let (got, head) = tokio::join!(get(&pool, &server), answer(&mut stream));
        assert_eq!(got.unwrap(), "ok");
        assert_eq!(
            head,
            format!("GET /a?b HTTP/1.1\r\nhost: {address}\r\n\r\n")
        );
    }
}

#[tokio::test]
async fn an_answer_in_parts_arrives_whole_and_frees_its_connection() {
    let (pool, server) = rig(LONG).await;
    let mut stream = on_a_new_line(&pool, &server).await;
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
    assert_eq!(tokio::join!(get(&pool, &server), slowly).0.unwrap(), "ab");
    let (got, _) = tokio::join!(get(&pool, &server), answer(&mut stream));
    assert_eq!(got.unwrap(), "ok");
}

#[tokio::test]
async fn a_connection_that_the_server_closed_is_passed_over() {
    let (pool, server) = rig(LONG).await;
    drop(on_a_new_line(&pool, &server).await);
    tokio::time::sleep(Duration::from_millis(50)).await;
    on_a_new_line(&pool, &server).await;
}

#[tokio::test]
async fn an_idle_connection_is_closed() {
    let (pool, server) = rig(Duration::from_millis(40)).await;
    for _ in 0..2 {
        let mut stream = on_a_new_line(&pool, &server).await;
        assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
    }
}

#[tokio::test]
async fn a_call_that_may_have_arrived_is_not_sent_again() {
    let (pool, server) = rig(LONG).await;
    let mut stream = on_a_new_line(&pool, &server).await;
    let break_off = async move { head(&mut stream).await };
    let (got, _) = tokio::join!(get(&pool, &server), break_off);
    assert!(got.unwrap_err().may_have_arrived);
    assert!(server.poll_accept(&mut unheard()).is_pending());
}

#[tokio::test]
async fn a_call_that_found_no_server_has_not_arrived() {
    let (pool, server) = rig(LONG).await;
    let uri = format!("http://{}/", server.local_addr().unwrap());
    drop(server);
    let sent = pool.send(Request::get(uri).body(Body::empty()).unwrap());
    assert!(!sent.await.unwrap_err().may_have_arrived);
}
