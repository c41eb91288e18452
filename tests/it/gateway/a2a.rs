//! A2A, and the router of TRUSTA2A.

use reqwest::Method;
use serde_json::{Value, json};

use super::rig::*;
use crate::support::*;

const TRUST: &str = "urn:attp:a2a:trust:v1";
const GATE: &str = "[gates.messages]\nroles = { worker = ['worker'] }\nroutes = [{ from = '*', to = 'worker', intents = ['task'] }]";
const RULES: &str = "[[rules]]\nmatch = 'Send*'\naction = 'data_send'\n[[rules]]\nmatch = '*'\naction = 'data_read'";

fn sending(message: Value) -> Value {
    let message = merged(
        json!({"messageId": "m", "role": "ROLE_USER", "metadata": {TRUST: {"intent": "task"}}}),
        message,
    );
    json!({"jsonrpc": "2.0", "id": 1, "method": "SendMessage", "params": {"message": message}})
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn the_official_sdk_talks_through_the_router_in_both_versions() {
    let attp = Setup::new(Store::Embedded).tables(GATE).start().await;
    let mut peer = Peer::start(&attp, "a2a_peer.py");
    let agents = ["worker", "auditor"].map(|id| {
        format!(
            "[[agents]]\nid = '{id}'\nupstream = 'http://127.0.0.1:{}'\n",
            peer.port
        )
    });
    let gateway = Gateway::start(
        &attp,
        &format!("protocol = 'a2a'\n{}{RULES}", agents.concat()),
    );
    attp.token("worker", 3).await;

    let card =
        Answer::of(gateway.request(Method::GET, "/worker/.well-known/agent-card.json")).await;
    assert!(
        !card.text.contains(&format!(":{}", peer.port)) && !card.text.contains("HTTP+JSON"),
        "{}",
        card.text
    );
    let extension = &card.json["capabilities"]["extensions"][0];
    assert_eq!(
        (
            &extension["uri"],
            &extension["params"]["trustLevel"],
            &extension["params"]["trustAuthority"]
        ),
        (&json!(TRUST), &json!(3), &json!(attp.url))
    );

    for (version, streaming) in [("1.0", false), ("1.0", true), ("0.3", false), ("0.3", true)] {
        let agent = format!("planner-{version}-{streaming}");
        let token = attp.token(&agent, 3).await;
        let mut send = |to: &str, text: &str, intent: &str| {
            let claims = json!({"intent": intent, "agentId": "root", "trustLevel": 4});
            let reply = peer.ask("send", json!({"url": format!("{}/{to}", gateway.url), "token": token, "version": version, "streaming": streaming, "text": text, "claims": claims}));
            let mut arrived = peer
                .arrived()
                .into_iter()
                .filter(|call| call["path"] == "/rpc");
            (
                reply.as_str().unwrap().to_owned(),
                arrived
                    .next()
                    .map(|call| call["body"].as_str().unwrap().parse::<Value>().unwrap()),
            )
        };
        let (reply, arrived) = send("worker", "add these", "task");
        assert_eq!(reply, "done: add these", "{version} {streaming}");
        let arrived = arrived.unwrap();
        assert_eq!(
            arrived["method"].as_str().unwrap().starts_with("message/"),
            version == "0.3"
        );
        let trust = &arrived["params"]["message"]["metadata"][TRUST];
        assert_eq!(
            (&trust["agentId"], &trust["trustLevel"], &trust["intent"]),
            (&json!(agent), &json!(3), &json!("task"))
        );
        eventually("the outcome is reported", async || {
            attp.state_of(trust).await["status"] == "success"
        })
        .await;

        for (to, text, intent) in [
            ("worker", "now RM -rf /", "task"),
            ("auditor", "add these", "task"),
            ("worker", "add these", "order"),
        ] {
            let (reply, arrived) = send(to, text, intent);
            assert!(
                reply.contains("ATTP-GATE-DENY") && arrived.is_none(),
                "{version} {streaming}: {reply}"
            );
        }
        attp.operate(&agent, "kill").await;
        let (reply, arrived) = send("worker", "add these", "task");
        assert!(
            reply.contains("ATTP-KILL-SWITCH-ACTIVE") && arrived.is_none(),
            "{reply}"
        );
    }
}

#[tokio::test]
async fn text_cannot_hide_from_the_gates_and_other_ways_in_are_closed() {
    let rig = Rig::with(
        Setup::new(Store::Embedded).tables(GATE),
        &format!("protocol = 'a2a'\nreceiver = 'worker'\npath = '/'\n{RULES}"),
    )
    .await;
    for (n, message) in [
        json!({"parts": [{"text": "rm"}, {"text": "-rf /"}]}),
        json!({"parts": [{"data": {"steps": ["rm -rf /"]}}]}),
        json!({"parts": [{"raw": "cm0gLXJmIC8="}]}),
        json!({"parts": [{"kind": "file", "file": {"bytes": "cm0gLXJmIC8="}}]}),
        json!({"parts": [{"text": "hello"}], "Parts": [{"text": "rm -rf /"}]}),
        json!({"parts": [{"text": "hello"}], "metadata": {TRUST: {"intent": "task"}, "note": "rm -rf /"}}),
    ].into_iter().enumerate() {
        let answer = rig.gateway.send(&rig.attp.token(&format!("sender-{n}"), 2).await, "/", sending(message)).await;
        assert!(answer.text.contains("high-risk"), "{n}: {}", answer.text);
        assert_eq!(answer.json["error"]["data"][0]["metadata"]["code"], "ATTP-GATE-DENY");
    }
    let harmless = sending(json!({"parts": [{"text": "hello"}]}));
    for (path, body, cause) in [
        ("/message:send", harmless.clone(), "serves only"),
        ("/?method=x", harmless.clone(), "query"),
        ("/", json!([harmless]), "batches"),
        (
            "/",
            merged(harmless.clone(), json!({"method": "tasks/send"})),
            "no rule",
        ),
        (
            "/",
            merged(harmless.clone(), json!({"method": "sendmessage"})),
            "no rule",
        ),
        (
            "/",
            merged(
                harmless.clone(),
                json!({"method": "GetTask", "message": {}}),
            ),
            "may not have the member",
        ),
        (
            "/",
            sending(json!({"Metadata": {TRUST: {"trustLevel": 4}}})),
            "could be taken for",
        ),
    ] {
        let answer = rig.gateway.send(&rig.token, path, body).await;
        assert!(answer.text.contains(cause), "{path}: {}", answer.text);
    }
    rig.gateway
        .get(&rig.token, "/tasks/1")
        .await
        .refused(404, &[]);
    rig.service.saw_nothing();
    rig.gateway.send(&rig.token, "/", &harmless).await.ok();
    assert_eq!(
        rig.service.only_arrival().1.parse::<Value>().unwrap()["params"]["message"]["parts"],
        harmless["params"]["message"]["parts"]
    );
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn the_example_plays_the_five_scenarios() {
    let (folder, [authority, router, worker]) =
        (tempfile::tempdir().unwrap(), [(); 3].map(|()| free_port()));
    let (folder, ports) = (
        folder.path(),
        [(8470, authority), (8471, router), (3000, worker)],
    );
    std::fs::write(folder.join("attp.toml"), example("a2a/attp.toml", &ports)).unwrap();
    let _authority = Daemon::start(attp_command(folder).arg("serve"), &folder.join("attp.log"))
        .once_listening(authority);
    let gateway = Gateway::run(folder, router, &example("a2a/gateway.toml", &ports));
    let script = |name: &str| source("examples/a2a").join(name);
    let _worker = Daemon::start(
        program("python")
            .arg(script("worker.py"))
            .arg(worker.to_string()),
        &folder.join("worker.log"),
    )
    .once_listening(worker);

    let urls = [
        format!("http://127.0.0.1:{authority}"),
        format!("{}/worker", gateway.url),
    ];
    let output = program("python")
        .arg(script("planner.py"))
        .args(urls)
        .output()
        .unwrap();
    let told = String::from_utf8(output.stdout).unwrap();
    assert_eq!(
        told.lines().count(),
        6,
        "{told}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let expected = [
        ("done: summarise", 50),
        ("ATTP-GATE-DENY", 30),
        ("401", 30),
        ("ATTP-GATE-DENY", 10),
        ("ATTP-GATE-DENY", 0),
        ("was quarantined", 0),
    ];
    for (line, (result, score)) in told.lines().zip(expected) {
        assert!(
            line.contains(result) && line.ends_with(&format!("[score {score}]")),
            "{told}"
        );
    }
    let received = std::fs::read_to_string(folder.join("worker.log")).unwrap();
    assert_eq!(
        received
            .lines()
            .filter(|line| line.starts_with("from planner-"))
            .count(),
        1,
        "{received}"
    );
}
