//! The adapter for A2A 1.0 and 0.3 over JSON-RPC. It serves one agent, or routes between several.

mod card;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod message;

use std::sync::{Arc, Mutex};

use http::Method;
use serde_json::{Value, json};

use super::{CallVerdict, ForwardPlan, PlannedCall, RuleMatch, json_rpc};
use crate::gateway::call::IncomingCall;
use crate::gateway::details::CallDescription;
use crate::gateway::json::{LosslessJson, fold_name};
use crate::gateway::path::UrlPath;
use crate::gateway::pattern::RulePattern;
use crate::gateway::rules::no_matching_rule;
use crate::gateway::tasks::TaskUpdate;
use crate::gateway::upstream::Upstream;
use crate::gateway::{Gateway, not_found};
use crate::guard::Refusal;
pub use card::AgentCardRewrite;
pub use message::with_verified_sender;

/// The URI of the trust extension, and its key in `metadata`.
const TRUST_EXTENSION: &str = "urn:attp:a2a:trust:v1";

/// Each method's name in 1.0 and in 0.3. A rule may use either name, and applies to both.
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
const SEND_METHODS: [[&str; 2]; 2] = [METHODS[0], METHODS[1]];
const GET_EXTENDED_CARD: [&str; 2] = METHODS[2];

pub struct A2aRouter(pub Vec<A2aReceiver>);

/// An agent behind the gateway.
pub struct A2aReceiver {
    id: String,
    /// The path prefix under which the gateway serves this agent.
    prefix: UrlPath,
    pub upstream: Upstream,
    /// The configured path of its JSON-RPC endpoint. If `None`, the path comes from its agent card.
    rpc_path: Option<UrlPath>,
    cached_rpc_path: Mutex<Option<(std::time::Instant, UrlPath)>>,
}

/// Whether this pattern matches a method that sends a message.
pub fn sends_message(pattern: &RulePattern) -> bool {
    SEND_METHODS
        .as_flattened()
        .iter()
        .any(|method| pattern.matches_name(method))
}

impl A2aReceiver {
    pub fn new(id: String, prefix: UrlPath, upstream: Upstream, rpc_path: Option<UrlPath>) -> Self {
        Self {
            id,
            prefix,
            upstream: Upstream {
                toggle_trailing_slash: Some(Arc::default()),
                ..upstream
            },
            rpc_path,
            cached_rpc_path: Mutex::default(),
        }
    }
}

impl A2aRouter {
    /// The agent with the longest prefix that matches the call's path, and the rest of the path.
    pub(super) fn find_receiver(
        &self,
        call: &IncomingCall,
    ) -> Result<(&A2aReceiver, Vec<String>), Refusal> {
        let candidates = self.0.iter().filter_map(|receiver| {
            Some((
                receiver,
                call.path
                    .trimmed()
                    .strip_prefix(receiver.prefix.trimmed())?
                    .to_vec(),
            ))
        });
        candidates
            .min_by_key(|(_, rest)| rest.len())
            .ok_or_else(|| not_found("no agent is served at this path"))
    }

    pub(super) async fn plan(
        &self,
        gateway: &Gateway,
        call: &mut IncomingCall,
    ) -> Result<PlannedCall, Refusal> {
        let (receiver, rest) = self.find_receiver(call)?;
        if call.head.method == Method::GET && card::is_card_path(&rest) {
            return Ok(PlannedCall::Respond(axum::Json(
                receiver.public_card(gateway).await?,
            )));
        }
        let not_served = || {
            not_found(
                "this gateway serves only the agent card and the JSON-RPC endpoint that the card names",
            )
        };
        if call.head.method != Method::POST {
            return Err(not_served());
        }
        let upstream = receiver.endpoint(gateway).await?;
        if !rest.is_empty() && rest != receiver.public_suffix(&upstream.path).trimmed() {
            return Err(not_served());
        }
        if !call
            .head
            .uri
            .query()
            .is_some_and(|query| matches!(query, "A2A-Version=1.0" | "A2A-Version=0.3"))
        {
            call.reject_query()?;
        }

        let request = json_rpc::read_message(call, &[]).await?;
        let method = request
            .text_member("method")?
            .ok_or_else(|| Refusal::invalid("the request has no method"))?;
        let known = METHODS.iter().find(|names| {
            names
                .iter()
                .any(|name| fold_name(name) == fold_name(method))
        });
        // An unknown method could carry a message that the compliance gates never see, so it needs
        // a rule that names it exactly.
        let rule = match known {
            Some(names) => gateway
                .rules
                .find_by_name(names, Some(&receiver.id))?
                .filter(|_| names.contains(&method)),
            None => gateway
                .rules
                .find_by_name(&[method], Some(&receiver.id))?
                .filter(|rule| !rule.pattern.has_wildcard()),
        };
        let rule = rule.ok_or_else(|| no_matching_rule(&format!("the method {method}")))?;
        let params = request.member("params")?.unwrap_or(&LosslessJson::Null);
        let mut rule_match = RuleMatch::with_action_from(gateway, rule, params).await?;
        rule_match.is_message = known.is_some_and(|names| SEND_METHODS.contains(names));
        let mut plan = ForwardPlan {
            starts_task: rule_match.is_message,
            reports_tasks: true,
            task_namespace: receiver.id.clone(),
            ..ForwardPlan::default()
        };
        if rule_match.is_message {
            let summary = message::summarise(params)?;
            if let Some(action) = &mut rule_match.action {
                action.receiver = Some(receiver.id.clone());
                (action.content, action.intent, action.auto_approve) =
                    (Some(summary.content), summary.intent, summary.auto_approve);
            }
            plan.a2a_request = Some(request.clone());
        } else if known == Some(&GET_EXTENDED_CARD) {
            plan.card_rewrite = Some(receiver.card_rewrite(gateway, &upstream.path).await?);
        }
        let rule_match = rule_match.with_description(|| {
            let target = CallDescription::default()
                .with_text("receiver", &receiver.id)
                .with_text("method", known.map_or(method, |[name, _]| name));
            match plan.starts_task {
                // The whole message is content, which is never stored.
                true => target.with_hidden("params", params.clone()),
                false => target.with_fields("params", params.clone(), rule),
            }
        });
        Ok(ForwardPlan {
            upstream,
            rule_matches: vec![rule_match],
            ..plan
        }
        .into())
    }
}

pub fn error_object(refusal: &Refusal) -> Value {
    // The metadata values of a `google.rpc.ErrorInfo` must be strings.
    let mut metadata = refusal.members();
    for value in metadata.values_mut().filter(|value| !value.is_string()) {
        *value = value.to_string().into();
    }
    let detail = json!({
        "@type": "type.googleapis.com/google.rpc.ErrorInfo",
        "reason": refusal.code().replace('-', "_"),
        "domain": "attp",
        "metadata": metadata,
    });
    json!({"code": json_rpc::error_code(refusal), "message": refusal.to_string(), "data": [detail]})
}

/// For a call that does not send a message, any result is a success, whatever the task's state.
pub fn verdict(reply: &Value, is_message: bool) -> CallVerdict {
    let Some(result) = reply.get("result") else {
        // A2A's own error codes, except "invalid agent response".
        let refusals = [
            -32001, -32002, -32003, -32004, -32005, -32007, -32008, -32009,
        ];
        return json_rpc::error_verdict(reply, &refusals);
    };
    let is_direct_reply = result.get("message").is_some() || result.get("parts").is_some();
    match find_task(result) {
        _ if !is_message => CallVerdict::Success,
        Some(task) => task_verdict(task).unwrap_or(CallVerdict::Unknown),
        None if is_direct_reply => CallVerdict::Success,
        None => CallVerdict::Unknown,
    }
}

pub fn task_updates(reply: &Value) -> Vec<TaskUpdate> {
    let result = reply.get("result").unwrap_or(&Value::Null);
    let listed = result.get("tasks").and_then(Value::as_array);
    let update = |task: &Value| {
        Some(TaskUpdate {
            id: task.get("taskId").or(task.get("id"))?.as_str()?.to_owned(),
            verdict: task_verdict(task),
        })
    };
    let tasks = listed.into_iter().flatten().chain(find_task(result));
    tasks.filter_map(update).collect()
}

/// Finds a task or a status update in a result. When they answer a message, 1.0 wraps them in a
/// member, and 0.3 does not.
fn find_task(result: &Value) -> Option<&Value> {
    let candidates = [result.get("task"), result.get("statusUpdate"), Some(result)];
    candidates
        .into_iter()
        .flatten()
        .find(|it| it.get("status").is_some())
}

/// `None` while the task runs or waits for input. A cancelled task may have done any part of its
/// work.
fn task_verdict(task: &Value) -> Option<CallVerdict> {
    let state = task.pointer("/status/state")?.as_str()?;
    match fold_name(state.trim_start_matches("TASK_STATE_")).as_str() {
        "completed" => Some(CallVerdict::Success),
        "rejected" => Some(CallVerdict::Refused),
        "failed" => Some(CallVerdict::Errored),
        "canceled" | "cancelled" => Some(CallVerdict::Unknown),
        _ => None,
    }
}
