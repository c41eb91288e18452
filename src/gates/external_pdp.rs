//! The gate for `[[gates.outside]]`: it queries an external policy decision point (PDP) through
//! OPA's Data API or AuthZEN 1.0.

use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use super::{ComplianceGate, GateAnswer, GateFinding, GateInput, GateResult};
use crate::outgoing;
use crate::scope::covers;
use crate::text::printable;

const MAX_RESPONSE_BYTES: usize = 1 << 20;
const MAX_REASON_CHARS: usize = 300;

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PdpProtocol {
    Opa,
    Authzen,
}

pub struct PdpSettings {
    pub name: String,
    pub protocol: PdpProtocol,
    pub url: Url,
    pub token: Option<String>,
    pub timeout: Duration,
    pub actions: Vec<String>,
    pub send_content: bool,
}

pub struct ExternalPdpGate {
    settings: PdpSettings,
    client: reqwest::Client,
}

impl ExternalPdpGate {
    pub fn new(settings: PdpSettings) -> Result<Self, String> {
        let client = outgoing::client(&settings.url, settings.timeout, 0)?;
        Ok(Self { settings, client })
    }

    async fn request_decision(&self, query: &GateInput<'_>) -> Result<GateFinding, String> {
        let PdpSettings {
            name,
            url,
            token,
            protocol,
            ..
        } = &self.settings;
        let mut request = self
            .client
            .post(url.clone())
            .json(&self.request_body(query));
        if let Some(token) = token {
            request = request.bearer_auth(token);
        }
        let body = outgoing::fetch_body(request, MAX_RESPONSE_BYTES).await?;
        let body: Value = serde_json::from_slice(&body).map_err(|_| "the answer is not JSON")?;
        let (answer, details) = match protocol {
            PdpProtocol::Opa => parse_opa_response(&body)?,
            PdpProtocol::Authzen => parse_authzen_response(&body)?,
        };
        let reason = match answer {
            GateAnswer::Review => format!("{name} gate: the policy asks for a review"),
            _ => format!("{name} gate: the policy denies this action"),
        };
        // The PDP's reason may reveal its limits, so it goes only into the audit entry.
        let detail = details.and_then(|details| details.get("reason")?.as_str());
        Ok(GateFinding {
            detail: detail.map(|detail| printable(detail, MAX_REASON_CHARS)),
            ..GateFinding::new(answer, reason)
        })
    }

    fn request_body(&self, query: &GateInput) -> Value {
        let mut input = json!(query);
        if let Some(input) = input.as_object_mut() {
            let content = query.content.filter(|_| self.settings.send_content);
            input.insert("content".into(), json!(content));
            input.insert("contentHash".into(), json!(query.content_hash()));
            input.retain(|_, value| !value.is_null());
        }
        let (kind, id) = match (query.counterparty, query.receiver) {
            (Some(counterparty), _) => ("counterparty", counterparty),
            (None, Some(receiver)) => ("agent", receiver),
            (None, None) => ("client", query.client_id),
        };
        match self.settings.protocol {
            PdpProtocol::Opa => json!({"input": input}),
            PdpProtocol::Authzen => json!({
                "subject": {"type": "agent", "id": query.agent_id},
                "action": {"name": query.action},
                "resource": {"type": kind, "id": id},
                "context": input,
            }),
        }
    }
}

impl ComplianceGate for ExternalPdpGate {
    fn name(&self) -> &str {
        &self.settings.name
    }

    fn needs_registered_countries(&self) -> bool {
        true
    }

    fn check<'a>(&'a self, query: &'a GateInput<'a>) -> BoxFuture<'a, GateResult> {
        Box::pin(async move {
            match covers(&self.settings.actions, query.action) {
                true => self.request_decision(query).await.map(Some),
                false => Ok(None),
            }
        })
    }
}

/// The decision, and the JSON value that may hold a `reason` for it.
type ParsedResponse<'a> = Result<(GateAnswer, Option<&'a Value>), &'static str>;

/// OPA leaves `result` out when the rule is undefined or the path is wrong.
pub(super) fn parse_opa_response(body: &Value) -> ParsedResponse<'_> {
    let result = (body.get("result")).ok_or("the answer has no `result`: the rule is undefined")?;
    let allowed = result.get("allow").unwrap_or(result).as_bool();
    let allowed = allowed.ok_or("`result` is neither a boolean nor an object with `allow`")?;
    Ok((to_answer(allowed, Some(result))?, Some(result)))
}

pub(super) fn parse_authzen_response(body: &Value) -> ParsedResponse<'_> {
    let allowed = body.get("decision").and_then(Value::as_bool);
    let allowed = allowed.ok_or("the answer has no boolean `decision`")?;
    Ok((
        to_answer(allowed, body.get("context"))?,
        body.get("context"),
    ))
}

/// `review: true` turns an allow into a review. It has no effect on a denial.
fn to_answer(allowed: bool, details: Option<&Value>) -> Result<GateAnswer, &'static str> {
    match (allowed, details.and_then(|details| details.get("review"))) {
        (false, _) => Ok(GateAnswer::Deny),
        (true, None | Some(Value::Bool(false))) => Ok(GateAnswer::Allow),
        (true, Some(Value::Bool(true))) => Ok(GateAnswer::Review),
        (true, Some(_)) => Err("`review` is not a boolean"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_boolean_true_allows() {
        for (body, expected) in [
            (json!({"result": true}), Some(GateAnswer::Allow)),
            (json!({"result": {"allow": true}}), Some(GateAnswer::Allow)),
            (
                json!({"result": {"allow": true, "review": true}}),
                Some(GateAnswer::Review),
            ),
            (
                json!({"result": {"allow": false, "review": true}}),
                Some(GateAnswer::Deny),
            ),
            (json!({"result": {"allow": true, "review": "yes"}}), None),
            (json!({"result": "true"}), None),
            (json!({"result": {}}), None),
            (json!({"decision": true}), None),
        ] {
            assert_eq!(
                parse_opa_response(&body).ok().map(|it| it.0),
                expected,
                "{body}"
            );
        }
        for (body, expected) in [
            (json!({"decision": true}), Some(GateAnswer::Allow)),
            (
                json!({"decision": true, "context": {"review": true}}),
                Some(GateAnswer::Review),
            ),
            (json!({"decision": false}), Some(GateAnswer::Deny)),
            (json!({"decision": 1}), None),
        ] {
            assert_eq!(
                parse_authzen_response(&body).ok().map(|it| it.0),
                expected,
                "{body}"
            );
        }
    }
}
