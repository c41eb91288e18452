//! Forward auth, behind the real proxies and with the configurations in examples/proxies.

use std::process::Command;

use reqwest::Method;
use serde_json::json;

use super::rig::*;
use crate::support::*;

struct Behind {
    attp: Attp,
    service: Service,
    gateway: Gateway,
    token: String,
}

impl Behind {
    async fn start() -> Self {
        let (attp, service) = (Attp::start(Store::Embedded).await, Service::start().await);
        let gateway = Gateway::start(
            &attp,
            &format!(
                "forward_auth = true\n{PAY}{READ}[[rules]]\nmatch = 'GET /health'\npublic = true"
            ),
        );
        Self {
            token: attp.token("a", 2).await,
            attp,
            service,
            gateway,
        }
    }

    fn config(&self, name: &str, port: u16) -> String {
        example(
            name,
            &[
                (8080, port),
                (8471, self.gateway.port),
                (3000, self.service.port),
            ],
        )
    }

    /// What must hold behind every proxy.
    async fn check(mut self, proxy: &Gateway) {
        let forged = |path| {
            proxy
                .post(path, "{}")
                .header("x-attp-agent-id", "root")
                .header("x-attp-trust-level", "4")
        };
        Answer::of(forged("/data/x?y=%7e").bearer_auth(&self.token))
            .await
            .ok();
        let (head, body) = self.service.only_arrival();
        assert_eq!(
            (
                head.uri.to_string().as_str(),
                body.as_str(),
                head.headers.get("authorization")
            ),
            ("/data/x?y=%7e", "{}", None)
        );
        for (name, value) in [("x-attp-agent-id", "a"), ("x-attp-trust-level", "2")] {
            assert_eq!(
                head.headers.get_all(name).iter().collect::<Vec<_>>(),
                [value]
            );
        }
        Answer::of(
            proxy
                .request(Method::GET, "/health")
                .header("x-attp-agent-id", "root"),
        )
        .await
        .ok();
        assert!(
            self.service
                .only_arrival()
                .0
                .headers
                .values()
                .all(|value| value != "root")
        );

        let anonymous = Answer::of(forged("/data")).await;
        assert_eq!(
            (
                anonymous.status,
                header(&anonymous.headers, "www-authenticate")
            ),
            (401, "Bearer realm=\"attp\"")
        );
        let token = format!("authorization: Bearer {}\r\n", self.token);
        let lies = "x-original-uri: /data\r\nx-original-method: GET\r\nx-forwarded-uri: /data\r\nx-forwarded-method: GET\r\n";
        for (line, more) in [
            ("GET /admin", lies),
            ("GET /admin/../data", ""),
            ("GET /data/../admin", ""),
            ("GET /data", "x-http-method-override: PUT\r\n"),
        ] {
            assert_eq!(
                proxy.raw(line, &format!("{token}{more}"), "").await,
                403,
                "{line}"
            );
        }
        self.attp.operate("a", "kill").await;
        proxy.assert_killed(&self.token).await;
        self.attp.crash();
        assert!(proxy.get(&self.token, "/data").await.status >= 500);
        self.service.saw_nothing();
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn behind_nginx_no_body_is_seen_so_nothing_that_depends_on_one_passes() {
    let (behind, port) = (Behind::start().await, free_port());
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp;"))
        .concat();
    let server = behind.config("proxies/nginx.conf", port);
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}\nhttp {{ access_log off; {paths}\n{server} }}"
    );
    std::fs::write(behind.attp.path("nginx.conf"), config).unwrap();
    let mut nginx = Command::new("nginx");
    nginx
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
        .arg(behind.attp.path(""));
    let proxy = Gateway::at(
        port,
        Daemon::start(&mut nginx, &behind.attp.path("nginx.log")),
    );

    let unseen = Answer::of(proxy.payment(1).bearer_auth(&behind.token)).await;
    assert!(
        unseen.status == 403
            && header(&unseen.headers, "x-attp-reason").contains("nginx never does")
    );
    behind.attp.principal(json!({"id": "acme"})).await;
    let signer = attp::guard::RequestSigner::new(
        "s",
        &behind.attp.register("acme", "s", 2).await.private_pem(),
    )
    .unwrap();
    let added_body = proxy
        .post("/data", "{}")
        .headers(signer.sign("POST", "/data", b"").unwrap());
    assert_eq!(Answer::of(added_body).await.status, 401);
    behind.service.saw_nothing();
    behind.check(&proxy).await;
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn behind_envoy_amounts_count_and_a_held_call_is_not_let_through() {
    let (behind, port) = (Behind::start().await, free_port());
    let mut envoy = program("envoy");
    envoy.args([
        "--disable-hot-restart",
        "--concurrency",
        "1",
        "--config-yaml",
        &behind.config("proxies/envoy.yaml", port),
    ]);
    let proxy = Gateway::at(
        port,
        Daemon::start(&mut envoy, &behind.attp.path("envoy.log")),
    );
    let token = behind.attp.token("payer", 2).await;
    let pay = |cents| {
        proxy
            .payment(cents)
            .bearer_auth(&token)
            .header("x-attp-other", "forged")
    };
    for cents in [100, 500, 1_000, 5_000] {
        Answer::of(pay(cents)).await.ok();
        let (head, body) = behind.service.only_arrival();
        assert_eq!(
            (body, head.headers.get("x-attp-other")),
            (json!({"amount": cents, "to": "Acme"}).to_string(), None)
        );
    }
    assert_eq!(behind.attp.spent(&token).await, 6_600);
    Answer::of(pay(10_000))
        .await
        .refused(403, &["ATTP-REVIEW-REQUIRED", "decisionId"]);
    Answer::of(pay(10_001))
        .await
        .refused(403, &["ATTP-ACTION-LIMIT"]);
    Answer::of(pay(1).header("content-encoding", "gzip"))
        .await
        .refused(403, &["compressed"]);
    behind.service.saw_nothing();
    behind.check(&proxy).await;
}

#[tokio::test]
async fn each_route_believes_only_its_own_proxys_headers() {
    let Behind {
        gateway,
        token,
        attp: _attp,
        ..
    } = Behind::start().await;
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
