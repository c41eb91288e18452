//! Extracts an A2A message's content for the compliance gates, and writes the sender's verified
//! identity into the message's metadata.

use super::TRUST_EXTENSION;
use crate::crypto::from_any_base64;
use crate::gateway::authorize::AuthorizedCall;
use crate::gateway::json::LosslessJson;
use crate::gateway::protocols::RuleMatch;
use crate::guard::Refusal;
use crate::text;

pub struct MessageSummary {
    pub content: String,
    pub intent: Option<String>,
    pub auto_approve: Option<bool>,
}

/// The content is the text parts, followed by every other string in the request, because a receiver
/// may also pass data parts, files or metadata to its model.
pub fn summarise(params: &LosslessJson) -> Result<MessageSummary, Refusal> {
    let message = params
        .member("message")?
        .filter(|message| matches!(message, LosslessJson::Object(_)));
    let message = message.ok_or_else(|| Refusal::invalid("params.message must be an object"))?;
    let mut declared = None;
    for parent in [params, message] {
        declared = parent
            .member("metadata")?
            .map(|metadata| metadata.member(TRUST_EXTENSION))
            .transpose()?
            .flatten()
            .or(declared);
    }
    let declared = declared.unwrap_or(&LosslessJson::Null);

    let (mut rest, mut lines) = (params.clone(), Vec::new());
    remove_trust_metadata(&mut rest);
    if let Some(LosslessJson::List(parts)) = rest
        .member_mut("message")
        .and_then(|message| message.member_mut("parts"))
    {
        for text in parts.iter_mut().filter_map(|part| part.remove("text")) {
            collect_strings(&text, &mut lines);
        }
    }
    collect_strings(&rest, &mut lines);
    Ok(MessageSummary {
        content: lines.join("\n"),
        intent: declared.text_member("intent")?.map(str::to_owned),
        auto_approve: declared
            .member("autoApprove")?
            .map(|asked| *asked != LosslessJson::Bool(false)),
    })
}

/// Replaces the trust metadata that the sender claimed with what the gateway verified.
pub fn with_verified_sender(
    mut request: LosslessJson,
    authorized: &AuthorizedCall,
    rule_matches: &[RuleMatch],
) -> LosslessJson {
    let Some(params) = request.member_mut("params") else {
        return request;
    };
    remove_trust_metadata(params);
    if let (Some(agent), Some(message)) = (&authorized.agent, params.member_mut("message")) {
        let mut trust = LosslessJson::Null;
        trust.set("agentId", LosslessJson::Text(agent.agent_id.clone()));
        trust.set("trustLevel", LosslessJson::Number(agent.level.to_string()));
        let intent = rule_matches
            .first()
            .and_then(|rule_match| rule_match.action.as_ref()?.intent.clone());
        for (name, value) in [
            ("decisionId", authorized.actions.decision_ids()),
            ("intent", intent),
        ] {
            if let Some(value) = value {
                trust.set(name, LosslessJson::Text(value));
            }
        }
        let mut metadata = message.remove("metadata").unwrap_or_default();
        metadata.set(TRUST_EXTENSION, trust);
        message.set("metadata", metadata);
    }
    request
}

fn remove_trust_metadata(params: &mut LosslessJson) {
    let remove = |parent: &mut LosslessJson| {
        parent
            .member_mut("metadata")
            .and_then(|metadata| metadata.remove(TRUST_EXTENSION))
    };
    remove(params);
    params.member_mut("message").and_then(remove);
}

fn collect_strings(json: &LosslessJson, lines: &mut Vec<String>) {
    match json {
        LosslessJson::Text(text) => lines.push(text.clone()),
        LosslessJson::List(items) => items.iter().for_each(|item| collect_strings(item, lines)),
        LosslessJson::Object(members) => {
            for (name, value) in members {
                lines.push(name.clone());
                match (name.as_str(), value) {
                    // A file's content, in 1.0 and in 0.3.
                    ("raw" | "bytes", LosslessJson::Text(encoded))
                        if let Some(bytes) =
                            from_any_base64(&encoded.replace(['\r', '\n'], "")) =>
                    {
                        lines.push(
                            text::decode(&bytes)
                                .split(char::is_control)
                                .collect::<Vec<_>>()
                                .join(" "),
                        );
                    }
                    _ => collect_strings(value, lines),
                }
            }
        }
        _ => {}
    }
}
