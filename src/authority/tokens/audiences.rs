//! Which audiences a new token may have.
//!
//! A client sees every token that names one of its audiences. If it could exchange such a token for
//! another client's audience, it could spend the agent's money there. So a token that names any
//! client's audience yields only the audiences that it names.

use super::exchange::without_repeats;
use super::grants::{GrantCredential, VerifiedGrant};
use super::{GrantVerifier, TokenService};
use crate::authority::callers::Client;
use crate::error::{Error, ErrorKind};
use crate::text::printable;

impl TokenService {
    /// `asked` holds the `audience` and `resource` parameters, and is empty for the default.
    pub(super) fn choose_audiences(
        &self,
        asked: Vec<String>,
        claimants: &VerifiedGrant,
    ) -> Result<Vec<String>, Error> {
        if let Some(unknown) = asked.iter().find(|it| !self.callers.is_client_audience(it)) {
            return Err(invalid_target(format!(
                "no client has the audience '{}'; add it to `audiences` of a [[clients]] entry",
                printable(unknown, 200)
            )));
        }
        let permitted = self.grants.permitted_audiences(claimants.credentials())?;
        let audiences = match permitted {
            None if asked.is_empty() => vec![self.only_audience()?],
            None => asked,
            Some(permitted) if asked.is_empty() => permitted,
            Some(permitted) => match asked.iter().find(|it| !permitted.contains(it)) {
                None => asked,
                Some(other) => {
                    return Err(invalid_target(format!(
                        "a token that names a client's audience can be exchanged only for audiences \
                         that it has ('{}'), and '{other}' is not one; start from a token that is \
                         for this authority alone",
                        permitted.join("', '")
                    )));
                }
            },
        };
        Ok(without_repeats(audiences))
    }

    fn only_audience(&self) -> Result<String, Error> {
        let mut known = self.callers.client_audiences();
        match known.next() {
            Some(only) if known.all(|other| other == only) => Ok(only.clone()),
            Some(_) => Err(invalid_target(
                "several audiences are configured; name one with `audience` or `resource`",
            )),
            None => Err(invalid_target(
                "no audience is configured; add a [[clients]] entry with `audiences`",
            )),
        }
    }

    /// The client that is to see only pseudonyms in a token for these audiences, if there is one.
    pub(super) fn pseudonymous_audience(
        &self,
        audiences: &[String],
    ) -> Result<Option<&Client>, Error> {
        let mut clients = self.callers.clients();
        match clients.find(|client| client.pseudonymous && client.owns_any(audiences)) {
            Some(client)
                if !audiences
                    .iter()
                    .all(|audience| client.audiences.contains(audience)) =>
            {
                Err(Error::new(
                    ErrorKind::InvalidTarget,
                    format!(
                        "the client {} sees pseudonyms, so its token can have no other client's audience",
                        client.id
                    ),
                ))
            }
            found => Ok(found.map(|client| &**client)),
        }
    }
}

impl GrantVerifier {
    /// The audiences that all the credentials permit, or `None` if none of them sets a bound.
    pub(super) fn permitted_audiences<'a>(
        &self,
        credentials: impl IntoIterator<Item = &'a GrantCredential>,
    ) -> Result<Option<Vec<String>>, Error> {
        let bounds = credentials
            .into_iter()
            .filter_map(|it| self.audience_bound_of(it));
        let common = bounds.reduce(|mut common, bound| {
            common.retain(|audience| bound.contains(audience));
            common
        });
        match common {
            Some(common) if common.is_empty() => Err(invalid_target(
                "the tokens in this request have no client's audience in common",
            )),
            common => Ok(common),
        }
    }

    /// The clients' audiences that a credential names. Our own tokens are always bound by theirs.
    fn audience_bound_of(&self, credential: &GrantCredential) -> Option<Vec<String>> {
        let of_clients = |named: &[String]| -> Vec<String> {
            let known = named
                .iter()
                .filter(|it| self.callers.is_client_audience(it));
            known.cloned().collect()
        };
        match credential {
            GrantCredential::Token(token) => Some(of_clients(&token.aud.0)),
            GrantCredential::Identity(identity) => {
                Some(of_clients(&identity.audiences)).filter(|named| !named.is_empty())
            }
            GrantCredential::Asserted(_) => None,
        }
    }
}

fn invalid_target(hint: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidTarget, hint)
}
