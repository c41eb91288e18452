//! What a message says, for the gates, and the sender's verified trust in its metadata.

use super::EXTENSION;
use crate::crypto::from_any_base64;
use crate::gateway::admit::Admitted;
use crate::gateway::json::Json;
use crate::gateway::protocols::Need;
use crate::guard::Refusal;
use crate::text;

pub struct Sent {
    pub content: String,
    pub intent: Option<String>,
    pub auto_approve: Option<bool>,
}

/// The content is the text parts, and then every other string of the request: a receiver may hand
/// its model a data part, a file or the metadata just as well.
pub fn read(params: &Json) -> Result<Sent, Refusal> {
    let message = params
        .member("message")?
        .filter(|message| matches!(message, Json::Object(_)));
    let message = message.ok_or_else(|| Refusal::invalid("params.message must be an object"))?;
    let mut declared = None;
    for holder in [params, message] {
        declared = holder
            .member("metadata")?
            .map(|metadata| metadata.member(EXTENSION))
            .transpose()?
            .flatten()
            .or(declared);
    }
    let declared = declared.unwrap_or(&Json::Null);

    let (mut rest, mut lines) = (params.clone(), Vec::new());
    remove_claims(&mut rest);
    if let Some(Json::List(parts)) = rest
        .member_mut("message")
        .and_then(|message| message.member_mut("parts"))
    {
        for text in parts.iter_mut().filter_map(|part| part.remove("text")) {
            collect(&text, &mut lines);
        }
    }
    collect(&rest, &mut lines);
    Ok(Sent {
        content: lines.join("\n"),
        intent: declared.text_member("intent")?.map(str::to_owned),
        auto_approve: declared
            .member("autoApprove")?
            .map(|asked| *asked != Json::Bool(false)),
    })
}

/// The request, with what the gateway verified in place of what the sender claimed.
pub fn stamped(mut request: Json, admitted: &Admitted, needs: &[Need]) -> Json {
    let Some(params) = request.member_mut("params") else {
        return request;
    };
    remove_claims(params);
    if let (Some(sender), Some(message)) = (&admitted.sender, params.member_mut("message")) {
        let mut trust = Json::Null;
        trust.set("agentId", Json::Text(sender.agent_id.clone()));
        trust.set("trustLevel", Json::Number(sender.level.to_string()));
        let intent = needs
            .first()
            .and_then(|need| need.action.as_ref()?.intent.clone());
        for (name, value) in [
            ("decisionId", admitted.actions.decision_ids()),
            ("intent", intent),
        ] {
            if let Some(value) = value {
                trust.set(name, Json::Text(value));
            }
        }
        let mut metadata = message.remove("metadata").unwrap_or_default();
        metadata.set(EXTENSION, trust);
        message.set("metadata", metadata);
    }
    request
}

fn remove_claims(params: &mut Json) {
    let remove = |holder: &mut Json| {
        holder
            .member_mut("metadata")
            .and_then(|metadata| metadata.remove(EXTENSION))
    };
    remove(params);
    params.member_mut("message").and_then(remove);
}

fn collect(json: &Json, lines: &mut Vec<String>) {
    match json {
        Json::Text(text) => lines.push(text.clone()),
        Json::List(items) => items.iter().for_each(|item| collect(item, lines)),
        Json::Object(members) => {
            for (name, value) in members {
                lines.push(name.clone());
                match (name.as_str(), value) {
                    // A file's content, in 1.0 and in 0.3.
                    ("raw" | "bytes", Json::Text(encoded))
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
                    _ => collect(value, lines),
                }
            }
        }
        _ => {}
    }
}
