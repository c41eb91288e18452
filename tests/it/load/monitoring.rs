use std::io::Write;
use std::process::{Command, Stdio};

use regex::Regex;
use reqwest::Method;

use super::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// An authority that has everything to report.
async fn in_use() -> Attp {
    let attp = Setup::new(Store::Embedded)
        .file("list.csv", "name\nInvented Holdings\n")
        .tables(&format!(
            "[gates.sanctions]\nlists = ['list.csv']\n[[receivers]]\nname = 'r'\nformat = 'set'\naudience = 'r'\nevents = ['keys']\nurl = 'http://127.0.0.1:{}/'",
            free_port()
        ))
        .start()
        .await;
    let token = attp.token("a", 2).await;
    attp.post(As::SHOP, "/v1/actions", reading(&token))
        .await
        .ok();
    attp
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn every_metric_that_the_alerts_or_the_manual_name_is_exported() {
    let exported = in_use().await.get(As::Nobody, "/metrics").await.text;
    let declared = |name: &str| {
        let stems = ["", "_total", "_bucket"].map(|suffix| name.strip_suffix(suffix));
        let mut stems = stems.into_iter().flatten();
        stems.any(|stem| exported.contains(&format!("# TYPE {stem} ")))
    };
    let sampled = |name| ["{", " "].map(|end| exported.contains(&format!("\n{name}{end}")));
    let names = Regex::new(r"\b(attp|process)_[a-z_]+").unwrap();
    for file in ["deploy/alerts.yml", "docs/monitoring.md"] {
        let text = std::fs::read_to_string(format!("{ROOT}/{file}")).unwrap();
        let named: Vec<_> = names.find_iter(&text).map(|it| it.as_str()).collect();
        assert!(named.len() > 10);
        for name in named {
            let there = match file.ends_with(".yml") {
                true => sampled(name.to_owned()).contains(&true),
                false => declared(name),
            };
            assert!(there, "{file} names {name}, which is not in\n{exported}");
        }
    }
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn prometheus_takes_the_metrics_and_the_alerts_fire_when_they_should() {
    let promtool = || Command::new(fetched("fetch-promtool"));
    for arguments in [
        ["check", "rules", "deploy/alerts.yml"],
        ["test", "rules", "tests/peers/alerts_test.yml"],
    ] {
        let output = promtool().args(arguments).current_dir(ROOT).output();
        assert!(output.as_ref().unwrap().status.success(), "{output:?}");
    }

    // Its importer reads OpenMetrics with the parser of a scrape, but wants times.
    let attp = in_use().await;
    let mut file = std::fs::File::create(attp.path("scrape")).unwrap();
    for line in attp.get(As::Nobody, "/metrics").await.text.lines() {
        let time = if line.starts_with('#') { "" } else { " 1" };
        writeln!(file, "{line}{time}").unwrap();
    }
    let imported = promtool()
        .args(["tsdb", "create-blocks-from", "openmetrics", "scrape"])
        .current_dir(attp.path(""))
        .stdout(Stdio::null())
        .status();
    assert!(imported.unwrap().success());
}

#[tokio::test]
async fn metrics_show_stops_and_a_freeze_and_no_text_of_a_request() {
    let attp = in_use().await;
    attp.operate("a", "kill").await;
    attp.post(As::OPS, "/v1/agents/marker/kill", json!({}))
        .await;
    attp.get(As::Nobody, "/marker").await;
    attp.get(As::Nobody, "/console/login?marker").await;
    for operator in ["ops-1", "ops-2"] {
        let vote = attp.post(As::Operator(operator), "/v1/freeze", json!({}));
        vote.await.ok();
    }
    for series in [
        "attp_frozen",
        "attp_stopped_agents",
        "attp_store_up",
        r#"attp_kills_total{target="agent"}"#,
        r#"attp_decisions_total{code="allow"}"#,
        r#"attp_requests_total{route="other",status="404"}"#,
        r#"attp_request_seconds_count{route="/console"}"#,
        r#"attp_request_seconds_bucket{le="+Inf",route="/v1/actions"}"#,
    ] {
        assert_eq!(attp.metric(series).await, Some(1.0), "{series}");
    }
    let metrics = attp.get(As::Nobody, "/metrics").await;
    assert!(!metrics.text.contains("marker"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_store_that_is_down_shows_in_the_metrics_and_in_the_log_under_the_requests_id() {
    let attp = Attp::start(Store::Redis).await;
    let token = attp.token("a", 2).await;
    attp.redis().crash();
    let failed = attp.post(As::SHOP, "/v1/actions", reading(&token)).await;
    failed.refused(503, &["ATTP-UNAVAILABLE"]);
    assert_eq!(logged(&attp, &failed)["message"], "request failed");
    assert_eq!(attp.metric("attp_store_up").await, Some(0.0));
    assert!(attp.metric("attp_store_failures_total").await > Some(0.0));
    assert_eq!(attp.metric("attp_frozen").await, None);
}

#[tokio::test]
async fn a_request_has_one_id_in_its_header_its_problem_and_the_log() {
    let attp = Attp::start(Store::Embedded).await;
    let with_id = async |id: &[u8]| {
        let request = attp.request(As::Nobody, Method::GET, "/v1/agents");
        Answer::of(request.header("x-request-id", id)).await
    };
    let own = r#"order 17 "}, {"level": <b>\"#;
    let answer = with_id(own.as_bytes()).await;
    assert_eq!(logged(&attp, &answer)["request_id"], own);

    let mut made = std::collections::HashSet::new();
    for unfit in [&b""[..], &[b'x'; 201], b"a\tb", b"caf\xe9"] {
        let line = logged(&attp, &with_id(unfit).await);
        let id = line["request_id"].as_str().unwrap().to_owned();
        assert!(hex::decode(&id).is_ok_and(|it| it.len() == 8) && made.insert(id));
    }
    for path in ["/healthz", "/console/login", "/nothing", "/oauth/token"] {
        let answer = attp.get(As::Nobody, path).await;
        assert_eq!(answer.headers["x-request-id"].len(), 16, "{path}");
    }
}

/// The log's line about a refusal.
fn logged(attp: &Attp, answer: &Answer) -> Value {
    let id = answer.headers["x-request-id"].to_str().unwrap();
    let in_body = answer.json["requestId"].as_str();
    assert_eq!(in_body, (answer.status >= 500).then_some(id));
    let log = attp.log();
    let mut lines = log.lines().map(|it| serde_json::from_str(it).unwrap());
    lines.find(|it: &Value| it["request_id"] == id).unwrap()
}
