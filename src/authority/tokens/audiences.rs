//! Chooses the audiences of a new token.
//!
//! A client receives every token that names one of its audiences. If it could exchange such a token
//! for another client's audience, it could spend the agent's money there. So a token that names any
//! client's audience can be exchanged only for audiences that it already names.

use super::exchange::deduplicate;
use super::grants::{GrantCredential, VerifiedGrant};
use super::{GrantVerifier, TokenService};
use crate::authority::callers::Client;
use crate::error::{Error, ErrorKind};
use crate::text::printable;

impl TokenService {
    /// `requested` holds the `audience` and `resource` parameters. If it is empty, a default
    /// applies.
    pub(super) fn choose_audiences(
        &self,
        requested: Vec<String>,
        grant: &VerifiedGrant,
    ) -> Result<Vec<String>, Error> {
        if let Some(unknown) = requested
            .iter()
            .find(|it| !self.callers.is_client_audience(it))
        {
            return Err(invalid_target(format!(
                "no client has the audience '{}'; add it to `audiences` of a [[clients]] entry",
                printable(unknown, 200)
            )));
        }
        let permitted = self.grants.permitted_audiences(grant.credentials())?;
        let audiences = match permitted {
            None if requested.is_empty() => vec![self.default_audience()?],
            None => requested,
            Some(permitted) if requested.is_empty() => permitted,
            Some(permitted) => match requested.iter().find(|it| !permitted.contains(it)) {
                None => requested,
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
        Ok(deduplicate(audiences))
    }

    /// The default audience, which exists only if exactly one audience is configured.
    fn default_audience(&self) -> Result<String, Error> {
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

    /// The pseudonymous client that has one of these audiences, if any. Fails if they also include
    /// another client's audience.
    pub(super) fn pseudonymous_client_for(
        &self,
        audiences: &[String],
    ) -> Result<Option<&Client>, Error> {
        let mut clients = self.callers.clients();
        match clients.find(|client| client.pseudonymous && client.has_any_audience(audiences)) {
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
    /// The audiences that all the credentials permit, or `None` if no credential restricts them.
    pub(super) fn permitted_audiences<'a>(
        &self,
        credentials: impl IntoIterator<Item = &'a GrantCredential>,
    ) -> Result<Option<Vec<String>>, Error> {
        let restrictions = credentials
            .into_iter()
            .filter_map(|it| self.audience_restriction(it));
        let common = restrictions.reduce(|mut common, restriction| {
            common.retain(|audience| restriction.contains(audience));
            common
        });
        match common {
            Some(common) if common.is_empty() => Err(invalid_target(
                "the tokens in this request have no client's audience in common",
            )),
            common => Ok(common),
        }
    }

    /// The client audiences that a credential is restricted to, or `None` if it is unrestricted.
    /// Our own tokens are always restricted.
    fn audience_restriction(&self, credential: &GrantCredential) -> Option<Vec<String>> {
        let client_audiences_in = |named: &[String]| -> Vec<String> {
            let known = named
                .iter()
                .filter(|it| self.callers.is_client_audience(it));
            known.cloned().collect()
        };
        match credential {
            GrantCredential::OwnToken(token) => Some(client_audiences_in(&token.aud.0)),
            GrantCredential::Identity(identity) => {
                Some(client_audiences_in(&identity.audiences)).filter(|named| !named.is_empty())
            }
            GrantCredential::Assertion(_) => None,
        }
    }
}

fn invalid_target(hint: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidTarget, hint)
}
