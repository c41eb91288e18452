//! What happens when the store or the process goes away.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

async fn assert_nothing_is_allowed(attp: &Attp, token: &str) {
    let started = Instant::now();
    let subjects: Vec<_> = ["a", "a", "new"]
        .iter()
        .map(|agent| attp.issuer.token(agent, 2))
        .collect();
    let form = [("token", token)];
    let (exchanges, introspection, kill, ready) = tokio::join!(
        join_all(subjects.iter().map(|subject| attp.exchange(subject))),
        attp.post_form(As::SHOP, "/oauth/introspect", &form),
        attp.post(As::OPS, "/v1/agents/a/kill", json!({})),
        attp.get(As::Nobody, "/readyz"),
    );
    // The stated bound on a refusal, not a measure of speed.
    assert!(
        started.elapsed() < Duration::from_secs(2),
        "{:?}",
        started.elapsed()
    );
    for answer in exchanges.iter().chain([&introspection, &kill, &ready]) {
        answer.refused(503, &["store"]);
        assert!(answer.headers.contains_key("retry-after"));
    }
    attp.get(As::Nobody, "/healthz").await.ok();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_dead_redis_gives_503_until_it_is_back() {
    let mut attp = Attp::start(Store::Redis).await;
    let token = attp.token("a", 2).await;
    attp.redis().crash();
    assert_nothing_is_allowed(&attp, &token).await;
    attp.crash_and_restart().await;
    assert_nothing_is_allowed(&attp, &token).await;
    attp.redis().restart();
    assert!(attp.is_active(&token).await);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_hung_redis_gives_503_within_two_seconds() {
    let attp = Attp::start(Store::Redis).await;
    let token = attp.token("a", 2).await;
    attp.redis().command(&["CLIENT", "PAUSE", "20000", "ALL"]);
    assert_nothing_is_allowed(&attp, &token).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_emptied_redis_is_refused_until_an_operator_accepts_the_loss() {
    let mut attp = Attp::start(Store::Redis).await;
    let token = attp.token("a", 2).await;
    attp.operate("a", "kill").await;
    attp.redis().command(&["FLUSHALL"]);
    assert_nothing_is_allowed(&attp, &token).await;

    attp.crash();
    let restarted = attp.command(&["serve"]);
    assert_eq!(restarted.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&restarted.stderr).contains("attp store reset"));
    assert_eq!(attp.command(&["check"]).status.code(), Some(1));
    assert_eq!(attp.command(&["store", "reset"]).status.code(), Some(2));
    assert!(
        attp.command(&["store", "reset", "--accept-loss"])
            .status
            .success()
    );
    attp.crash_and_restart().await;
    attp.token("a", 2).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_cannot_take_a_kill_vouches_for_nobody() {
    let attp = Attp::start(Store::Redis).await;
    let token = attp.token("a", 2).await;
    let kill = async || attp.post(As::OPS, "/v1/agents/a/kill", json!({})).await;
    let introspect = async || {
        attp.post_form(As::SHOP, "/oauth/introspect", &[("token", &token)])
            .await
    };
    attp.redis().command(&["CONFIG", "SET", "maxmemory", "1"]);
    for answer in [
        kill().await,
        introspect().await,
        attp.get(As::Nobody, "/readyz").await,
    ] {
        answer.refused(503, &["operator"]);
    }
    attp.redis().command(&["CONFIG", "SET", "maxmemory", "0"]);
    assert!(attp.is_active(&token).await);

    let delete_chain = "return redis.call('DEL', redis.call('KEYS', '*:l:audit:corp')[1])";
    attp.redis().command(&["EVAL", delete_chain, "0"]);
    kill().await.refused(503, &["operator"]);
    introspect().await.refused(503, &["operator"]);
    attp.get(As::Nobody, "/readyz").await.ok();
}

#[tokio::test]
async fn another_kind_of_store_is_refused_until_an_operator_accepts_the_loss() {
    let mut attp = Attp::start(Store::Embedded).await;
    attp.crash();
    let mut serve = attp_command(&attp.path(""));
    let moved = serve
        .arg("serve")
        .env("ATTP_STORE", format!("redis://127.0.0.1:{}", free_port()))
        .output()
        .unwrap();
    assert_eq!(moved.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&moved.stderr).contains("was used with the embedded store"));

    std::fs::write(attp.path("attp-data/store-kind"), "Redis").unwrap();
    assert_eq!(attp.command(&["check"]).status.code(), Some(1));
    assert!(
        attp.command(&["store", "reset", "--accept-loss"])
            .status
            .success()
    );
    assert!(attp.command(&["check"]).status.success());
}

#[tokio::test]
async fn an_embedded_store_that_has_gone_is_not_started_afresh() {
    let mut attp = Attp::start(Store::Embedded).await;
    attp.crash();
    std::fs::remove_file(attp.path("attp-data/store.sqlite")).unwrap();
    let refused = attp.command(&["serve"]);
    assert!(String::from_utf8_lossy(&refused.stderr).contains("the embedded store has gone"));
    assert_eq!(attp.command(&["check"]).status.code(), Some(1));
    attp.command(&["store", "reset", "--accept-loss"]);
    attp.crash_and_restart().await;
}

#[tokio::test]
async fn a_second_process_on_one_embedded_store_is_refused() {
    let attp = Attp::start(Store::Embedded).await;
    let second = attp.command(&["serve"]);
    assert_eq!(second.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&second.stderr).contains("another attp process"));
    assert!(attp.command(&["check"]).status.success());
}

#[tokio::test]
async fn shutdown_finishes_the_request_in_flight() {
    let mut attp = Attp::start(Store::Embedded).await;
    attp.token("a", 2).await;
    let address = attp.url.trim_start_matches("http://").to_owned();
    let mut stream = tokio::net::TcpStream::connect(&address).await.unwrap();
    let head = format!(
        "POST /v1/agents/a/kill HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {}\r\n\
         Expect: 100-continue\r\nContent-Length: 2\r\n\r\n",
        secret_of("ops-1")
    );
    stream.write_all(head.as_bytes()).await.unwrap();
    stream
        .read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()])
        .await
        .unwrap();
    attp.signal("TERM");
    while tokio::net::TcpStream::connect(&address).await.is_ok() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    stream.write_all(b"{}").await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
    assert!(attp.wait_for_exit().success());
}
