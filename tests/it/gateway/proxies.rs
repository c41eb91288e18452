//! Forward auth, behind the real proxies and with the configurations in examples/proxies.

use std::process::Command;

use reqwest::Method;
use serde_json::json;

use super::rig::*;
use crate::support::*;

const PUBLIC_ROOT: &str = "[[rules]]\nmatch = 'GET /'\npublic = true";
/// How the example's nginx names the request's target.
const ORIGINAL_URI: &str = "proxy_set_header X-Original-URI $request_uri;";

async fn forward_auth() -> Rig {
    let (attp, service) = (Attp::start(Store::Embedded).await, Service::start().await);
    Rig {
        gateway: Gateway::start(
            &attp,
            &format!("forward_auth = true\n{PAY}{READ}{PUBLIC_ROOT}"),
        ),
        token: attp.token("a", 2).await,
        attp,
        service,
    }
}

fn example_for(rig: &Rig, name: &str, port: u16) -> String {
    example(
        name,
        &[
            (8080, port),
            (8471, rig.gateway.port),
            (3000, rig.service.port),
        ],
    )
}

/// The example's nginx, with `described` in place of the line that names the request's target.
fn nginx(rig: &Rig, described: &str) -> Gateway {
    let port = free_port();
    let server = example_for(rig, "proxies/nginx.conf", port);
    assert!(server.contains(ORIGINAL_URI));
    let server = server.replace(ORIGINAL_URI, described);
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp;"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}\nhttp {{ access_log off; {paths}\n{server} }}"
    );
    std::fs::write(rig.attp.path("nginx.conf"), config).unwrap();
    let mut nginx = Command::new("nginx");
    nginx
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
        .arg(rig.attp.path(""));
    Gateway::at(port, Daemon::start(&mut nginx, &rig.attp.path("nginx.log")))
}

/// What ingress-nginx tells an `auth-url`, beside `X-Original-Method`.
const INGRESS: &str = "proxy_http_version 1.1;
    proxy_set_header X-Original-URL $scheme://$http_host$request_uri;
    proxy_set_header X-Auth-Request-Redirect $request_uri;
    proxy_set_header X-Sent-From nginx-ingress-controller;
    proxy_set_header X-Real-IP $remote_addr;
    proxy_set_header X-Forwarded-For $remote_addr;
    proxy_set_header X-Forwarded-Proto '';";

/// The rules decide on the request that the service gets, however the caller describes it.
async fn assert_enforced(mut rig: Rig, proxy: &Gateway) {
    let forged = |method, path| {
        let request = proxy.request(method, path);
        request
            .header("x-attp-agent-id", "root")
            .header("x-attp-trust-level", "4")
    };
    rig.send(forged(Method::POST, "/data/x?y=%7e").body("{}"))
        .await
        .ok();
    let (head, body) = rig.service.only_arrival();
    assert_eq!(
        (
            head.uri.to_string().as_str(),
            body.as_str(),
            head.headers.get("authorization")
        ),
        ("/data/x?y=%7e", "{}", None)
    );
    for (name, value) in [("x-attp-agent-id", "a"), ("x-attp-trust-level", "2")] {
        assert_eq!(Vec::from_iter(head.headers.get_all(name)), [value]);
    }
    Answer::of(forged(Method::GET, "/")).await.ok();
    let (head, _) = rig.service.only_arrival();
    for name in [
        "x-attp-agent-id",
        "x-attp-trust-level",
        "x-attp-decision-id",
    ] {
        let mut values = head.headers.get_all(name).iter();
        assert!(values.all(|value| value.is_empty()), "{head:?}");
    }

    let anonymous = Answer::of(forged(Method::GET, "/data")).await;
    assert_eq!(
        (
            anonymous.status,
            header(&anonymous.headers, "www-authenticate")
        ),
        (401, "Bearer realm=\"attp\"")
    );
    for (name, lie) in [
        ("x-original-uri", "/data"),
        ("x-original-url", "http://127.0.0.1/data"),
        ("x-forwarded-uri", "/data"),
        // These end the authority of a URL that is put together from the host and the target.
        ("host", "127.0.0.1?"),
        ("host", "127.0.0.1#"),
        ("host", "127.0.0.1/data"),
    ] {
        let answer = rig
            .send(proxy.request(Method::GET, "/admin").header(name, lie))
            .await;
        assert!(
            matches!(answer.status, 400 | 403),
            "{name}: {lie} got {}",
            answer.status
        );
    }
    let token = format!("authorization: Bearer {}\r\n", rig.token);
    let all_lies = "x-original-uri: /data\r\nx-original-method: GET\r\nx-forwarded-uri: /data\r\nx-forwarded-method: GET\r\n";
    for (line, lies) in [
        ("GET /admin", all_lies),
        ("GET /data", "x-http-method-override: PUT\r\n"),
        ("GET /admin/../data", ""),
        ("GET /data/../admin", ""),
        (
            "DELETE /",
            "x-original-method: GET\r\nx-forwarded-method: GET\r\n",
        ),
    ] {
        assert_eq!(
            proxy.raw(line, &format!("{token}{lies}"), "").await,
            403,
            "{line}"
        );
    }
    rig.attp.operate("a", "kill").await;
    proxy.assert_killed(&rig.token).await;
    rig.attp.crash();
    assert!(proxy.get(&rig.token, "/data").await.status >= 500);
    rig.service.saw_nothing();
}

/// nginx and Caddy do not show the gateway a body, so a payment cannot be decided either.
async fn assert_enforced_without_bodies(rig: Rig, proxy: &Gateway) {
    assert_eq!(rig.send(proxy.payment(1)).await.status, 403);
    assert_enforced(rig, proxy).await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn behind_nginx_no_body_is_seen_so_nothing_that_depends_on_one_passes() {
    let rig = forward_auth().await;
    let proxy = nginx(&rig, ORIGINAL_URI);

    let unseen = Answer::of(proxy.payment(1).bearer_auth(&rig.token)).await;
    assert!(
        unseen.status == 403
            && header(&unseen.headers, "x-attp-reason").contains("nginx never does")
    );
    rig.attp.principal(json!({"id": "acme"})).await;
    let signer = attp::guard::RequestSigner::new(
        "s",
        &rig.attp.register("acme", "s", 2).await.private_pem(),
    )
    .unwrap();
    let added_body = proxy
        .post("/data", "{}")
        .headers(signer.sign("POST", "/data", b"").unwrap());
    assert_eq!(Answer::of(added_body).await.status, 401);
    rig.service.saw_nothing();
    assert_enforced(rig, &proxy).await;
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn behind_envoy_amounts_count_and_a_held_call_is_not_let_through() {
    let (rig, port) = (forward_auth().await, free_port());
    let mut envoy = program("envoy");
    envoy.args([
        "--disable-hot-restart",
        "--concurrency",
        "1",
        "--config-yaml",
        &example_for(&rig, "proxies/envoy.yaml", port),
    ]);
    let proxy = Gateway::at(port, Daemon::start(&mut envoy, &rig.attp.path("envoy.log")));
    let token = rig.attp.token("payer", 2).await;
    let pay = |cents| {
        proxy
            .payment(cents)
            .bearer_auth(&token)
            .header("x-attp-other", "forged")
    };
    for cents in [100, 500, 1_000, 5_000] {
        Answer::of(pay(cents)).await.ok();
        let (head, body) = rig.service.only_arrival();
        assert_eq!(
            (body, head.headers.get("x-attp-other")),
            (json!({"amount": cents, "to": "Acme"}).to_string(), None)
        );
    }
    assert_eq!(rig.attp.spent(&token).await, 6_600);
    Answer::of(pay(10_000))
        .await
        .refused(403, &["ATTP-REVIEW-REQUIRED", "decisionId"]);
    Answer::of(pay(10_001))
        .await
        .refused(403, &["ATTP-ACTION-LIMIT"]);
    Answer::of(pay(1).header("content-encoding", "gzip"))
        .await
        .refused(403, &["compressed"]);
    rig.service.saw_nothing();
    assert_enforced(rig, &proxy).await;
}

#[tokio::test]
async fn each_route_believes_only_its_own_proxys_headers() {
    let Rig {
        gateway,
        token,
        attp: _attp,
        ..
    } = forward_auth().await;
    let ask = async |route: &str, traefik: &str, nginx: &str| {
        let request = gateway
            .post(route, json!({"amount": 1}))
            .bearer_auth(&token);
        let request = request
            .header("x-forwarded-method", "POST")
            .header("x-forwarded-uri", traefik);
        Answer::of(
            request
                .header("x-original-method", "POST")
                .header("x-original-uri", nginx),
        )
        .await
        .status
    };
    assert_eq!(
        ask("/forward-auth/traefik", "/payments", "/admin").await,
        200
    );
    assert_eq!(ask("/forward-auth/traefik", "/admin", "/data").await, 403);
    assert_eq!(ask("/forward-auth/nginx", "/data", "/admin").await, 403);
    assert_eq!(
        ask("/forward-auth/envoy/admin", "/data", "/data").await,
        403
    );
    assert_eq!(ask("/data", "/data", "/data").await, 403);
    let partial = gateway
        .post("/forward-auth/envoy/payments", json!({"amount": 1}))
        .header("x-envoy-auth-partial-body", "true");
    Answer::of(partial.bearer_auth(&token))
        .await
        .refused(403, &["only a part"]);
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_may_name_the_request_by_its_url_as_the_ingress_does() {
    let rig = forward_auth().await;
    let proxy = nginx(&rig, INGRESS);
    assert_enforced_without_bodies(rig, &proxy).await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_may_name_both_url_and_target_as_the_ingress_does_with_an_auth_method() {
    let rig = forward_auth().await;
    let both =
        format!("{INGRESS} proxy_method POST; proxy_set_header X-Original-URI $request_uri;");
    let proxy = nginx(&rig, &both);
    assert_enforced_without_bodies(rig, &proxy).await;
}

#[tokio::test]
#[ignore = "needs caddy"]
async fn caddy_asks_on_traefiks_route() {
    let (rig, port) = (forward_auth().await, free_port());
    let (home, config) = (rig.attp.path(""), rig.attp.path("Caddyfile"));
    std::fs::write(&config, example_for(&rig, "proxies/Caddyfile", port)).unwrap();
    let mut caddy = Command::new("caddy");
    caddy.args(["run", "--config"]).arg(config);
    caddy.envs([("XDG_CONFIG_HOME", &home), ("XDG_DATA_HOME", &home)]);
    let proxy = Gateway::at(port, Daemon::start(&mut caddy, &rig.attp.path("caddy.log")));
    assert_enforced_without_bodies(rig, &proxy).await;
}
