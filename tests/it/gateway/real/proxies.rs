//! Envoy in front of the gateway, and ingress-nginx and Caddy asking it.

use super::*;

const OPEN: &str = "[[rules]]\nmatch = 'GET /'\npublic = true";

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn envoy_may_rewrite_the_path_in_front_of_the_gateway() {
    let (rig, port) = (Rig::start(PAY).await, free_port());
    let address =
        |port: u16| json!({"socket_address": {"address": "127.0.0.1", "port_value": port}});
    let targets = [("direct", rig.service.port), ("shop", rig.gateway.port)];
    let routes = targets.map(|(name, _)| {
        json!({"match": {"prefix": format!("/{name}/")}, "route": {"cluster": name, "prefix_rewrite": "/"}})
    });
    let clusters = targets.map(|(name, port)| {
        let endpoints = json!([{"lb_endpoints": [{"endpoint": {"address": address(port)}}]}]);
        json!({"name": name, "load_assignment": {"cluster_name": name, "endpoints": endpoints}})
    });
    let filters = "type.googleapis.com/envoy.extensions.filters";
    let manager = json!({
        "@type": format!("{filters}.network.http_connection_manager.v3.HttpConnectionManager"),
        "stat_prefix": "shop",
        "route_config": {"virtual_hosts": [{"name": "shop", "domains": ["*"], "routes": routes}]},
        "http_filters": [{"name": "router", "typed_config": {"@type": format!("{filters}.http.router.v3.Router")}}],
    });
    let listener = json!({"address": address(port), "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]});
    let config = json!({"static_resources": {"listeners": [listener], "clusters": clusters}});
    let mut envoy = program("envoy");
    envoy.args([
        "--disable-hot-restart",
        "--concurrency",
        "1",
        "--config-yaml",
        &config.to_string(),
    ]);
    let proxy = Gateway::at(port, Daemon::start(&mut envoy, &rig.attp.path("envoy.log")));

    let pay = |path, cents: u64| proxy.send(&rig.token, path, json!({"amount": cents}));
    pay("/direct/payments", 100).await.ok();
    let (head, _) = rig.service.only_arrival();
    assert_eq!(
        header(&head.headers, "x-envoy-original-path"),
        "/direct/payments"
    );

    pay("/shop/payments", 100).await.ok();
    let (head, _) = rig.service.only_arrival();
    assert_eq!(
        (head.uri.path(), head.headers.get("x-envoy-original-path")),
        ("/payments", None)
    );
    pay("/shop/payments", 10_001)
        .await
        .refused(403, &["ATTP-ACTION-LIMIT"]);
    rig.service.saw_nothing();
    assert_eq!(rig.spent().await, 100);
}

async fn forward_auth() -> Rig {
    let (attp, service) = (Attp::start(Store::Embedded).await, Service::start().await);
    Rig {
        gateway: Gateway::start(&attp, &format!("forward_auth = true\n{PAY}{READ}{OPEN}")),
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
    let (port, usual) = (free_port(), "proxy_set_header X-Original-URI $request_uri;");
    let server = example_for(rig, "proxies/nginx.conf", port);
    assert!(server.contains(usual));
    let server = server.replace(usual, described);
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
async fn assert_enforced(rig: &Rig, proxy: &Gateway) {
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
    // Neither proxy shows the gateway a body.
    assert_eq!(rig.send(proxy.payment(1)).await.status, 403);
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
    for (line, lies) in [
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
    rig.service.saw_nothing();
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_may_name_the_request_by_its_url_as_the_ingress_does() {
    let rig = forward_auth().await;
    assert_enforced(&rig, &nginx(&rig, INGRESS)).await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_may_name_both_url_and_target_as_the_ingress_does_with_an_auth_method() {
    let rig = forward_auth().await;
    let both =
        format!("{INGRESS} proxy_method POST; proxy_set_header X-Original-URI $request_uri;");
    assert_enforced(&rig, &nginx(&rig, &both)).await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn a_url_that_the_caller_adds_does_not_outweigh_the_target_that_nginx_names() {
    let rig = forward_auth().await;
    let usual = "proxy_set_header X-Original-URI $request_uri;";
    assert_enforced(&rig, &nginx(&rig, usual)).await;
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
    assert_enforced(&rig, &proxy).await;
}
