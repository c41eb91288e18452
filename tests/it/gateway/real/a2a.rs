//! Tasks, between the official A2A SDK's client and the example's application.

use super::*;

const RULES: &str = "protocol = 'a2a'\nreceiver = 'worker'
    [[rules]]\nmatch = 'Send*'\naction = 'payment_initiate'\nmagnitude = '/message/metadata/amount'
    [[rules]]\nmatch = 'GetTask'
    [[rules]]\nmatch = 'ListTasks'
    [[rules]]\nmatch = 'CancelTask'";

struct Worker {
    peer: Peer,
    gateway: Gateway,
    version: &'static str,
}

impl Worker {
    fn start(attp: &Attp) -> Self {
        let peer = Peer::start(attp, "a2a_tasks_peer.py");
        Self {
            gateway: Gateway::before(attp, peer.port, RULES),
            peer,
            version: "1.0",
        }
    }

    fn call(&mut self, headers: &Value, verb: &str, task: &Value) -> Value {
        let call = json!({"url": self.gateway.url, "headers": headers, "version": self.version, "verb": verb, "task": task});
        self.peer.ask("call", call)
    }

    fn state(&mut self, headers: &Value, task: &Value) -> Value {
        self.call(headers, "get", task)["result"]["status"]["state"].take()
    }
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn a_task_is_pending_until_the_gateway_relays_its_end() {
    let attp = Attp::start(Store::Embedded).await;
    let mut worker = Worker::start(&attp);
    for version in ["1.0", "0.3"] {
        worker.version = version;
        let token = attp.token(version, 2).await;
        let (owner, mut settled) = (bearer(&token), Vec::new());
        for (how, state, expected) in [
            ("cancel", "TASK_STATE_CANCELED", "pending"),
            ("failed", "TASK_STATE_FAILED", "pending"),
            ("complete", "TASK_STATE_COMPLETED", "success"),
        ] {
            let sent = worker.call(&owner, "send", &Value::Null);
            let (task, headers) = (&sent["result"]["id"], &sent["headers"]);
            assert_eq!(worker.state(&owner, task), "TASK_STATE_WORKING", "{sent}");
            let decision = headers["x-attp-decision-id"].as_str().unwrap().to_owned();
            assert_eq!(
                (outcome(&attp, &decision).await, &headers["x-attp-receipt"]),
                (json!("pending"), &Value::Null)
            );

            match how {
                "cancel" => worker.call(&owner, "cancel", task),
                _ => worker.peer.ask("end", json!({"task": task, "how": how})),
            };
            eventually(state, async || worker.state(&owner, task) == state).await;
            let what = format!("{expected} after {state} in {version}");
            eventually(&what, async || outcome(&attp, &decision).await == expected).await;
            settled.push((decision, expected, what));
        }
        // By now a wrong report about one of the first would have come too.
        for (decision, expected, what) in settled {
            assert_eq!(outcome(&attp, &decision).await, expected, "{what}");
        }
        assert_eq!(attp.spent(&token).await, 300);
    }
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn the_example_keeps_each_agents_tasks_from_the_others() {
    let attp = Attp::start(Store::Embedded).await;
    let mut worker = Worker::start(&attp);
    let claim = json!({"x-attp-agent-id": "owner"});
    let owner = bearer(&attp.token("owner", 2).await);
    let other = merged(bearer(&attp.token("other", 2).await), claim);
    let task = worker.call(&owner, "send", &Value::Null)["result"]["id"].take();

    // Only 1.0 can list tasks.
    let mut listed = |who| worker.call(who, "list", &Value::Null)["result"].take();
    assert_eq!(listed(&owner)["tasks"][0]["id"], task);
    let seen = listed(&other);
    assert!(seen.is_object() && seen["tasks"].is_null(), "{seen}");
    for version in ["1.0", "0.3"] {
        worker.version = version;
        for verb in ["get", "cancel", "send"] {
            let answer = worker.call(&other, verb, &task);
            let error = answer["error"].as_str().unwrap_or_default();
            assert!(error.contains("not found"), "{verb} in {version}: {answer}");
        }
        assert_eq!(worker.state(&owner, &task), "TASK_STATE_WORKING");
    }
    let cancelled = worker.call(&owner, "cancel", &task);
    assert_eq!(
        cancelled["result"]["status"]["state"],
        "TASK_STATE_CANCELED"
    );
}
