//! The risk of a message between agents: what it says, and who may send it to whom.

mod patterns;

use std::collections::BTreeMap;

use futures_util::future::{BoxFuture, ready};
use serde::Deserialize;

use super::{Answer, Checked, Finding, Gate, Query};
use crate::scope::covers;
pub use patterns::{DEFAULT_PHRASES, Pattern, Patterns};

/// In a route, every agent, whether or not it has a role.
pub const ANY_ROLE: &str = "*";

pub struct Messages {
    pub patterns: Patterns,
    /// The agent ids that hold each role, where a trailing `*` matches any ending.
    pub roles: BTreeMap<String, Vec<String>>,
    /// With none, anyone may send anything to anyone.
    pub routes: Vec<Route>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub from: String,
    pub to: String,
    /// `None` for any.
    intents: Option<Vec<String>>,
}

impl Gate for Messages {
    fn name(&self) -> &str {
        "messages"
    }

    fn check<'a>(&'a self, query: &'a Query<'a>) -> BoxFuture<'a, Checked> {
        let is_message = query.content.is_some() || query.receiver.is_some();
        Box::pin(ready(Ok(is_message.then(|| self.judge(query)))))
    }
}

impl Messages {
    fn judge(&self, query: &Query) -> Finding {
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
                return Finding::allow();
            };
        Finding {
            penalised: true,
            ..Finding::new(Answer::Deny, format!("messages gate: {reason}")).detailed(detail)
        }
    }

    fn has_route(&self, query: &Query, receiver: &str) -> bool {
        let intent = query.intent.unwrap_or(query.action);
        let holds = |role: &str, agent: &str| {
            role == ANY_ROLE || self.roles.get(role).is_some_and(|ids| covers(ids, agent))
        };
        let permits = |route: &Route| {
            holds(&route.from, query.agent_id)
                && holds(&route.to, receiver)
                && (route.intents.as_ref()).is_none_or(|intents| covers(intents, intent))
        };
        self.routes.is_empty() || self.routes.iter().any(permits)
    }
}
