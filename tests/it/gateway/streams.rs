//! Bodies that go on for long.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use reqwest::{Method, Response};
use serde_json::json;

use super::rig::*;
use crate::support::*;

async fn open(rig: &Rig, token: &str, kind: &str) -> Response {
    let request = rig
        .gateway
        .request(Method::GET, "/data/events")
        .header("accept", kind);
    let mut response = request.bearer_auth(token).send().await.unwrap();
    assert!(
        response
            .chunk()
            .await
            .unwrap()
            .unwrap()
            .starts_with(b"data: tick")
    );
    response
}

#[tokio::test]
async fn a_kill_a_revocation_or_an_outage_ends_an_open_reply() {
    let mut rig = Rig::start(READ).await;
    let (revoked, other) = (rig.attp.token("b", 2).await, rig.attp.token("c", 2).await);
    let (events, download) = (
        open(&rig, &rig.token, "text/event-stream").await,
        open(&rig, &rig.token, "text/csv").await,
    );
    let (of_revoked, of_other) = (
        open(&rig, &revoked, "text/event-stream").await,
        open(&rig, &other, "text/event-stream").await,
    );
    let last_event = async |response: Response| {
        response
            .text()
            .await
            .unwrap()
            .rsplit_once("event: error\n")
            .unwrap()
            .1
            .to_owned()
    };

    rig.attp.operate("a", "kill").await;
    assert!(last_event(events).await.contains("ATTP-KILL-SWITCH-ACTIVE"));
    let broken = download.text().await.unwrap_err();
    assert!(!broken.is_timeout(), "a download must break off, not hang");
    rig.attp
        .post_form(As::SHOP, "/oauth/revoke", &[("token", &revoked)])
        .await
        .ok();
    assert!(last_event(of_revoked).await.contains("revoked"));
    rig.attp.crash();
    assert!(last_event(of_other).await.contains("ATTP-UNAVAILABLE"));
}

#[tokio::test]
async fn a_signed_stream_ends_with_its_key_and_with_a_kill_that_is_lifted_at_once() {
    let rig = Rig::start(READ).await;
    let unaudited = Gateway::before(&rig.attp, rig.service.port, "[[rules]]\nmatch = '*'");
    rig.attp.principal(json!({"id": "acme"})).await;
    let mut streams = Vec::new();
    for agent in ["rotated", "killed"] {
        let key = rig.attp.register("acme", agent, 2).await;
        let signer = attp::guard::RequestSigner::new(agent, &key.private_pem()).unwrap();
        for gateway in [&rig.gateway, &unaudited] {
            let request = gateway
                .request(Method::GET, "/data/events")
                .header("accept", "text/event-stream");
            let request = request.headers(signer.sign("GET", "/data/events", b"").unwrap());
            streams.push(request.send().await.unwrap().error_for_status().unwrap());
        }
    }
    // The gateways sleep through it, so that neither can see the kill while it lasts.
    let gateways = [&rig.gateway, &unaudited];
    gateways.iter().for_each(|it| it.daemon.signal("STOP"));
    let rotation = json!({"publicKey": OwnKey::p256().public_pem(), "revokeOld": true});
    rig.attp
        .post(As::OPS, "/v1/agents/rotated/keys", rotation)
        .await
        .ok();
    rig.attp.operate("killed", "kill").await;
    rig.attp.operate("killed", "reactivate").await;
    gateways.iter().for_each(|it| it.daemon.signal("CONT"));
    for stream in streams {
        assert!(
            stream
                .text()
                .await
                .unwrap()
                .contains("after this call began")
        );
    }
}

#[tokio::test]
async fn a_token_that_expires_does_not_end_a_stream_but_a_kill_still_does() {
    let rig = Rig::start(READ).await;
    let subject = rig
        .attp
        .issuer
        .token_with("b", 2, json!({"exp": now() + 5}));
    let token = rig.attp.exchange(&subject).await.access_token();
    let recheck = async |agent| {
        rig.attp
            .post(
                As::SHOP,
                "/v1/credentials/recheck",
                json!({"agentId": agent, "token": token}),
            )
            .await
            .ok()
    };
    eventually("the token expires", async || {
        !rig.attp.is_active(&token).await
    })
    .await;
    rig.gateway
        .get(&token, "/data")
        .await
        .refused(401, &["expired"]);
    assert_eq!(
        (
            &recheck("b").await["verified"],
            &recheck("a").await["verified"]
        ),
        (&json!(true), &json!(false))
    );
    rig.attp.operate("b", "kill").await;
    assert_eq!(recheck("b").await["code"], "ATTP-KILL-SWITCH-ACTIVE");
}

#[tokio::test]
async fn an_upload_that_no_rule_reads_streams_past_the_limit_until_a_kill() {
    let rig = Rig::start(&format!("body_limit_bytes = 100\n{READ}")).await;
    let large = "x".repeat(3 << 20);
    rig.send(
        rig.gateway
            .request(Method::PUT, "/data/file")
            .body(large.clone()),
    )
    .await
    .ok();
    assert!(rig.service.only_arrival().1 == large);

    let endless = stream::repeat(()).then(async |()| {
        tokio::time::sleep(Duration::from_millis(50)).await;
        Ok::<_, std::io::Error>("more")
    });
    let upload = rig
        .gateway
        .request(Method::PUT, "/data/file")
        .body(reqwest::Body::wrap_stream(endless));
    let upload = tokio::spawn(upload.bearer_auth(&rig.token).send());
    let actions = async || {
        rig.attp
            .audit_types("corp")
            .await
            .iter()
            .filter(|kind| *kind == "action")
            .count()
    };
    eventually("the upload is allowed", async || actions().await == 2).await;
    rig.attp.operate("a", "kill").await;
    eventually("the upload is cut off", async || {
        rig.service
            .arrived()
            .iter()
            .any(|(_, body)| body == "(cut off)")
    })
    .await;
    upload.abort();
}
