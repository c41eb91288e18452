//! The `may_act` claim (RFC 8693 section 4.4): who may act on behalf of a token's subject.

use super::claims::JwtClaims;

#[derive(Clone, Debug, Default)]
pub struct MayAct {
    subjects: Vec<String>,
    client_ids: Vec<String>,
    issuers: Vec<String>,
}

/// The identifiers of a prospective actor, to be matched against a `may_act` claim.
pub struct ActorNames<'a> {
    pub subjects: Vec<&'a str>,
    pub client_id: Option<&'a str>,
    pub issuers: Vec<&'a str>,
}

impl MayAct {
    /// True if the claim has a `sub` or a `client_id`, and the actor matches each of the claim's
    /// members.
    pub fn allows(&self, actor: &ActorNames<'_>) -> bool {
        let matches_member = |listed: &[String], names: &[&str]| {
            listed.is_empty() || listed.iter().any(|name| names.contains(&name.as_str()))
        };
        !(self.subjects.is_empty() && self.client_ids.is_empty())
            && matches_member(&self.subjects, &actor.subjects)
            && matches_member(&self.client_ids, actor.client_id.as_slice())
            && matches_member(&self.issuers, &actor.issuers)
    }

    pub(super) fn from_claims(claims: &JwtClaims) -> Self {
        Self {
            subjects: claims.strings_at("/may_act/sub"),
            client_ids: claims.strings_at("/may_act/client_id"),
            issuers: claims.strings_at("/may_act/iss"),
        }
    }
}
