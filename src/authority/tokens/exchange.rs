//! Issues access tokens, for RFC 8693 token exchange and for the client credentials grant.

use std::sync::Arc;

use serde::Serialize;

use super::TokenService;
use super::grants::{GrantCredential, TokenRequest, VerifiedGrant};
use crate::audit::AuditEntryType;
use crate::authority::access_tokens::{AccessToken, ActorClaim, AudienceClaim, SubjectId};
use crate::authority::privileges::EffectivePrivileges;
use crate::authority::sources::check_scopes;
use crate::clock::Time;
use crate::crypto;
use crate::crypto::jws::MAX_TOKEN_BYTES;
use crate::error::{Error, ErrorKind};
use crate::identity::KeyBinding;
use crate::ids::PrincipalId;
use crate::model::agent_state::{AgentState, StopCounts};
use crate::model::sybil_signals::OriginHash;
use crate::scope;
use crate::text::printable;
use crate::trust::Level;
use crate::txn::Txn;

/// Limits a token's ancestors, because each is checked for revocation whenever the token is used.
/// The deepest delegation chain needs 10.
const MAX_ANCESTORS: usize = 16;

pub struct IssuedToken {
    pub access_token: String,
    pub token_type: &'static str,
    pub expires_in_seconds: i64,
    pub scope: String,
}

/// The parts of a token that are decided before the transaction starts.
struct TokenDraft {
    grant: VerifiedGrant,
    jti: String,
    audiences: Vec<String>,
    scopes: Vec<String>,
    cnf: KeyBinding,
    ancestors: Vec<String>,
    origin: Option<OriginHash>,
}

/// The body of the audit entry for an issued token.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct IssuanceEntry<'a> {
    jti: &'a str,
    client_id: &'a str,
    audiences: &'a [String],
    scope: &'a str,
    trust_level: Level,
    expires_at: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    on_behalf_of: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sub_id: Option<&'a SubjectId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    act: Option<&'a ActorClaim>,
    #[serde(skip_serializing_if = "KeyBinding::is_empty")]
    cnf: &'a KeyBinding,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    exchanged_from: &'a [String],
}

impl TokenService {
    /// Verifies the grant, commits the issuance with its audit entry, and signs the token.
    pub async fn issue_token(
        self: &Arc<Self>,
        request: TokenRequest<'_>,
    ) -> Result<IssuedToken, Error> {
        let grant = self.grants.verify_grant(&request).await?;
        let (cnf, proof) = self.verify_key_binding(&request, &grant)?;
        let draft = TokenDraft {
            jti: crypto::base64url(crypto::random::<16>()),
            audiences: self.choose_audiences(request.audiences, &grant)?,
            scopes: select_scopes(self.allowed_scopes(&grant)?, request.scopes)?,
            ancestors: ancestor_ids(&grant)?,
            origin: match request.address {
                Some(address) => Some(self.origins.hash(address).await?),
                None => None,
            },
            cnf,
            grant,
        };
        let pseudonymous_client = self.pseudonymous_client_for(&draft.audiences)?;
        let (principal, keys) = self.principal_and_keys(&draft.grant).await?;
        if let Some(proof) = proof {
            Box::pin(self.consume_dpop_proof(&proof)).await?;
        }
        let service = self.clone();
        let committed = self.transactions.transact(&principal, keys, move |txn| {
            service.build_token(txn, &draft)
        });
        // Sign after the commit, outside the principal's queue, so that one principal's tokens can
        // be signed on all cores.
        let token = committed.await?;
        let access_token = match pseudonymous_client {
            Some(client) => self
                .access_tokens
                .sign(&self.access_tokens.pseudonymize(client, &token)?)?,
            None => self.access_tokens.sign(&token)?,
        };
        if access_token.len() > MAX_TOKEN_BYTES {
            return Err(Error::invalid(
                "the token would be larger than the limit of 32 KiB; ask for fewer scopes",
            ));
        }
        Ok(IssuedToken {
            access_token,
            token_type: token.cnf.token_type(),
            expires_in_seconds: (token.exp - token.iat).max(0),
            scope: token.scope,
        })
    }

    /// Returns the principal that all the grant's agents must share, and the store keys that
    /// `build_token` reads.
    async fn principal_and_keys(
        &self,
        grant: &VerifiedGrant,
    ) -> Result<(PrincipalId, Vec<String>), Error> {
        let (mut principal, mut keys) = (None, Vec::new());
        for credential in grant.agents() {
            let owner = match credential {
                GrantCredential::Identity(identity) => {
                    self.enrolment.find_or_claim_owner(identity).await?
                }
                GrantCredential::OwnToken(token) => {
                    self.directory.find_enrolled(&token.agent_id()).await?
                }
                GrantCredential::Assertion(assertion) => {
                    self.directory.find_enrolled(&assertion.agent_id).await?
                }
            };
            if *principal.get_or_insert_with(|| owner.principal.clone()) != owner.principal {
                return Err(Error::invalid(
                    "the subject is an agent of another principal; agents delegate only within one",
                ));
            }
            keys.extend(match credential {
                GrantCredential::Identity(identity) => {
                    AgentState::keys(&owner.principal, &identity.agent_id)
                }
                GrantCredential::OwnToken(token) => token.store_keys(&owner.principal),
                GrantCredential::Assertion(assertion) => assertion.store_keys(),
            });
        }
        Ok((principal.unwrap_or_default(), keys))
    }

    fn build_token(&self, txn: &mut Txn<'_>, draft: &TokenDraft) -> Result<AccessToken, Error> {
        let (grant, policy) = (&draft.grant, &self.policy);
        let (mut privileges, mut agents) = (
            EffectivePrivileges::at_most(Level::L4, draft.scopes.clone()),
            Vec::new(),
        );
        for credential in grant.agents() {
            self.authorize_credential(txn, credential, &mut privileges, &mut agents)?;
        }
        let mut agents = agents.into_iter();
        let (holder, attp_stops) = agents
            .next()
            .ok_or_else(|| Error::internal("no agent was admitted"))?;
        let (sub, act) = match (&grant.delegator, &grant.holder) {
            (Some(delegator), _) => (delegator.sub().to_owned(), Some(delegator.act(&holder))),
            (None, GrantCredential::OwnToken(token)) => (token.sub.clone(), token.act.clone()),
            (None, GrantCredential::Identity(_) | GrantCredential::Assertion(_)) => (holder, None),
        };
        let iat = txn.now().seconds();
        let expiries = grant
            .credentials()
            .map(|credential| credential.expires_at().seconds());
        let token = AccessToken {
            iss: self.issuer.to_string(),
            sub,
            sub_id: match &grant.delegator {
                Some(delegator) => delegator.sub_id(),
                None => grant
                    .holder
                    .own_token()
                    .and_then(|token| token.sub_id.clone()),
            },
            aud: AudienceClaim(draft.audiences.clone()),
            exp: expiries.fold(iat + i64::from(policy.token_lifetime_seconds), i64::min),
            iat,
            jti: draft.jti.clone(),
            client_id: grant.client_id.clone(),
            scope: privileges.scopes.join(" "),
            cnf: draft.cnf.clone(),
            act,
            attp: privileges.to_claim(policy),
            attp_stops,
            attp_delegators: agents.collect(),
            attp_from: draft.ancestors.clone(),
            attp_pseudonymous: false,
        };
        if let Some(origin) = draft.origin {
            origin.record_for_agent(txn, &token.agent_id())?;
        }
        txn.audit(
            Some(&token.agent_id()),
            &AuditEntryType::Token.with(IssuanceEntry::from_token(&token)),
        )?;
        Ok(token)
    }

    /// Checks that the credential's agent may get a token, and lowers `privileges` to what it
    /// currently has. Appends that agent to `agents`, followed by any delegators in its token.
    fn authorize_credential(
        &self,
        txn: &mut Txn<'_>,
        credential: &GrantCredential,
        privileges: &mut EffectivePrivileges,
        agents: &mut Vec<(String, StopCounts)>,
    ) -> Result<(), Error> {
        let authorized = match credential {
            GrantCredential::Assertion(assertion) => {
                let authorized = self.authorize_assertion(txn, assertion)?;
                agents.push((
                    assertion.agent_id.to_string(),
                    authorized.state.stop_counts(),
                ));
                authorized
            }
            GrantCredential::Identity(identity) => {
                let authorized = self.enrolment.authorize_token(txn, identity)?;
                agents.push((
                    identity.agent_id.to_string(),
                    authorized.state.stop_counts(),
                ));
                authorized
            }
            GrantCredential::OwnToken(token) => {
                let states = token.load_agents(txn)?;
                for state in &states {
                    self.privileges
                        .restrict_to_agent(privileges, &state.agent, txn.now())?;
                }
                agents.extend(token.agents().map(|(id, counts)| (id.to_string(), counts)));
                let holder = states
                    .into_iter()
                    .next()
                    .ok_or_else(|| Error::internal("a token has no agent"))?;
                self.enrolment.count_token(
                    txn,
                    &token.agent_id(),
                    holder,
                    token.attp.trust_level,
                )?
            }
        };
        privileges.lower_to(authorized.level, authorized.limit_level);
        Ok(())
    }

    /// The scopes that every agent in the grant may have.
    fn allowed_scopes(&self, grant: &VerifiedGrant) -> Result<Vec<String>, Error> {
        let scopes_of = |credential: &GrantCredential| match credential {
            GrantCredential::Identity(identity) => self
                .sources
                .get(&identity.source)
                .map(|source| source.scopes.clone()),
            GrantCredential::OwnToken(token) => Ok(token.scopes()),
            GrantCredential::Assertion(assertion) => Ok(assertion.scopes.clone()),
        };
        let mut delegators = grant.agents().skip(1);
        delegators.try_fold(scopes_of(&grant.holder)?, |allowed, credential| {
            Ok(scope::intersect(&allowed, &scopes_of(credential)?))
        })
    }
}

impl<'a> IssuanceEntry<'a> {
    fn from_token(token: &'a AccessToken) -> Self {
        Self {
            jti: &token.jti,
            client_id: &token.client_id,
            audiences: &token.aud.0,
            scope: &token.scope,
            trust_level: token.attp.trust_level,
            expires_at: token.expires_at(),
            on_behalf_of: token.act.as_ref().map(|_| token.sub.as_str()),
            sub_id: token.sub_id.as_ref(),
            act: token.act.as_ref(),
            cnf: &token.cnf,
            exchanged_from: &token.attp_from,
        }
    }
}

/// The `jti` of each token that the new one descends from. Revoking a token must also invalidate
/// the tokens obtained with it, or a thief could escape revocation by exchanging it.
fn ancestor_ids(grant: &VerifiedGrant) -> Result<Vec<String>, Error> {
    let ancestors = deduplicate(
        grant
            .own_tokens()
            .flat_map(AccessToken::jti_and_ancestors)
            .cloned()
            .collect(),
    );
    if ancestors.len() > MAX_ANCESTORS {
        return Err(Error::invalid(format!(
            "the token would descend from more than the limit of {MAX_ANCESTORS} tokens; start from a fresh credential"
        )));
    }
    Ok(ancestors)
}

/// Returns the requested scopes if `allowed` covers them all, or `allowed` if none were requested.
fn select_scopes(
    allowed: Vec<String>,
    requested: Option<Vec<String>>,
) -> Result<Vec<String>, Error> {
    let Some(requested) = requested else {
        return Ok(allowed);
    };
    check_scopes(&requested).map_err(|hint| Error::new(ErrorKind::InvalidScope, hint))?;
    match requested
        .iter()
        .find(|scope| !scope::covers(&allowed, scope))
    {
        None => Ok(deduplicate(requested)),
        Some(scope) => Err(Error::new(
            ErrorKind::InvalidScope,
            format!(
                "this agent may not have the scope '{}'; it may have: {}",
                printable(scope, 200),
                if allowed.is_empty() {
                    "none".into()
                } else {
                    allowed.join(" ")
                }
            ),
        )),
    }
}

pub(super) fn deduplicate(mut items: Vec<String>) -> Vec<String> {
    let mut seen = std::collections::HashSet::new();
    items.retain(|item| seen.insert(item.clone()));
    items
}
