//! HTTP message signatures (RFC 9421): checks the covered components and builds the signature base.

use aws_lc_rs::digest;
use http::HeaderMap;
use http::request::Parts;
use sfv::{Dictionary, FieldType, Item, ListEntry};

use super::Refusal;
use super::credential::{certificates, original_uri, request_target};
use crate::crypto::base64url;
use crate::proof::{HttpSignature, SIGNATURE_PARAMS};
use crate::text::printable;

pub const INPUT: &str = "signature-input";
const CONTENT_DIGEST: &str = "content-digest";

/// Extracts the signature as a proof. If there are several, uses the one with `tag="attp"`, or else
/// the first.
pub fn read(public_url: &str, request: &Parts, body: &[u8]) -> Result<HttpSignature, Refusal> {
    let (inputs, signatures) = (
        dictionary(&request.headers, INPUT)?,
        dictionary(&request.headers, "signature")?,
    );
    let tagged = |entry: &ListEntry| {
        matches!(entry, ListEntry::InnerList(list)
            if list.params.get("tag").and_then(|tag| tag.as_string()).is_some_and(|tag| tag.as_str() == "attp"))
    };
    let chosen = inputs
        .iter()
        .find(|(_, entry)| tagged(entry))
        .or(inputs.first());
    let Some((label, input @ ListEntry::InnerList(covered))) = chosen else {
        return Err(Refusal::identity(
            "Signature-Input holds no list of components",
        ));
    };
    let signature = signatures.get(label).and_then(bytes_of);
    let signature = signature.ok_or_else(|| {
        Refusal::identity(format!(
            "Signature holds nothing labelled {}",
            label.as_str()
        ))
    })?;

    let names = covered
        .items
        .iter()
        .map(component_name)
        .collect::<Result<Vec<_>, _>>()?;
    check_coverage(&names, request, body)?;
    let mut base = String::new();
    for name in names {
        base += &format!(
            "\"{name}\": {}\n",
            component_value(name, public_url, request)?
        );
    }
    base += SIGNATURE_PARAMS;
    base += &vec![input.clone()].serialize().unwrap_or_default();
    let proof = HttpSignature {
        base,
        signature: base64url(signature),
        certificates: certificates(&request.headers)?,
    };
    proof.parameters().map_err(Refusal::identity)?;
    Ok(proof)
}

/// Requires the signature to cover the method, the URL and any body. Otherwise it would be valid
/// for other requests too.
fn check_coverage(names: &[&str], request: &Parts, body: &[u8]) -> Result<(), Refusal> {
    let covers = |name| names.contains(&name);
    let path = covers("@request-target")
        || (covers("@path") && (covers("@query") || original_uri(request).query().is_none()));
    if !(covers("@method") && (covers("@target-uri") || (covers("@authority") && path))) {
        return Err(Refusal::identity(
            "the signature must cover @method, and @target-uri or else @authority, @path and any @query",
        ));
    }
    if !covers(CONTENT_DIGEST) {
        return match body {
            [] => Ok(()),
            _ => Err(Refusal::identity(
                "the signature of a request with a body must cover content-digest",
            )),
        };
    }
    let given = dictionary(&request.headers, CONTENT_DIGEST)?;
    let known = [("sha-256", &digest::SHA256), ("sha-512", &digest::SHA512)].into_iter();
    let matches: Vec<_> = known
        .filter_map(|(name, algorithm)| {
            Some(bytes_of(given.get(name)?) == Some(digest::digest(algorithm, body).as_ref()))
        })
        .collect();
    if matches.is_empty() || matches.contains(&false) {
        return Err(Refusal::identity(
            "Content-Digest is not the sha-256 or sha-512 of the body",
        ));
    }
    Ok(())
}

fn component_name(item: &Item) -> Result<&str, Refusal> {
    let name = item
        .bare_item
        .as_string()
        .filter(|_| item.params.is_empty());
    name.map(|name| name.as_str())
        .ok_or_else(|| Refusal::identity("a covered component must be a name with no parameters"))
}

/// The value of a covered component. The scheme and authority come from the guard's settings, never
/// from `Host`, so that a signature made for another service is not valid here.
fn component_value(name: &str, public_url: &str, request: &Parts) -> Result<String, Refusal> {
    let (scheme, rest) = public_url.split_once("://").unwrap_or_default();
    let (authority, prefix) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let uri = original_uri(request);
    Ok(match name {
        "@method" => request.method.to_string(),
        "@target-uri" => format!("{public_url}{}", request_target(request)),
        "@scheme" => scheme.to_owned(),
        "@authority" => authority.to_owned(),
        "@request-target" => format!("{prefix}{}", request_target(request)),
        "@path" => format!("{prefix}{}", uri.path()),
        "@query" => format!("?{}", uri.query().unwrap_or_default()),
        _ => field_value(&request.headers, name).ok_or_else(|| {
            Refusal::identity(format!(
                "the signature covers {}, which the request does not have",
                printable(name, 100)
            ))
        })?,
    })
}

fn field_value(headers: &HeaderMap, name: &str) -> Option<String> {
    let lines = headers
        .get_all(name)
        .iter()
        .map(|line| line.to_str().ok().map(str::trim));
    Some(
        lines
            .collect::<Option<Vec<_>>>()
            .filter(|lines| !lines.is_empty())?
            .join(", "),
    )
}

fn dictionary(headers: &HeaderMap, name: &str) -> Result<Dictionary, Refusal> {
    let parsed = field_value(headers, name).and_then(|text| sfv::Parser::new(&text).parse().ok());
    parsed.ok_or_else(|| {
        Refusal::identity(format!(
            "the header {name} is missing, or is not a structured dictionary"
        ))
    })
}

fn bytes_of(entry: &ListEntry) -> Option<&[u8]> {
    match entry {
        ListEntry::Item(item) => item.bare_item.as_byte_sequence(),
        ListEntry::InnerList(_) => None,
    }
}
