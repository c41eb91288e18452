//! A commit that Redis applies, and whose reply never arrives.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;
use crate::actions::payment;

/// Stands before Redis, and hangs up in place of the replies to the next `to_lose` payments.
async fn lossy_proxy(redis: &Redis, to_lose: Arc<AtomicU32>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, port) = (listener.local_addr().unwrap(), redis.port());
    tokio::spawn(async move {
        while let Ok((service, _)) = listener.accept().await {
            tokio::spawn(relay(service, port, to_lose.clone()));
        }
    });
    format!("redis://{address}")
}

async fn relay(mut service: TcpStream, port: u16, to_lose: Arc<AtomicU32>) -> std::io::Result<()> {
    let mut redis = TcpStream::connect(("127.0.0.1", port)).await?;
    service.set_nodelay(true)?;
    redis.set_nodelay(true)?;
    let (mut up, mut down, mut doomed) = (vec![0; 1 << 20], vec![0; 1 << 20], false);
    loop {
        tokio::select! {
            read = service.read(&mut up) => {
                let sent = &up[..read?];
                if sent.is_empty() {
                    return Ok(());
                }
                let pays = sent.windows(8).any(|bytes| bytes == b"Acme Ltd");
                if pays && !doomed && to_lose.load(SeqCst) > 0 {
                    to_lose.fetch_sub(1, SeqCst);
                    doomed = true;
                }
                redis.write_all(sent).await?;
            }
            read = redis.read(&mut down) => {
                let reply = &down[..read?];
                if reply.is_empty() || doomed && reply.windows(9).any(|it| it == b"committed") {
                    return Ok(());
                }
                service.write_all(reply).await?;
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server"]
async fn a_payment_whose_reply_is_lost_spends_once() {
    let (redis, to_lose) = (Redis::start(), Arc::new(AtomicU32::new(0)));
    let url = lossy_proxy(&redis, to_lose.clone()).await;
    let attp = Workload::authority(Setup::on(&url)).await;
    let subject = attp.issuer.token_with("a", 2, json!({"org": "solo"}));
    let token = attp.exchange(&subject).await.access_token();

    // The service sends the commit again by itself.
    to_lose.store(1, SeqCst);
    let first = attp.pay(&token, "1", 1_000).await;
    assert!(
        first["decision"] == "allow" && first["repeat"] != true,
        "{first}"
    );
    assert_eq!(to_lose.load(SeqCst), 0);
    assert_eq!(attp.live(&token, "day_remaining").await, 49_000);

    // When that reply is lost too, the platform must.
    to_lose.store(2, SeqCst);
    let unanswered = attp
        .post(As::SHOP, "/v1/actions", payment(&token, "2", 1_000))
        .await;
    unanswered.refused(503, &["store"]);
    assert_eq!(attp.pay(&token, "2", 1_000).await["repeat"], true);
    assert_eq!(attp.live(&token, "day_remaining").await, 48_000);

    let mut load = Workload::start(7, &[&attp]).await;
    for round in 0..20 {
        to_lose.store(1 + round % 2, SeqCst);
        load.progress().await;
    }
    to_lose.store(0, SeqCst);
    load.check(&attp).await;
}
