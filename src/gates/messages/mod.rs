//! The message gate: checks the content of a message between agents, and whether the sender's role
//! may send it to the receiver's.

mod patterns;

use std::collections::BTreeMap;

use futures_util::future::{BoxFuture, ready};
use serde::Deserialize;

use super::{ComplianceGate, GateAnswer, GateFinding, GateInput, GateResult};
use crate::scope::covers;
pub use patterns::{ContentPattern, ContentPatternSet, DEFAULT_PHRASES};

/// The role in a route that matches every agent, including those with no role.
pub const ANY_ROLE: &str = "*";

pub struct MessageGate {
    pub patterns: ContentPatternSet,
    /// The agent ids in each role, where a trailing `*` matches any suffix.
    pub roles: BTreeMap<String, Vec<String>>,
    /// The allowed routes. If empty, any agent may send any intent to any other.
    pub routes: Vec<MessageRoute>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "struct Route")]
pub struct MessageRoute {
    pub from: String,
    pub to: String,
    /// The allowed intents. `None` allows all.
    intents: Option<Vec<String>>,
}

impl ComplianceGate for MessageGate {
    fn name(&self) -> &str {
        "messages"
    }

    fn check<'a>(&'a self, query: &'a GateInput<'a>) -> BoxFuture<'a, GateResult> {
        let is_message = query.content.is_some() || query.receiver.is_some();
        Box::pin(ready(Ok(is_message.then(|| self.evaluate(query)))))
    }
}

impl MessageGate {
    fn evaluate(&self, query: &GateInput) -> GateFinding {
        let (reason, detail) =
            if let Some(found) = query.content.and_then(|it| self.patterns.find(it)) {
                (
                    "the content is high-risk",
                    format!("the content matches `{found}`"),
                )
            } else if query.receiver.is_some_and(|to| !self.has_route(query, to)) {
                let reason = "the sender's role may not send this intent to the receiver's";
                (reason, reason.to_owned())
            } else {
                return GateFinding::allow();
            };
        GateFinding {
            penalised: true,
            ..GateFinding::new(GateAnswer::Deny, format!("messages gate: {reason}"))
                .with_detail(detail)
        }
    }

    fn has_route(&self, query: &GateInput, receiver: &str) -> bool {
        let intent = query.intent.unwrap_or(query.action);
        let has_role = |role: &str, agent: &str| {
            role == ANY_ROLE || self.roles.get(role).is_some_and(|ids| covers(ids, agent))
        };
        let permits = |route: &MessageRoute| {
            has_role(&route.from, query.agent_id)
                && has_role(&route.to, receiver)
                && (route.intents.as_ref()).is_none_or(|intents| covers(intents, intent))
        };
        self.routes.is_empty() || self.routes.iter().any(permits)
    }
}
