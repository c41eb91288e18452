//! Requests made up from /openapi.json. `SCHEMATHESIS_EXAMPLES`, `SCHEMATHESIS_PHASES` and
//! `SCHEMATHESIS_SEED` give a longer or another run.

use std::process::Command;

use super::*;

const HOOKS: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/peers/schemathesis_hooks.py"
);

#[tokio::test]
#[ignore = "needs schemathesis"]
async fn no_request_that_the_openapi_document_suggests_gets_a_500() {
    let attp = Setup::new(Store::Embedded)
        .file("list.csv", "name\nInvented Holdings\n")
        .tables("[gates.sanctions]\nlists = ['list.csv']")
        .tables("[[clients]]\nid = 'all'\nsecret_file = 'all'\nmapper_for = 'corp'")
        .tables("audiences = ['https://all.example']")
        .tables("[policy]\nauthenticated_queries_per_minute = 1000000")
        .file("all", &secret_of("all"))
        .start()
        .await;
    attp.principal(json!({"id": "acme"})).await;
    attp.register("acme", "registered", 3).await;
    let audience = [("audience", "https://all.example")];
    let subject = attp.issuer.token("a", 3);
    let token = attp.exchange_with(As::Nobody, &subject, &audience).await;
    let (token, client) = (token.access_token(), As::Client("all"));
    let decision = attp.post(client, "/v1/actions", reading(&token)).await.ok();
    let session = attp.post(client, "/v1/sessions", json!({"token": token}));
    let known = json!({
        "client": ["all", secret_of("all")], "operator": secret_of("ops-1"), "subject": subject,
        "url": attp.url, "decision": decision["decisionId"], "session": session.await.ok()["sessionId"],
    });

    let setting = |name, usual: &str| std::env::var(name).unwrap_or(usual.into());
    let output = Command::new(fetched("fetch-schemathesis"))
        .args(["run", &format!("{}/openapi.json", attp.url)])
        .args(["--checks=not_a_server_error", "--generation-database=none"])
        .args(["--suppress-health-check=all", "--request-timeout=60"])
        .args(["--phases", &setting("SCHEMATHESIS_PHASES", "fuzzing")])
        .args(["--max-examples", &setting("SCHEMATHESIS_EXAMPLES", "15")])
        .args(["--seed", &setting("SCHEMATHESIS_SEED", "1")])
        .env("SCHEMATHESIS_HOOKS", HOOKS)
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .env("NO_PROXY", "127.0.0.1")
        .env("KNOWN", known.to_string())
        .current_dir(attp.path(""))
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    println!("{said}");
    assert!(output.status.success());

    let metrics = attp.get(As::Nobody, "/metrics").await.text;
    assert!(!metrics.contains("status=\"5") && !attp.log().contains("panicked"));
    let openapi = attp.get(As::Nobody, "/openapi.json").await.ok();
    for path in openapi["paths"].as_object().unwrap().keys() {
        let series = format!("attp_requests_total{{route=\"{path}\",status=\"");
        let mut statuses = metrics.lines().filter_map(|it| it.strip_prefix(&series));
        assert!(statuses.any(|it| !it.starts_with("401")), "{path}");
    }
}
