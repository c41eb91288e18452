//! What an OIDC issuer's claims say about an agent.

use serde_json::Value;

use super::claims::{Claims, media_type, one_or_many};
use super::{
    IdentityError, OidcIssuer, VerifiedIdentity, check_agent_id, check_name, quoted, refuse,
};
use crate::clock::Time;
use crate::crypto::jws::Jws;
use crate::text::printable;

/// Header types of access and ID tokens. Any other was signed for another purpose (RFC 8725
/// section 3.11).
const MEDIA_TYPES: [&str; 5] = [
    "jwt",
    "at+jwt",
    "jose",
    "id_token+jwt",
    "okta-internal-at+jwt",
];

/// Keycloak gives all its tokens one header, and tells them apart by a `typ` claim.
const OTHER_PURPOSES: [&str; 6] = [
    "Refresh",
    "Offline",
    "Logout",
    "Serialized-ID",
    "InitialAccessToken",
    "RegistrationAccessToken",
];

pub fn check_purpose(token: &Jws, claims: &Claims) -> Result<(), IdentityError> {
    let by_header = media_type(token).filter(|typ| !MEDIA_TYPES.contains(&typ.as_str()));
    let by_claim = claims.text("typ").filter(|typ| {
        OTHER_PURPOSES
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
    pub(super) fn source(&self) -> String {
        format!("oidc:{}", self.name)
    }

    /// The caller makes sure that the issuer stands behind `claims`. Claims that name a subject
    /// but no agent, as a person's may, come with the reason why they name none.
    pub(super) fn identity(
        &self,
        claims: &Claims,
        expires_at: Time,
    ) -> Result<(VerifiedIdentity, Option<IdentityError>), IdentityError> {
        self.check_required(claims)?;
        if self.agent_claim == "/sub" && claims.0.get("act").is_some_and(Value::is_object) {
            return refuse(
                "the token is already delegated (it has an act claim), so its holder is not its \
                 subject; send the subject's own token, with the actor's as actor_token",
            );
        }
        let subject = identifier(claims, "/sub").filter(|sub| check_agent_id(sub).is_ok());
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
        let first_of = |names: &[&str]| names.iter().find_map(|name| claims.text(name));
        let identity = VerifiedIdentity {
            subject: subject.unwrap_or_else(|| agent_id.clone()),
            principal,
            name: first_of(&["preferred_username", "name"]).map(|name| printable(name, 200)),
            roles: claims.0.pointer(&self.roles_claim).and_then(roles),
            stated_level: claims
                .0
                .pointer("/attp/trust_level")
                .map(|level| level.as_u64().unwrap_or(0)),
            stated_scopes: claims.0.pointer("/attp/scopes").map(|scopes| {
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
            ..VerifiedIdentity::new(self.source(), agent_id, expires_at)
        };
        Ok((identity, not_an_agent))
    }

    fn agent_id(&self, claims: &Claims) -> Result<String, IdentityError> {
        match identifier(claims, &self.agent_claim) {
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

    fn principal(&self, claims: &Claims) -> Result<Option<String>, IdentityError> {
        let Some(pointer) = &self.principal_claim else {
            return Ok(None);
        };
        match identifier(claims, pointer) {
            Some(id) => check_name("principal", &id)
                .map(|()| Some(id))
                .or_else(refuse),
            None => refuse(format!(
                "the token has no text at {pointer}, which is the issuer's principal_claim"
            )),
        }
    }

    /// The refusal leaves out the wanted value: anyone with a token of this issuer can read it.
    fn check_required(&self, claims: &Claims) -> Result<(), IdentityError> {
        for (pointer, wanted) in &self.require {
            let Some(found) = claims.0.pointer(pointer) else {
                return refuse(format!(
                    "the token has no claim at {pointer}, which the issuer's require setting demands"
                ));
            };
            if !one_or_many(found)
                .iter()
                .any(|item| one_or_many(wanted).contains(item))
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

/// Some issuers write ids as integers.
pub fn identifier(claims: &Claims, pointer: &str) -> Option<String> {
    match claims.0.pointer(pointer)? {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) if !number.is_f64() => Some(number.to_string()),
        _ => None,
    }
}

/// Issuers write roles as an array, as words in one string (`scope`), or as an object's keys.
pub fn roles(claim: &Value) -> Option<Vec<String>> {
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
