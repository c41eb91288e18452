//! The `may_act` claim (RFC 8693 section 4.4): whom a token's subject lets act for it.

use super::claims::Claims;

#[derive(Clone, Debug, Default)]
pub struct MayAct {
    subjects: Vec<String>,
    client_ids: Vec<String>,
    issuers: Vec<String>,
}

/// What a `may_act` claim can call a would-be actor.
pub struct ActorNames<'a> {
    pub subjects: Vec<&'a str>,
    pub client_id: Option<&'a str>,
    pub issuers: Vec<&'a str>,
}

impl MayAct {
    /// The claim must name someone, and the actor must match every member that it has.
    pub fn allows(&self, actor: &ActorNames<'_>) -> bool {
        let fits = |listed: &[String], names: &[&str]| {
            listed.is_empty() || listed.iter().any(|name| names.contains(&name.as_str()))
        };
        !(self.subjects.is_empty() && self.client_ids.is_empty())
            && fits(&self.subjects, &actor.subjects)
            && fits(&self.client_ids, actor.client_id.as_slice())
            && fits(&self.issuers, &actor.issuers)
    }

    pub(super) fn of(claims: &Claims) -> Self {
        Self {
            subjects: claims.texts("/may_act/sub"),
            client_ids: claims.texts("/may_act/client_id"),
            issuers: claims.texts("/may_act/iss"),
        }
    }
}
