//! Events, as their receivers get them.

use std::collections::BTreeSet;
use std::process::Command;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use crate::actions::{id_of, payment};
use crate::operate::{run_with, says};
use crate::support::*;

const WEBHOOK_SECRET: &str = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";
const CAEP: &str = "https://schemas.openid.net/secevent/caep/event-type/";
const HANG: u16 = 0;

on_both_stores!(events_outlast_an_outage_and_a_crash_and_keep_their_order);

/// The status for a body.
type Rule = fn(&str) -> u16;

/// A receiver on loopback.
#[derive(Clone)]
struct Sink {
    url: String,
    rule: Arc<Mutex<Rule>>,
    /// Each request's `headers`, `body` and `status`.
    requests: Arc<Mutex<Vec<Value>>>,
}

impl Sink {
    async fn start(rule: Rule) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let sink = Self {
            url: format!("http://{}/hook", listener.local_addr().unwrap()),
            rule: Arc::new(Mutex::new(rule)),
            requests: Arc::default(),
        };
        let shared = sink.clone();
        let take = move |headers, body| shared.take(headers, body);
        let app = Router::new().route("/hook", axum::routing::post(take));
        tokio::spawn(axum::serve(listener, app).into_future());
        sink
    }

    async fn take(self, headers: HeaderMap, body: String) -> StatusCode {
        let status = self.rule.lock().unwrap()(&body);
        let headers = headers.iter();
        let headers: Value = headers
            .map(|(name, value)| (name.as_str(), value.to_str().unwrap()))
            .collect();
        let request = json!({"headers": headers, "body": body, "status": status});
        self.requests.lock().unwrap().push(request);
        match status {
            HANG => std::future::pending().await,
            status => StatusCode::from_u16(status).unwrap(),
        }
    }

    fn webhook(&self, name: &str) -> String {
        let url = &self.url;
        format!(
            "[[receivers]]\nname = '{name}'\nurl = '{url}'\nformat = 'webhook'\nsecret = '{WEBHOOK_SECRET}'"
        )
    }

    fn accept_all(&self) {
        *self.rule.lock().unwrap() = |_| 202;
    }

    fn requests(&self) -> Vec<Value> {
        self.requests.lock().unwrap().clone()
    }

    /// The `data` of each webhook that was accepted.
    fn accepted(&self) -> Vec<Value> {
        let requests = self.requests().into_iter();
        let bodies = requests
            .filter(|request| request["status"] == 202)
            .map(|request| serde_json::from_str::<Value>(request["body"].as_str().unwrap()));
        bodies.map(|body| body.unwrap()["data"].take()).collect()
    }

    fn accepted_as(&self, member: &str) -> Value {
        let events = self.accepted().into_iter();
        events.map(|mut event| event[member].take()).collect()
    }
}

impl Attp {
    async fn event_metric(&self, name: &str) -> u64 {
        let text = self.get(As::Nobody, "/metrics").await.text;
        let prefix = format!("attp_event_{name} ");
        let value = text.lines().find_map(|line| line.strip_prefix(&prefix));
        value.expect(&text).parse().unwrap()
    }

    async fn deliveries(&self, receiver: &str, result: &str) -> u64 {
        let name = format!("deliveries_total{{receiver=\"{receiver}\",result=\"{result}\"}}");
        self.event_metric(&name).await
    }

    async fn await_backlog(&self, receiver: &str, events: u64) {
        let name = format!("backlog{{receiver=\"{receiver}\"}}");
        eventually(&name, async || self.event_metric(&name).await == events).await;
    }

    async fn kill_because(&self, agent: &str, reason: &str) {
        let path = format!("/v1/agents/{agent}/kill");
        let killed = self.post(As::OPS, &path, json!({"reason": reason}));
        killed.await.ok();
    }
}

/// What jose and the Standard Webhooks library make of `requests`.
async fn verified(attp: &Attp, requests: Vec<Value>) -> Vec<Value> {
    let input = json!({
        "keys": attp.key_set().await, "issuer": attp.url, "audience": "https://siem.example",
        "secret": WEBHOOK_SECRET, "requests": requests,
    });
    std::fs::write(attp.path("requests.json"), input.to_string()).unwrap();
    let output = Command::new("node")
        .arg(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/tests/peers/events.js"
        ))
        .stdin(std::fs::File::open(attp.path("requests.json")).unwrap())
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "has `npm ci` run in tests/peers? {output:?}"
    );
    serde_json::from_slice(&output.stdout).unwrap()
}

#[tokio::test]
#[ignore = "needs node"]
async fn every_kind_of_event_verifies_with_others_libraries() {
    let (sets, hooks) = (Sink::start(|_| 202).await, Sink::start(|_| 202).await);
    let siem = format!(
        "[[receivers]]\nname = 'siem'\nurl = '{}'\nformat = 'set'
        audience = 'https://siem.example'\ntoken = 'siem-token'",
        sets.url
    );
    let setup = Setup::new(Store::Embedded).tables(&siem);
    let attp = setup.tables(&hooks.webhook("chat")).start().await;
    let held = attp.probe(&attp.token("a", 3).await).await;
    for verb in ["approve", "dismiss"] {
        attp.rule(&held, verb).await.ok();
    }
    attp.kill_because("a", "línea\n\"💥\"").await;
    attp.operate("a", "reactivate").await;
    says(&attp, "principal kill corp", &[]);
    for operator in ["ops-1", "ops-2"] {
        let vote = attp.post(As::Operator(operator), "/v1/freeze", json!({}));
        vote.await.ok();
    }
    says(&attp, "keys rotate", &[]);
    let hook_of = |kind: &str| hooks.accepted().into_iter().find(|it| it["type"] == kind);
    eventually("the last event", async || hook_of("keyPublished").is_some()).await;
    attp.await_backlog("chat", 0).await;
    let count = hooks.requests().len();
    eventually("every token", async || sets.requests().len() == count).await;

    let webhooks = verified(&attp, hooks.requests()).await;
    let kinds = webhooks.iter().map(|hook| hook["type"].as_str().unwrap());
    let expected = "anomaly dismissal freeze freezeRequested keyPublished kill level reactivate \
                    review reviewRequested";
    assert_eq!(
        BTreeSet::from_iter(kinds.map(|kind| kind.strip_prefix("attp.").unwrap())),
        expected.split(' ').collect()
    );
    let request = hook_of("reviewRequested").unwrap();
    assert_eq!(request["decisionId"], id_of(&held));
    assert_eq!(request["queue"], "held");
    let kill = hook_of("reactivate").unwrap()["position"].as_u64().unwrap() - 1;
    let entry = attp.audit("corp").await.remove(kill as usize - 1);
    assert_eq!(entry["reason"], "línea\n\"💥\"");
    let kill = merged(entry, json!({"chain": "corp", "position": kill}));
    assert!(webhooks.iter().any(|hook| hook["data"] == kill));

    let tokens = verified(&attp, sets.requests()).await;
    let of_type = |name: &str| {
        let has = |token: &&Value| token["events"][name].is_object();
        let parts = |token: &Value| (token["sub_id"].clone(), token["events"][name].clone());
        tokens.iter().filter(has).map(parts).collect::<Vec<_>>()
    };
    let agent = json!({"format": "iss_sub", "iss": attp.url, "sub": "a"});
    let revoked = of_type(&format!("{CAEP}session-revoked"));
    let about = |subject: &Value| &revoked.iter().find(|it| it.0 == *subject).unwrap().1;
    assert_eq!(about(&agent)["attp"], kill);
    assert_eq!(about(&agent)["initiating_entity"], "admin");
    assert_eq!(about(&agent)["reason_admin"]["en"], kill["reason"]);
    let tenant = json!({"format": "complex", "tenant": {"format": "opaque", "id": "corp"}});
    assert_eq!(about(&tenant)["attp"]["type"], "kill");
    let everything = json!({"format": "uri", "uri": attp.url});
    assert_eq!(about(&everything)["attp"]["type"], "freeze");
    let level = &of_type(&format!("{CAEP}assurance-level-change"))[0].1;
    assert_eq!(level["current_level"], "L3");
    assert_eq!(level["change_direction"], "increase");
    assert_eq!(of_type(&format!("{CAEP}risk-level-change"))[0].0, agent);
    assert_eq!(of_type("urn:attp:event-type:reactivate")[0].0, agent);
    let is_valid = |it: &Value| it["jti"].is_string() && it["sub"].is_null() && it["exp"].is_null();
    assert!(tokens.iter().all(is_valid), "{tokens:?}");

    let (mut set, mut hook) = (sets.requests().remove(0), hooks.requests().remove(0));
    assert_eq!(set["headers"]["authorization"], "Bearer siem-token");
    assert!(!attp.is_active(set["body"].as_str().unwrap()).await);
    set["body"] = json!(set["body"].as_str().unwrap().replace(".eyJ", ".eyK"));
    hook["body"] = json!(hook["body"].as_str().unwrap().replace("attp.", "attp-"));
    for result in verified(&attp, vec![set, hook]).await {
        assert!(result["refused"].as_str().unwrap().contains("ignature"));
    }
    assert!(!attp.log().contains("siem-token"));
}

async fn events_outlast_an_outage_and_a_crash_and_keep_their_order(store: Store) {
    let sink = Sink::start(|_| 503).await;
    let setup = Setup::new(store).tables(&sink.webhook("r"));
    let mut attp = setup.tables("events = ['stops']").start().await;
    attp.token("a", 2).await;
    for reason in ["1", "2", "3"] {
        attp.kill_because("a", reason).await;
    }
    attp.await_backlog("r", 3).await;
    eventually("a retry", async || attp.deliveries("r", "failed").await > 1).await;
    attp.kill_because("a", "4").await;
    attp.crash();
    sink.accept_all();
    attp.crash_and_restart().await;
    eventually("all arrive", async || sink.accepted().len() == 4).await;
    assert_eq!(sink.accepted_as("reason"), json!(["1", "2", "3", "4"]));
    let requests = sink.requests();
    let ids = requests
        .iter()
        .map(|it| it["headers"]["webhook-id"].as_str());
    assert_eq!(BTreeSet::from_iter(ids).len(), 4, "a retry keeps its id");
    attp.await_backlog("r", 0).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_replica_sends_for_all_and_another_takes_over() {
    let sink = Sink::start(|_| 202).await;
    let setup = Setup::new(Store::Redis).tables(&sink.webhook("r"));
    let mut first = setup.tables("events = ['stops']").start().await;
    first.token("a", 2).await;
    first.kill_because("a", "1").await;
    eventually("it sends", async || sink.accepted().len() == 1).await;
    let second = first.replica().await;
    let reasons = || BTreeSet::from_iter(sink.accepted().iter().map(|it| it["reason"].to_string()));
    second.kill_because("a", "2").await;
    eventually("the second's event", async || reasons().len() == 2).await;
    assert_eq!(second.deliveries("r", "delivered").await, 0);

    first.crash();
    second.kill_because("a", "3").await;
    eventually("the second sends", async || reasons().len() == 3).await;
}

#[tokio::test]
async fn a_hung_receiver_holds_up_no_request_and_no_other_receiver() {
    let (hung, good) = (Sink::start(|_| HANG).await, Sink::start(|_| 202).await);
    let elsewhere = Sink::start(|_| 202).await;
    let attp = Setup::new(Store::Embedded)
        .tables(&hung.webhook("hung"))
        .tables(&good.webhook("good"))
        .tables("events = ['stops']\nprincipals = ['corp']")
        .tables(&elsewhere.webhook("elsewhere"))
        .tables("principals = ['acme']")
        .start()
        .await;
    let token = attp.token("a", 2).await;
    eventually("it hangs", async || !hung.requests().is_empty()).await;
    attp.operate("a", "kill").await;
    assert!(!attp.is_active(&token).await);
    eventually("the kill", async || !good.accepted().is_empty()).await;
    assert_eq!(good.accepted_as("type"), json!(["kill"]));

    says(&attp, "freeze start", &[]);
    eventually("the vote", async || !elsewhere.accepted().is_empty()).await;
    assert_eq!(elsewhere.accepted_as("type"), json!(["freezeRequested"]));
}

#[tokio::test]
async fn a_sanctions_match_asks_for_a_review_and_an_allowed_action_does_not() {
    let sink = Sink::start(|_| 202).await;
    let attp = Setup::new(Store::Embedded)
        .file("own.csv", "name\nZorblatt Holdings\n")
        .tables("[gates.sanctions]\nlists = ['own.csv']")
        .tables(&sink.webhook("r"))
        .tables("events = ['reviews']")
        .start()
        .await;
    let token = attp.token("a", 2).await;
    assert_eq!(attp.pay(&token, "1", 100).await["decision"], "allow");
    let listed = json!({"counterparty": "Zorblatt Holdings"});
    let denied = attp.act(merged(payment(&token, "2", 100), listed)).await;
    eventually("the match", async || !sink.accepted().is_empty()).await;
    assert_eq!(sink.accepted_as("decisionId"), json!([id_of(&denied)]));
    assert_eq!(sink.accepted_as("queue"), json!(["matches"]));
}

#[tokio::test]
async fn a_refused_event_is_tried_again_and_blocks_no_other() {
    let sink = Sink::start(|body| if body.contains("odd") { 400 } else { 202 }).await;
    let setup = Setup::new(Store::Embedded).tables(&sink.webhook("r"));
    let attp = setup.tables("events = ['stops']").start().await;
    attp.token("a", 2).await;
    attp.kill_because("a", "odd").await;
    attp.kill_because("a", "plain").await;
    eventually("a retry", async || {
        attp.deliveries("r", "refused").await > 1
    })
    .await;
    sink.accept_all();
    eventually("both arrive", async || sink.accepted().len() == 2).await;
    assert_eq!(sink.accepted_as("reason"), json!(["plain", "odd"]));
}

#[tokio::test]
async fn a_full_backlog_loses_its_oldest_events_and_says_so() {
    let sink = Sink::start(|_| 503).await;
    let setup = Setup::new(Store::Embedded).tables(&sink.webhook("r"));
    let setup = setup.tables("events = ['stops']\nmax_backlog = 2");
    let attp = setup.start().await;
    attp.token("a", 2).await;
    for reason in ["1", "2", "3", "4", "5"] {
        attp.kill_because("a", reason).await;
    }
    eventually("the cut", async || {
        attp.deliveries("r", "dropped").await == 3
    })
    .await;
    sink.accept_all();
    attp.await_backlog("r", 0).await;
    assert_eq!(sink.accepted_as("reason"), json!(["4", "5"]));
    assert!(attp.log().contains("dropped undelivered"));
}

/// The receiver needs a thread of its own to answer while the command runs.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn check_names_each_receiver_and_each_mistake() {
    let sink = Sink::start(|_| 202).await;
    let attp = Setup::new(Store::Embedded).tables(&sink.webhook("r"));
    let attp = attp.start().await;
    says(&attp, "check", &["ok       receiver r: http://127.0.0.1"]);
    assert!(sink.requests().is_empty());
    let config = std::fs::read_to_string(attp.path("attp.toml")).unwrap();
    let closed = format!("http://127.0.0.1:{}/hush", free_port());
    let twice = format!("{}\n[[receivers]]", sink.webhook("r"));
    for (right, wrong, exit, cause) in [
        (&*sink.url, &*closed, 1, "PROBLEM  receiver r"),
        (&sink.url, "example", 2, "receivers[0].url"),
        (WEBHOOK_SECRET, "whsec_hush", 2, "24 to 64 bytes"),
        ("'webhook'", "'set'", 2, "receivers[0].audience"),
        ("'webhook'", "'soap'", 2, "webhook"),
        ("'webhook'", "'webhook'\nevents = ['kills']", 2, "stops"),
        ("'webhook'", "'webhook'\nca_file = 'corp.json'", 2, "no PEM"),
        ("name = 'r'", "name = 'r\"'", 2, "receivers[0].name"),
        ("[[receivers]]", &twice, 2, "another receiver"),
    ] {
        std::fs::write(attp.path("attp.toml"), config.replace(right, wrong)).unwrap();
        let (code, said) = run_with(&attp, "", &["check"]);
        assert!(code == exit && said.contains(cause), "{wrong}: {said}");
        assert!(!said.contains("hush"), "{said}");
    }
}
