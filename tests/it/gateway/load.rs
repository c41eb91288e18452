//! The gateway's own capacity and timeouts.

use std::time::Duration;

use reqwest::Method;

use super::rig::*;
use crate::support::*;

#[tokio::test]
async fn past_capacity_calls_are_shed_while_a_stream_outlives_every_timeout() {
    let limits = "[http]\nmax_requests = 2\nheader_timeout_seconds = 1\nsend_timeout_seconds = 2";
    let rig = Rig::start(&format!("{PAY}{READ}{limits}")).await;
    let mut streams = Vec::new();
    for client in [tls_client(None), tls_client(None).http2_prior_knowledge()] {
        let url = format!("{}/data/events", rig.gateway.url);
        let request = client.build().unwrap().get(url).bearer_auth(&rig.token);
        let request = request.header("accept", "text/event-stream");
        streams.push(request.send().await.unwrap());
    }

    let headers = format!("authorization: Bearer {}\r\nx-status: never\r\n", rig.token);
    let crowd = Crowd::sending(&rig.gateway.url, 2, &post_head("/data/x", &headers, 0));
    let mut waiting = 0;
    eventually("both wait for the service", async || {
        let arrived = rig.service.arrived();
        waiting += arrived.iter().filter(|it| it.0.uri == "/data/x").count();
        waiting == 2
    })
    .await;
    let shed = rig.send(rig.gateway.payment(100)).await;
    shed.refused(503, &["ATTP-OVERLOADED"]);
    assert_eq!(header(&shed.headers, "retry-after"), "1");
    assert_eq!(header(&shed.headers, "x-attp-execution"), "not-run");
    let health = rig.gateway.request(Method::GET, "/.attp/healthz");
    assert_eq!(Answer::of(health).await.status, 200);
    rig.service.saw_nothing();

    // The service sends 20 events a second.
    for stream in &mut streams {
        let mut bytes = 0;
        while bytes < 100 * "data: tick\n\n".len() {
            let chunk = tokio::time::timeout(Duration::from_secs(60), stream.chunk());
            bytes += chunk.await.unwrap().unwrap().unwrap().len();
        }
    }
    drop(crowd);
    eventually("a call goes through", async || {
        rig.send(rig.gateway.payment(100)).await.status == 200
    })
    .await;
    assert_eq!(rig.spent().await, 100);
}
