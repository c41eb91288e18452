//! The adapter for GraphQL over HTTP. Rules match fields, and read values from their arguments.

mod operation;

use std::sync::Arc;

use axum::response::Response;
use http::Method;
use http::header::ACCEPT;
use serde_json::{Value, json};

use super::{CallVerdict, PlannedCall, ProtocolEndpoint, RuleMatch};
use crate::crypto::sha256;
use crate::gateway::call::{IncomingCall, header_list_items, media_type};
use crate::gateway::details::CallDescription;
use crate::gateway::json::{FieldSource, LosslessJson};
use crate::gateway::{Gateway, method_not_allowed};
use crate::guard::Refusal;
use crate::guard::credential::{certificates, request_target};
use crate::proof::{Proof, RestProof};

pub use operation::{field_names, is_rule_under_parent};

const MAX_FIELDS: usize = 100;
const RESPONSE_TYPE: &str = "application/graphql-response+json";

/// Where a field's result is in a reply.
#[derive(Clone, Debug, Default)]
pub struct ResultLocation {
    /// The index of the field's request in a batch.
    batch_index: usize,
    /// The batch has more than one request. A server may run part of a batch and then fail as a
    /// whole, so only this request's own result can cause a refund.
    pub in_batch: bool,
    /// The response keys from the root.
    keys: Vec<String>,
}

pub async fn plan(
    gateway: &Gateway,
    endpoint: &ProtocolEndpoint,
    call: &mut IncomingCall,
) -> Result<PlannedCall, Refusal> {
    if call.head.method != Method::POST {
        return Err(method_not_allowed("send GraphQL requests by POST, as JSON"));
    }
    endpoint.check_target(call)?;
    let mut body = call.read_json().await?;
    match take_attp_extension(&mut body) {
        Some(extension) if extension.member("signature")?.is_some() => {
            let (signed, canonical) = call.canonicalise_body(&body)?;
            call.body_proof = Some(Proof::Rest(signature_proof(&extension, call, &signed)?));
            body = canonical;
        }
        // An unsigned `extensions.attp` is an unverified claim, so the upstream must not see it.
        Some(_) => call.replace_body(body.to_string().into()),
        None => {}
    }
    let requests = match &body {
        LosslessJson::List(batch) => batch.as_slice(),
        one => std::slice::from_ref(one),
    };
    let too_many = || {
        Refusal::invalid(
            "a request may hold at most 100 operations, and 100 fields that rules apply to",
        )
    };
    if requests.len() > MAX_FIELDS {
        return Err(too_many());
    }
    let mut rule_matches: Vec<(RuleMatch, Vec<CallDescription>)> = Vec::new();
    for (index, request) in requests.iter().enumerate() {
        // Any other member, such as a document id, could make the server run a different query.
        request.reject_unknown_members(
            "a GraphQL request",
            &["query", "variables", "operationName", "extensions"],
        )?;
        check_extensions(request)?;
        for field in operation::matched_fields(request, &gateway.rules)? {
            let result_location = ResultLocation {
                batch_index: index,
                in_batch: requests.len() > 1,
                keys: field.keys,
            };
            let rule_match = RuleMatch {
                result_location,
                ..RuleMatch::with_action_from(gateway, &field.rule, &field.arguments).await?
            };
            // Identical reads count as one action. A mutation that is selected twice counts twice,
            // even under one response key, because not every server merges the two.
            let is_read = !field.mutates && rule_match.rule.magnitude.is_none();
            let same = |other: &RuleMatch| {
                Arc::ptr_eq(&other.rule, &rule_match.rule) && other.action == rule_match.action
            };
            match rule_matches
                .iter_mut()
                .find(|(other, _)| is_read && same(other))
            {
                Some((_, fields)) => fields.push(field.description),
                None => rule_matches.push((rule_match, vec![field.description])),
            }
            if rule_matches.len() > MAX_FIELDS {
                return Err(too_many());
            }
        }
    }
    let described = rule_matches.into_iter().map(|(rule_match, mut fields)| {
        rule_match.with_description(|| match fields.len() {
            1 => fields.remove(0),
            _ => CallDescription::combine("fields", fields),
        })
    });
    Ok(PlannedCall::forward(
        endpoint.upstream.clone(),
        described.collect(),
    ))
}

/// Uses GraphQL's own media type if the caller accepts it. Clients parse the errors of a 4xx
/// response only with that type.
pub fn refusal_response(call: &IncomingCall, refusal: &Refusal) -> Response {
    let is_refused = |range: &str| {
        range
            .split_once("q=")
            .is_some_and(|(_, q)| q.parse() == Ok(0.0))
    };
    let mut accepted = header_list_items(&call.head.headers, ACCEPT);
    match accepted.any(|range| media_type(&range) == RESPONSE_TYPE && !is_refused(&range)) {
        true => refusal.protocol_response(RESPONSE_TYPE, &error_body(refusal)),
        false => refusal.protocol_response("application/json", &error_body(refusal)),
    }
}

pub fn error_body(refusal: &Refusal) -> Value {
    json!({"errors": [{"message": refusal.reason(), "extensions": refusal.members()}]})
}

pub fn verdict(reply: &Value, result_location: &ResultLocation) -> CallVerdict {
    let reply = match reply.get(result_location.batch_index) {
        Some(own) => own,
        None if result_location.in_batch => return CallVerdict::Unknown,
        None => reply,
    };
    let errors = reply
        .get("errors")
        .and_then(Value::as_array)
        .map(Vec::as_slice)
        .unwrap_or_default();
    let paths: Vec<_> = errors
        .iter()
        .filter_map(|error| error.get("path")?.as_array())
        .collect();
    let Some(data) = reply.get("data") else {
        // By the GraphQL specification, a reply without `data` means that execution never began.
        return if !errors.is_empty() && paths.is_empty() {
            CallVerdict::Refused
        } else {
            CallVerdict::Unknown
        };
    };
    // Only an error at the field's own path counts. An error in a child or sibling can also make
    // the field null, after the mutation has been carried out.
    if paths.iter().any(|path| **path == result_location.keys) {
        return CallVerdict::Errored;
    }
    match result_location
        .keys
        .iter()
        .try_fold(data, |data, key| data.get(key))
    {
        Some(value) if !value.is_null() || errors.is_empty() => CallVerdict::Success,
        _ => CallVerdict::Unknown,
    }
}

fn check_extensions(request: &LosslessJson) -> Result<(), Refusal> {
    match request.member("extensions")? {
        None => Ok(()),
        Some(extensions @ LosslessJson::Object(_)) => match (
            extensions.member("persistedQuery")?,
            extensions.member("attp")?,
        ) {
            (None, None) => Ok(()),
            (Some(_), _) => Err(Refusal::invalid(
                "persisted queries are not forwarded; send the query alone",
            )),
            (_, Some(_)) => Err(Refusal::invalid(
                "extensions.attp cannot be used in a batch; use the headers",
            )),
        },
        Some(_) => Err(Refusal::invalid("`extensions` must be an object")),
    }
}

/// Takes `extensions.attp` out of a request, and `extensions` too if nothing else is in it.
fn take_attp_extension(request: &mut LosslessJson) -> Option<LosslessJson> {
    let extensions = request.member_mut("extensions")?;
    let extension = extensions.remove("attp")?;
    if *extensions == LosslessJson::Object(Vec::new()) {
        request.remove("extensions");
    }
    Some(extension)
}

/// Builds a proof in the REST signature format. The signed body is the RFC 8785 form of the request
/// without `extensions.attp`.
fn signature_proof(
    extension: &LosslessJson,
    call: &IncomingCall,
    signed: &[u8],
) -> Result<RestProof, Refusal> {
    let member = |name: &str| {
        let pointer = format!("/{name}").parse().map_err(Refusal::internal)?;
        extension
            .scalar_at(&pointer)?
            .ok_or_else(|| Refusal::identity(format!("extensions.attp needs `{name}`")))
    };
    let timestamp = member("timestamp")?.parse();
    Ok(RestProof {
        agent_id: member("agentId")?,
        method: call.head.method.to_string(),
        path: request_target(&call.head).to_owned(),
        body_hash: hex::encode(sha256(signed)),
        nonce: member("nonce")?,
        timestamp: timestamp.map_err(|_| {
            Refusal::identity("extensions.attp.timestamp must be milliseconds since 1970")
        })?,
        signature: member("signature")?,
        certificates: certificates(&call.head.headers)?,
    })
}
