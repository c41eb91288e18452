//! GraphQL over HTTP: a rule for each field, with amounts from its arguments.

mod operation;

use std::sync::Arc;

use axum::response::Response;
use http::Method;
use http::header::ACCEPT;
use serde_json::{Value, json};

use super::{Endpoint, Need, Step, Verdict};
use crate::crypto::sha256;
use crate::gateway::call::{Call, listed, media_type};
use crate::gateway::details::Description;
use crate::gateway::json::{Fields, Json};
use crate::gateway::{Gateway, not_allowed};
use crate::guard::Refusal;
use crate::guard::credential::{certificates, target};
use crate::proof::{Proof, Rest};

pub use operation::{field_names, names_below};

const MAX_FIELDS: usize = 100;
const RESPONSE_TYPE: &str = "application/graphql-response+json";

/// Where a reply tells of a field.
#[derive(Clone, Debug, Default)]
pub struct Place {
    /// Which request of a batch.
    request: usize,
    /// A server may carry out some of a batch and then fail as a whole, so only this request's own
    /// reply can refund it.
    pub one_of_several: bool,
    /// The response keys from the root.
    keys: Vec<String>,
}

pub async fn plan(
    gateway: &Gateway,
    endpoint: &Endpoint,
    call: &mut Call,
) -> Result<Step, Refusal> {
    if call.head.method != Method::POST {
        return Err(not_allowed("send GraphQL requests by POST, as JSON"));
    }
    endpoint.check(call)?;
    let mut body = call.json().await?;
    match take_claim(&mut body) {
        Some(claim) if claim.member("signature")?.is_some() => {
            let (signed, reread) = call.forward_canonical(&body)?;
            call.proof = Some(Proof::Rest(proof(&claim, call, &signed)?));
            body = reread;
        }
        // Unsigned, it is only what the caller says of itself, which the upstream must not see.
        Some(_) => call.replace_body(body.to_string().into()),
        None => {}
    }
    let requests = match &body {
        Json::List(batch) => batch.as_slice(),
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
    let mut needs: Vec<(Need, Vec<Description>)> = Vec::new();
    for (index, request) in requests.iter().enumerate() {
        // Anything else, such as a document id, could make the server run another query than this.
        request.only(
            "a GraphQL request",
            &["query", "variables", "operationName", "extensions"],
        )?;
        check_extensions(request)?;
        for field in operation::fields(request, &gateway.rules)? {
            let place = Place {
                request: index,
                one_of_several: requests.len() > 1,
                keys: field.keys,
            };
            let need = Need {
                place,
                ..Need::of(gateway, &field.rule, &field.arguments).await?
            };
            // Reading twice is no second action. But a mutation that is selected twice counts twice, even
            // under one response key: not every server merges the two.
            let is_read = !field.mutates && need.rule.magnitude.is_none();
            let same =
                |other: &Need| Arc::ptr_eq(&other.rule, &need.rule) && other.action == need.action;
            match needs.iter_mut().find(|(other, _)| is_read && same(other)) {
                Some((_, fields)) => fields.push(field.description),
                None => needs.push((need, vec![field.description])),
            }
            if needs.len() > MAX_FIELDS {
                return Err(too_many());
            }
        }
    }
    let bound = needs.into_iter().map(|(need, mut fields)| {
        need.bound_to(|| match fields.len() {
            1 => fields.remove(0),
            _ => Description::of_all("fields", fields),
        })
    });
    Ok(Step::forward(endpoint.upstream.clone(), bound.collect()))
}

/// Clients read the errors of a 4xx only under GraphQL's own media type.
pub fn refuse(call: &Call, refusal: &Refusal) -> Response {
    let is_refused = |range: &str| {
        range
            .split_once("q=")
            .is_some_and(|(_, q)| q.parse() == Ok(0.0))
    };
    let mut accepted = listed(&call.head.headers, ACCEPT);
    match accepted.any(|range| media_type(&range) == RESPONSE_TYPE && !is_refused(&range)) {
        true => refusal.respond(RESPONSE_TYPE, &errors(refusal)),
        false => refusal.respond("application/json", &errors(refusal)),
    }
}

pub fn errors(refusal: &Refusal) -> Value {
    json!({"errors": [{"message": refusal.reason(), "extensions": refusal.facts()}]})
}

pub fn verdict(reply: &Value, place: &Place) -> Verdict {
    let reply = match reply.get(place.request) {
        Some(own) => own,
        None if place.one_of_several => return Verdict::Unknown,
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
        // Without `data`, the specification says, execution never began.
        return if !errors.is_empty() && paths.is_empty() {
            Verdict::Refused
        } else {
            Verdict::Unknown
        };
    };
    // An error below the field or beside it may null it too, after the mutation has been carried out.
    if paths.iter().any(|path| **path == place.keys) {
        return Verdict::Errored;
    }
    match place.keys.iter().try_fold(data, |data, key| data.get(key)) {
        Some(value) if !value.is_null() || errors.is_empty() => Verdict::Success,
        _ => Verdict::Unknown,
    }
}

fn check_extensions(request: &Json) -> Result<(), Refusal> {
    match request.member("extensions")? {
        None => Ok(()),
        Some(extensions @ Json::Object(_)) => match (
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
fn take_claim(request: &mut Json) -> Option<Json> {
    let extensions = request.member_mut("extensions")?;
    let claim = extensions.remove("attp")?;
    if *extensions == Json::Object(Vec::new()) {
        request.remove("extensions");
    }
    Some(claim)
}

/// The REST binding, over the RFC 8785 form of the request without its signature.
fn proof(claim: &Json, call: &Call, signed: &[u8]) -> Result<Rest, Refusal> {
    let member = |name: &str| {
        let pointer = format!("/{name}").parse().map_err(Refusal::internal)?;
        claim
            .scalar(&pointer)?
            .ok_or_else(|| Refusal::identity(format!("extensions.attp needs `{name}`")))
    };
    let timestamp = member("timestamp")?.parse();
    Ok(Rest {
        agent_id: member("agentId")?,
        method: call.head.method.to_string(),
        path: target(&call.head).to_owned(),
        body_hash: hex::encode(sha256(signed)),
        nonce: member("nonce")?,
        timestamp: timestamp.map_err(|_| {
            Refusal::identity("extensions.attp.timestamp must be milliseconds since 1970")
        })?,
        signature: member("signature")?,
        certificates: certificates(&call.head.headers)?,
    })
}
