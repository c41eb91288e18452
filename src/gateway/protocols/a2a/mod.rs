//! A2A 1.0 and 0.3 over JSON-RPC, for one agent or as the router in front of several.

mod card;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod message;

use std::sync::{Arc, Mutex};

use http::Method;
use serde_json::{Value, json};

use super::{Need, Plan, Step, Verdict, json_rpc};
use crate::gateway::call::Call;
use crate::gateway::details::Description;
use crate::gateway::json::{Json, folded};
use crate::gateway::path::Path;
use crate::gateway::pattern::Pattern;
use crate::gateway::rules::no_rule;
use crate::gateway::tasks::TaskUpdate;
use crate::gateway::upstream::Upstream;
use crate::gateway::{Gateway, not_found};
use crate::guard::Refusal;
pub use card::CardEdit;
pub use message::stamped;

/// The URI of the trust extension, and its key in `metadata`.
const EXTENSION: &str = "urn:attp:a2a:trust:v1";

/// Each method's name in 1.0 and in 0.3. A rule may use either, and holds for both.
pub const METHODS: [[&str; 2]; 11] = [
    ["SendMessage", "message/send"],
    ["SendStreamingMessage", "message/stream"],
    ["GetExtendedAgentCard", "agent/getAuthenticatedExtendedCard"],
    ["GetTask", "tasks/get"],
    ["ListTasks", "tasks/list"],
    ["CancelTask", "tasks/cancel"],
    ["SubscribeToTask", "tasks/resubscribe"],
    [
        "CreateTaskPushNotificationConfig",
        "tasks/pushNotificationConfig/set",
    ],
    [
        "GetTaskPushNotificationConfig",
        "tasks/pushNotificationConfig/get",
    ],
    [
        "ListTaskPushNotificationConfigs",
        "tasks/pushNotificationConfig/list",
    ],
    [
        "DeleteTaskPushNotificationConfig",
        "tasks/pushNotificationConfig/delete",
    ],
];
const SENDS: [[&str; 2]; 2] = [METHODS[0], METHODS[1]];

pub struct A2a(pub Vec<Receiver>);

/// An agent behind the gateway.
pub struct Receiver {
    id: String,
    /// Where it is on the gateway.
    prefix: Path,
    pub upstream: Upstream,
    /// The path of its JSON-RPC endpoint, if that is not to be taken from its card.
    rpc_path: Option<Path>,
    learnt_path: Mutex<Option<(std::time::Instant, Path)>>,
}

/// Whether a rule with this pattern can let a message through.
pub fn sends_message(pattern: &Pattern) -> bool {
    SENDS
        .as_flattened()
        .iter()
        .any(|method| pattern.fits_name(method))
}

impl Receiver {
    pub fn new(id: String, prefix: Path, upstream: Upstream, rpc_path: Option<Path>) -> Self {
        Self {
            id,
            prefix,
            upstream: Upstream {
                prefers_twin: Some(Arc::default()),
                ..upstream
            },
            rpc_path,
            learnt_path: Mutex::default(),
        }
    }
}

impl A2a {
    /// The agent that a call is for, and the rest of the call's path.
    pub(super) fn receiver_of(&self, call: &Call) -> Result<(&Receiver, Vec<String>), Refusal> {
        let reached = self.0.iter().filter_map(|to| {
            Some((
                to,
                call.path
                    .trimmed()
                    .strip_prefix(to.prefix.trimmed())?
                    .to_vec(),
            ))
        });
        reached
            .min_by_key(|(_, rest)| rest.len())
            .ok_or_else(|| not_found("no agent is served at this path"))
    }

    pub(super) async fn plan(&self, gateway: &Gateway, call: &mut Call) -> Result<Step, Refusal> {
        let (receiver, rest) = self.receiver_of(call)?;
        if call.head.method == Method::GET && card::is_card_path(&rest) {
            return Ok(Step::Answer(axum::Json(
                receiver.public_card(gateway).await?,
            )));
        }
        let closed = || {
            not_found(
                "this gateway serves only the agent card and the JSON-RPC endpoint that the card names",
            )
        };
        if call.head.method != Method::POST {
            return Err(closed());
        }
        let upstream = receiver.endpoint(gateway).await?;
        if !rest.is_empty() && rest != receiver.public_rest(&upstream.path).trimmed() {
            return Err(closed());
        }
        if !call
            .head
            .uri
            .query()
            .is_some_and(|query| matches!(query, "A2A-Version=1.0" | "A2A-Version=0.3"))
        {
            call.refuse_query()?;
        }

        let request = json_rpc::read(call, &[]).await?;
        let method = request
            .text_member("method")?
            .ok_or_else(|| Refusal::invalid("the request has no method"))?;
        let known = METHODS
            .iter()
            .find(|names| names.iter().any(|name| folded(name) == folded(method)));
        // Another method could carry a message past the gates, so no wildcard allows one.
        let rule = match known {
            Some(names) => gateway
                .rules
                .named(names, Some(&receiver.id))?
                .filter(|_| names.contains(&method)),
            None => gateway
                .rules
                .named(&[method], Some(&receiver.id))?
                .filter(|rule| !rule.pattern.has_wildcard()),
        };
        let rule = rule.ok_or_else(|| no_rule(&format!("the method {method}")))?;
        let params = request.member("params")?.unwrap_or(&Json::Null);
        let mut need = Need::of(gateway, rule, params).await?;
        need.is_message = known.is_some_and(|names| SENDS.contains(names));
        let mut plan = Plan {
            starts_task: need.is_message,
            follows_tasks: true,
            task_owner: receiver.id.clone(),
            ..Plan::default()
        };
        if need.is_message {
            let sent = message::read(params)?;
            if let Some(action) = &mut need.action {
                action.receiver = Some(receiver.id.clone());
                (action.content, action.intent, action.auto_approve) =
                    (Some(sent.content), sent.intent, sent.auto_approve);
            }
            plan.message = Some(request.clone());
        } else if known == METHODS.get(2) {
            plan.card = Some(receiver.card_edit(gateway, &upstream.path).await?);
        }
        let need = need.bound_to(|| {
            let target = Description::default()
                .with_text("receiver", &receiver.id)
                .with_text("method", known.map_or(method, |[name, _]| name));
            match plan.starts_task {
                // The whole message is content, which is never stored.
                true => target.with_hidden("params", params.clone()),
                false => target.with_fields("params", params.clone(), rule),
            }
        });
        Ok(Plan {
            upstream,
            needs: vec![need],
            ..plan
        }
        .into())
    }
}

pub fn error(refusal: &Refusal) -> Value {
    // The metadata of an `ErrorInfo` is all text.
    let mut metadata = refusal.facts();
    for value in metadata.values_mut().filter(|value| !value.is_string()) {
        *value = value.to_string().into();
    }
    let detail = json!({
        "@type": "type.googleapis.com/google.rpc.ErrorInfo",
        "reason": refusal.code().replace('-', "_"),
        "domain": "attp",
        "metadata": metadata,
    });
    json!({"code": json_rpc::code(refusal), "message": refusal.to_string(), "data": [detail]})
}

/// For a call that only asks about a task, any result is a success, whatever became of the task.
pub fn verdict(reply: &Value, is_message: bool) -> Verdict {
    let Some(result) = reply.get("result") else {
        // A2A's own errors, but for "invalid agent response".
        let refusals = [
            -32001, -32002, -32003, -32004, -32005, -32007, -32008, -32009,
        ];
        return json_rpc::error_verdict(reply, &refusals);
    };
    let is_answer = result.get("message").is_some() || result.get("parts").is_some();
    match task_in(result) {
        _ if !is_message => Verdict::Success,
        Some(task) => end_of(task).unwrap_or(Verdict::Unknown),
        None if is_answer => Verdict::Success,
        None => Verdict::Unknown,
    }
}

pub fn task_updates(reply: &Value) -> Vec<TaskUpdate> {
    let result = reply.get("result").unwrap_or(&Value::Null);
    let listed = result.get("tasks").and_then(Value::as_array);
    let update = |task: &Value| {
        Some(TaskUpdate {
            id: task.get("taskId").or(task.get("id"))?.as_str()?.to_owned(),
            end: end_of(task),
        })
    };
    let tasks = listed.into_iter().flatten().chain(task_in(result));
    tasks.filter_map(update).collect()
}

/// A task or an update of its status. 1.0 wraps those of a message, and 0.3 does not.
fn task_in(result: &Value) -> Option<&Value> {
    let candidates = [result.get("task"), result.get("statusUpdate"), Some(result)];
    candidates
        .into_iter()
        .flatten()
        .find(|it| it.get("status").is_some())
}

/// `None` while it runs or waits for input. A cancelled task may have done any part of its work.
fn end_of(task: &Value) -> Option<Verdict> {
    let state = task.pointer("/status/state")?.as_str()?;
    match folded(state.trim_start_matches("TASK_STATE_")).as_str() {
        "completed" => Some(Verdict::Success),
        "rejected" => Some(Verdict::Refused),
        "failed" => Some(Verdict::Errored),
        "canceled" | "cancelled" => Some(Verdict::Unknown),
        _ => None,
    }
}
