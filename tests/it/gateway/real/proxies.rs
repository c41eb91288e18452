//! Envoy in front of the gateway.

use super::*;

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
