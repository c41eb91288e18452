//! Parses SPIFFE IDs, and checks the rules that a JWT-SVID adds to a JWT.

use spiffe::SpiffeId;

use super::claims::media_type;
use super::{IdentityError, TrustDomain, check_name, quoted, refuse};

use crate::crypto::Algorithm;
use crate::crypto::jws::Jws;

const SCHEME: &str = "spiffe://";

pub fn has_scheme(id: &str) -> bool {
    id.get(..SCHEME.len())
        .is_some_and(|start| start.eq_ignore_ascii_case(SCHEME))
}

/// Parses a workload's SPIFFE ID. Only the canonical form is accepted. Otherwise one workload could
/// enrol as two agents, each with its own limits and kill switch.
pub fn parse_id(text: &str) -> Result<SpiffeId, IdentityError> {
    check_name("SPIFFE ID", text).or_else(refuse)?;
    let fault = match SpiffeId::new(text) {
        Err(error) => error.to_string(),
        Ok(id) if id.to_string() != text => "scheme and trust domain must be lower case".into(),
        Ok(id) if id.path().is_empty() => "it has no path, so it names a whole trust domain".into(),
        Ok(id) => return Ok(id),
    };
    refuse(format!(
        "{} is not a workload's SPIFFE ID: {fault}",
        quoted(text)
    ))
}

/// Checks `alg` and `typ` (JWT-SVID sections 2.1 and 2.3).
pub fn check_header(token: &Jws) -> Result<(), IdentityError> {
    if token.algorithm == Algorithm::EdDsa {
        return refuse("a JWT-SVID may not use EdDSA; sign it with an RS, PS or ES algorithm");
    }
    match media_type(token).as_deref() {
        None | Some("jwt" | "jose") => Ok(()),
        Some(other) => refuse(format!(
            "the token is of type {}; a JWT-SVID has type JWT, JOSE or none",
            quoted(other)
        )),
    }
}

impl TrustDomain {
    pub(super) fn source_id(&self) -> String {
        format!("spiffe:{}", self.name)
    }

    pub(super) fn parsed_name(&self) -> Result<spiffe::TrustDomain, String> {
        match spiffe::TrustDomain::new(&self.name) {
            Ok(parsed) if parsed.as_str() == self.name => Ok(parsed),
            Ok(parsed) => Err(format!(
                "write the trust domain as {}",
                quoted(parsed.as_str())
            )),
            Err(error) => Err(format!("not a trust domain: {error}")),
        }
    }
}
