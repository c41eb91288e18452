//! Token exchange (RFC 8693): another issuer's word on who an agent is, for ours on what it may do.

use std::sync::Arc;

use serde::Serialize;

use super::live::Live;
use super::token::{AccessToken, AttpClaim, Audiences};
use super::{Authority, Client, Error, Kind, check_scopes};
use crate::clock::Time;
use crate::crypto;
use crate::text::printable;
use crate::trust::{Level, scope};

pub struct Exchange {
    pub subject_token: String,
    pub client: Option<Arc<Client>>,
    /// Empty to take the only one there is.
    pub audiences: Vec<String>,
    /// `None` for all that the agent may have.
    pub scopes: Option<Vec<String>>,
}

pub struct Issued {
    pub access_token: String,
    pub expires_in_seconds: i64,
    pub scope: String,
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "token", rename_all = "camelCase")]
struct IssuanceEntry<'a> {
    jti: &'a str,
    client_id: &'a str,
    audiences: &'a [String],
    scope: &'a str,
    trust_level: Level,
    expires_at: Time,
}

impl Authority {
    pub async fn exchange(self: &Arc<Self>, request: Exchange) -> Result<Issued, Error> {
        let identity = self.verifier.verify(&request.subject_token).await?;
        let audiences = self.audiences(request.audiences)?;
        let scopes = narrow(&self.source(&identity.source)?.scopes, request.scopes)?;
        // The verifier's leeway forgives the issuer's clock, but our token may not outlive this.
        if identity.expires_at.seconds() <= self.clock.now().seconds() {
            return Err(Error::identity(format!(
                "the subject token expired at {}; get a new one",
                identity.expires_at
            )));
        }
        let client_id = request.client.map(|client| client.id.clone());
        let client_id = client_id.or_else(|| identity.client_id.clone());
        let client_id = client_id.unwrap_or_else(|| identity.agent_id.clone());
        let jti = crypto::base64url(crypto::random::<16>());

        let home = self.home_of(&identity).await?;
        let (authority, keys) = (
            self.clone(),
            Live::keys(&home.principal, &identity.agent_id),
        );
        let decided = self.ledger.transact(&home.principal, keys, move |txn| {
            let admitted = authority.admit(txn, &identity)?;
            let (iat, policy) = (txn.now().seconds(), &authority.settings.policy);
            let exp = iat + i64::from(policy.token_lifetime_seconds);
            let token = AccessToken {
                iss: authority.settings.issuer.clone(),
                sub: identity.agent_id.clone(),
                aud: Audiences(audiences.clone()),
                exp: exp.min(identity.expires_at.seconds()),
                iat,
                jti: jti.clone(),
                client_id: client_id.clone(),
                scope: scopes.join(" "),
                attp: AttpClaim::new(admitted.level, admitted.limit_level, &scopes, policy),
                attp_stops: admitted.live.stop_counts(),
            };
            txn.audit(Some(&token.sub), &IssuanceEntry::of(&token))?;
            Ok(token)
        });
        // Signed after the commit and outside the queue, so that one principal uses every core.
        let token = decided.await?;
        Ok(Issued {
            access_token: self.sign_token(&token)?,
            expires_in_seconds: (token.exp - token.iat).max(0),
            scope: token.scope,
        })
    }

    fn audiences(&self, asked: Vec<String>) -> Result<Vec<String>, Error> {
        let known = || {
            self.settings
                .callers
                .clients()
                .flat_map(|client| &client.audiences)
        };
        let refuse = |hint: String| Err(Error::new(Kind::InvalidTarget, hint));
        if let Some(unknown) = asked
            .iter()
            .find(|asked| !known().any(|known| known == *asked))
        {
            return refuse(format!(
                "no client has the audience '{}'; add it to `audiences` of a [[clients]] entry",
                printable(unknown, 200)
            ));
        }
        if !asked.is_empty() {
            return Ok(without_repeats(asked));
        }
        match known().next() {
            Some(only) if known().all(|other| other == only) => Ok(vec![only.clone()]),
            Some(_) => refuse(
                "several audiences are configured; name one with `audience` or `resource`".into(),
            ),
            None => {
                refuse("no audience is configured; add a [[clients]] entry with `audiences`".into())
            }
        }
    }
}

impl<'a> IssuanceEntry<'a> {
    fn of(token: &'a AccessToken) -> Self {
        Self {
            jti: &token.jti,
            client_id: &token.client_id,
            audiences: &token.aud.0,
            scope: &token.scope,
            trust_level: token.attp.trust_level,
            expires_at: token.expires_at(),
        }
    }
}

fn narrow(allowed: &[String], asked: Option<Vec<String>>) -> Result<Vec<String>, Error> {
    let Some(asked) = asked else {
        return Ok(allowed.to_vec());
    };
    check_scopes(&asked).map_err(|hint| Error::new(Kind::InvalidScope, hint))?;
    match asked.iter().find(|wanted| !scope::covers(allowed, wanted)) {
        None => Ok(without_repeats(asked)),
        Some(wanted) => Err(Error::new(
            Kind::InvalidScope,
            format!(
                "this agent may not have the scope '{}'; it may have: {}",
                printable(wanted, 200),
                if allowed.is_empty() {
                    "none".into()
                } else {
                    allowed.join(" ")
                }
            ),
        )),
    }
}

fn without_repeats(mut items: Vec<String>) -> Vec<String> {
    let mut seen = std::collections::HashSet::new();
    items.retain(|item| seen.insert(item.clone()));
    items
}
