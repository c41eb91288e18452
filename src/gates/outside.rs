//! An outside decision point, asked in the form of OPA's Data API or of AuthZEN 1.0.

use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use super::{Answer, Checked, Finding, Gate, Query};
use crate::outgoing;
use crate::scope::covers;
use crate::text::printable;

const MAX_ANSWER_BYTES: usize = 1 << 20;
const MAX_REASON_CHARS: usize = 300;

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Opa,
    Authzen,
}

pub struct Settings {
    pub name: String,
    pub protocol: Protocol,
    pub url: Url,
    pub token: Option<String>,
    pub timeout: Duration,
    pub actions: Vec<String>,
    pub send_content: bool,
}

pub struct Outside {
    settings: Settings,
    client: reqwest::Client,
}

impl Outside {
    pub fn new(settings: Settings) -> Result<Self, String> {
        let client = outgoing::new(&settings.url, settings.timeout, 0)?;
        Ok(Self { settings, client })
    }

    async fn ask(&self, query: &Query<'_>) -> Result<Finding, String> {
        let Settings {
            name,
            url,
            token,
            protocol,
            ..
        } = &self.settings;
        let mut request = self.client.post(url.clone()).json(&self.question(query));
        if let Some(token) = token {
            request = request.bearer_auth(token);
        }
        let body = outgoing::body(request, MAX_ANSWER_BYTES).await?;
        let body: Value = serde_json::from_slice(&body).map_err(|_| "the answer is not JSON")?;
        let (answer, about) = match protocol {
            Protocol::Opa => read_opa(&body)?,
            Protocol::Authzen => read_authzen(&body)?,
        };
        let reason = match answer {
            Answer::Review => format!("{name} gate: the policy asks for a review"),
            _ => format!("{name} gate: the policy denies this action"),
        };
        // Its own words may give its limits away, so only the audit entry has them.
        let detail = about.and_then(|about| about.get("reason")?.as_str());
        Ok(Finding {
            detail: detail.map(|detail| printable(detail, MAX_REASON_CHARS)),
            ..Finding::new(answer, reason)
        })
    }

    fn question(&self, query: &Query) -> Value {
        let mut facts = json!(query);
        if let Some(facts) = facts.as_object_mut() {
            let content = query.content.filter(|_| self.settings.send_content);
            facts.insert("content".into(), json!(content));
            facts.insert("contentHash".into(), json!(query.content_hash()));
            facts.retain(|_, value| !value.is_null());
        }
        let (kind, id) = match (query.counterparty, query.receiver) {
            (Some(counterparty), _) => ("counterparty", counterparty),
            (None, Some(receiver)) => ("agent", receiver),
            (None, None) => ("client", query.client_id),
        };
        match self.settings.protocol {
            Protocol::Opa => json!({"input": facts}),
            Protocol::Authzen => json!({
                "subject": {"type": "agent", "id": query.agent_id},
                "action": {"name": query.action},
                "resource": {"type": kind, "id": id},
                "context": facts,
            }),
        }
    }
}

impl Gate for Outside {
    fn name(&self) -> &str {
        &self.settings.name
    }

    fn needs_registered_countries(&self) -> bool {
        true
    }

    fn check<'a>(&'a self, query: &'a Query<'a>) -> BoxFuture<'a, Checked> {
        Box::pin(async move {
            match covers(&self.settings.actions, query.action) {
                true => self.ask(query).await.map(Some),
                false => Ok(None),
            }
        })
    }
}

/// The answer, and the object that may say more about it.
type Read<'a> = Result<(Answer, Option<&'a Value>), &'static str>;

/// OPA leaves `result` out when the rule is undefined or the path is wrong.
pub(super) fn read_opa(body: &Value) -> Read<'_> {
    let result = (body.get("result")).ok_or("the answer has no `result`: the rule is undefined")?;
    let allowed = result.get("allow").unwrap_or(result).as_bool();
    let allowed = allowed.ok_or("`result` is neither a boolean nor an object with `allow`")?;
    Ok((answer(allowed, Some(result))?, Some(result)))
}

pub(super) fn read_authzen(body: &Value) -> Read<'_> {
    let allowed = body.get("decision").and_then(Value::as_bool);
    let allowed = allowed.ok_or("the answer has no boolean `decision`")?;
    Ok((answer(allowed, body.get("context"))?, body.get("context")))
}

/// A review holds back what is otherwise allowed. It never softens a denial.
fn answer(allowed: bool, about: Option<&Value>) -> Result<Answer, &'static str> {
    match (allowed, about.and_then(|about| about.get("review"))) {
        (false, _) => Ok(Answer::Deny),
        (true, None | Some(Value::Bool(false))) => Ok(Answer::Allow),
        (true, Some(Value::Bool(true))) => Ok(Answer::Review),
        (true, Some(_)) => Err("`review` is not a boolean"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_yes_allows() {
        for (body, expected) in [
            (json!({"result": true}), Some(Answer::Allow)),
            (json!({"result": {"allow": true}}), Some(Answer::Allow)),
            (
                json!({"result": {"allow": true, "review": true}}),
                Some(Answer::Review),
            ),
            (
                json!({"result": {"allow": false, "review": true}}),
                Some(Answer::Deny),
            ),
            (json!({"result": {"allow": true, "review": "yes"}}), None),
            (json!({"result": "true"}), None),
            (json!({"result": {}}), None),
            (json!({"decision": true}), None),
        ] {
            assert_eq!(read_opa(&body).ok().map(|it| it.0), expected, "{body}");
        }
        for (body, expected) in [
            (json!({"decision": true}), Some(Answer::Allow)),
            (
                json!({"decision": true, "context": {"review": true}}),
                Some(Answer::Review),
            ),
            (json!({"decision": false}), Some(Answer::Deny)),
            (json!({"decision": 1}), None),
        ] {
            assert_eq!(read_authzen(&body).ok().map(|it| it.0), expected, "{body}");
        }
    }
}
