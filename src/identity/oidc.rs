//! Maps an OIDC token's claims to an agent's identity, under the issuer's settings.

use serde_json::Value;

use super::claims::{JwtClaims, media_type, one_or_many};
use super::{
    IdentityError, OidcIssuer, VerifiedIdentity, check_agent_id, check_name, quoted, refuse,
};
use crate::clock::Time;
use crate::crypto::jws::Jws;
use crate::text::printable;

/// The header `typ` values of access and ID tokens. A token with any other was signed for another
/// purpose (RFC 8725 section 3.11).
const ACCEPTED_HEADER_TYPES: [&str; 5] = [
    "jwt",
    "at+jwt",
    "jose",
    "id_token+jwt",
    "okta-internal-at+jwt",
];

/// Values of the `typ` claim to refuse. Keycloak uses one header `typ` for all its tokens, and
/// distinguishes them by this claim.
const REFUSED_CLAIM_TYPES: [&str; 6] = [
    "Refresh",
    "Offline",
    "Logout",
    "Serialized-ID",
    "InitialAccessToken",
    "RegistrationAccessToken",
];

/// Refuses anything but an access token or an ID token.
pub fn check_token_type(token: &Jws, claims: &JwtClaims) -> Result<(), IdentityError> {
    let by_header = media_type(token).filter(|typ| !ACCEPTED_HEADER_TYPES.contains(&typ.as_str()));
    let by_claim = claims.string("typ").filter(|typ| {
        REFUSED_CLAIM_TYPES
            .iter()
            .any(|other| other.eq_ignore_ascii_case(typ))
    });
    let by_events = claims.0.get("events").map(|_| "security event");
    match by_header.as_deref().or(by_claim).or(by_events) {
        Some(kind) => refuse(format!(
            "the token is of type {}; send an access token or an ID token",
            quoted(kind)
        )),
        None => Ok(()),
    }
}

impl OidcIssuer {
    /// The source id of the issuer that is configured under `name`.
    pub fn source_id_for(name: &str) -> String {
        format!("oidc:{name}")
    }

    pub(super) fn source_id(&self) -> String {
        Self::source_id_for(&self.name)
    }

    /// The caller is responsible for checking that `claims` come from the issuer. If they identify
    /// a subject but no agent, as a person's may, the second value says why.
    pub(super) fn identity_from_claims(
        &self,
        claims: &JwtClaims,
        expires_at: Time,
    ) -> Result<(VerifiedIdentity, Option<IdentityError>), IdentityError> {
        self.check_required_claims(claims)?;
        if self.agent_claim == "/sub" && claims.0.get("act").is_some_and(Value::is_object) {
            return refuse(
                "the token is already delegated (it has an act claim), so its holder is not its \
                 subject; send the subject's own token, with the actor's as actor_token",
            );
        }
        let subject = id_at(claims, "/sub").filter(|sub| check_agent_id(sub).is_ok());
        let agent = self
            .agent_id(claims)
            .and_then(|id| Ok((id, self.principal(claims)?)));
        let (agent_id, principal, not_an_agent) = match (agent, &subject) {
            (Ok((id, principal)), _) => (id, principal, None),
            (Err(why), Some(subject)) => {
                let principal = self.principal(claims).ok().flatten();
                (subject.clone(), principal, Some(why))
            }
            (Err(why), None) => return Err(why),
        };
        let first_of = |names: &[&str]| names.iter().find_map(|name| claims.string(name));
        let identity = VerifiedIdentity {
            subject: subject.unwrap_or_else(|| agent_id.clone()),
            principal,
            name: first_of(&["preferred_username", "name"]).map(|name| printable(name, 200)),
            roles: claims.0.pointer(&self.roles_claim).and_then(parse_roles),
            claimed_level: claims
                .0
                .pointer("/attp/trust_level")
                .map(|level| level.as_u64().unwrap_or(0)),
            claimed_scopes: claims.0.pointer("/attp/scopes").map(|scopes| {
                let listed = scopes
                    .as_str()
                    .unwrap_or_default()
                    .split(',')
                    .map(str::trim);
                listed
                    .filter(|scope| !scope.is_empty())
                    .map(str::to_owned)
                    .collect()
            }),
            client_id: first_of(&["azp", "client_id"])
                .filter(|id| check_name("client id", id).is_ok())
                .map(str::to_owned),
            issuer: Some(self.issuer.clone()),
            ..VerifiedIdentity::new(self.source_id(), agent_id, expires_at)
        };
        Ok((identity, not_an_agent))
    }

    fn agent_id(&self, claims: &JwtClaims) -> Result<String, IdentityError> {
        match id_at(claims, &self.agent_claim) {
            Some(id) => check_agent_id(&id).map(|()| id).or_else(refuse),
            None if self.agent_claim == "/sub" => refuse(
                "the token has no sub claim; in Keycloak, add the client scope 'basic' to the client",
            ),
            None => refuse(format!(
                "the token has no text at {}, which is the issuer's agent_claim",
                self.agent_claim
            )),
        }
    }

    fn principal(&self, claims: &JwtClaims) -> Result<Option<String>, IdentityError> {
        let Some(pointer) = &self.principal_claim else {
            return Ok(None);
        };
        match id_at(claims, pointer) {
            Some(id) => check_name("principal", &id)
                .map(|()| Some(id))
                .or_else(refuse),
            None => refuse(format!(
                "the token has no text at {pointer}, which is the issuer's principal_claim"
            )),
        }
    }

    /// Enforces the `require` setting. The error omits the expected value, because anyone with a
    /// token from this issuer can see the error.
    fn check_required_claims(&self, claims: &JwtClaims) -> Result<(), IdentityError> {
        for (pointer, expected) in &self.require {
            let Some(found) = claims.0.pointer(pointer) else {
                return refuse(format!(
                    "the token has no claim at {pointer}, which the issuer's require setting demands"
                ));
            };
            if !one_or_many(found)
                .iter()
                .any(|item| one_or_many(expected).contains(item))
            {
                let shown = found
                    .as_str()
                    .map_or_else(|| found.to_string(), str::to_owned);
                return refuse(format!(
                    "the token's claim at {pointer} is {}, which the issuer's require setting does not allow",
                    quoted(&shown)
                ));
            }
        }
        Ok(())
    }
}

/// The id at a JSON Pointer. Some issuers write ids as integers.
pub fn id_at(claims: &JwtClaims, pointer: &str) -> Option<String> {
    match claims.0.pointer(pointer)? {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) if !number.is_f64() => Some(number.to_string()),
        _ => None,
    }
}

/// Issuers write roles as an array, as a space-separated string (like `scope`), or as an object's
/// keys.
pub fn parse_roles(claim: &Value) -> Option<Vec<String>> {
    Some(match claim {
        Value::Array(items) => items
            .iter()
            .filter_map(Value::as_str)
            .map(str::to_owned)
            .collect(),
        Value::String(words) => words.split_whitespace().map(str::to_owned).collect(),
        Value::Object(members) => members.keys().cloned().collect(),
        _ => return None,
    })
}
