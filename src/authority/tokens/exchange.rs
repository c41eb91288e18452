//! Issuing a token: another's word on who an agent is, for ours on what it may do.

use std::sync::Arc;

use serde::Serialize;

use super::TokenService;
use super::grants::{GrantCredential, TokenRequest, VerifiedGrant};
use crate::audit::AuditEntryType;
use crate::authority::access_tokens::{AccessToken, Actor, Audiences, SubjectId};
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

/// Each is looked up whenever the token is used. The deepest delegation needs 10.
const MAX_ANCESTORS: usize = 16;

pub struct IssuedToken {
    pub access_token: String,
    pub token_type: &'static str,
    pub expires_in_seconds: i64,
    pub scope: String,
}

/// All of a token that is settled before the store is asked.
struct TokenDraft {
    claimants: VerifiedGrant,
    jti: String,
    audiences: Vec<String>,
    scopes: Vec<String>,
    cnf: KeyBinding,
    ancestors: Vec<String>,
    origin: Option<OriginHash>,
}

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
    act: Option<&'a Actor>,
    #[serde(skip_serializing_if = "KeyBinding::is_empty")]
    cnf: &'a KeyBinding,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    exchanged_from: &'a [String],
}

impl TokenService {
    pub async fn issue_token(
        self: &Arc<Self>,
        request: TokenRequest<'_>,
    ) -> Result<IssuedToken, Error> {
        let claimants = self.grants.verify_grant(&request).await?;
        let (cnf, proof) = self.binding_for(&request, &claimants)?;
        let draft = TokenDraft {
            jti: crypto::base64url(crypto::random::<16>()),
            audiences: self.choose_audiences(request.audiences, &claimants)?,
            scopes: narrow(self.allowed_scopes(&claimants)?, request.scopes)?,
            ancestors: ancestors(&claimants)?,
            origin: match request.address {
                Some(address) => Some(self.origins.hash(address).await?),
                None => None,
            },
            cnf,
            claimants,
        };
        let pseudonymous = self.pseudonymous_audience(&draft.audiences)?;
        let (principal, keys) = self.principal_and_keys(&draft.claimants).await?;
        if let Some(proof) = proof {
            Box::pin(self.consume_dpop_proof(&proof)).await?;
        }
        let service = self.clone();
        let decided = self.transactions.transact(&principal, keys, move |txn| {
            service.build_token(txn, &draft)
        });
        // Signed after the commit and outside the queue, so that one principal uses every core.
        let token = decided.await?;
        let access_token = match pseudonymous {
            Some(client) => self
                .access_tokens
                .sign(&self.access_tokens.hide_ids(client, &token)?)?,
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

    /// The one principal of all the agents, and the records that minting will read.
    async fn principal_and_keys(
        &self,
        claimants: &VerifiedGrant,
    ) -> Result<(PrincipalId, Vec<String>), Error> {
        let (mut principal, mut keys) = (None, Vec::new());
        for party in claimants.agents() {
            let home = match party {
                GrantCredential::Identity(identity) => {
                    self.enrolment.find_or_claim_owner(identity).await?
                }
                GrantCredential::Token(token) => {
                    self.directory.find_enrolled(&token.agent_id()).await?
                }
                GrantCredential::Asserted(asserted) => {
                    self.directory.find_enrolled(&asserted.agent_id).await?
                }
            };
            if *principal.get_or_insert_with(|| home.principal.clone()) != home.principal {
                return Err(Error::invalid(
                    "the subject is an agent of another principal; agents delegate only within one",
                ));
            }
            keys.extend(match party {
                GrantCredential::Identity(identity) => {
                    AgentState::keys(&home.principal, &identity.agent_id)
                }
                GrantCredential::Token(token) => token.keys(&home.principal),
                GrantCredential::Asserted(asserted) => asserted.keys(),
            });
        }
        Ok((principal.unwrap_or_default(), keys))
    }

    fn build_token(&self, txn: &mut Txn<'_>, draft: &TokenDraft) -> Result<AccessToken, Error> {
        let (claimants, policy) = (&draft.claimants, &self.policy);
        let (mut worth, mut agents) = (
            EffectivePrivileges::at_most(Level::L4, draft.scopes.clone()),
            Vec::new(),
        );
        for party in claimants.agents() {
            self.authorize_credential(txn, party, &mut worth, &mut agents)?;
        }
        let mut agents = agents.into_iter();
        let (holder, attp_stops) = agents
            .next()
            .ok_or_else(|| Error::internal("no agent was admitted"))?;
        let (sub, act) = match (&claimants.delegator, &claimants.holder) {
            (Some(delegator), _) => (delegator.sub().to_owned(), Some(delegator.act(&holder))),
            (None, GrantCredential::Token(token)) => (token.sub.clone(), token.act.clone()),
            (None, GrantCredential::Identity(_) | GrantCredential::Asserted(_)) => (holder, None),
        };
        let iat = txn.now().seconds();
        let ends = claimants
            .credentials()
            .map(|party| party.expires_at().seconds());
        let token = AccessToken {
            iss: self.issuer.to_string(),
            sub,
            sub_id: match &claimants.delegator {
                Some(delegator) => delegator.sub_id(),
                None => claimants
                    .holder
                    .own_token()
                    .and_then(|token| token.sub_id.clone()),
            },
            aud: Audiences(draft.audiences.clone()),
            exp: ends.fold(iat + i64::from(policy.token_lifetime_seconds), i64::min),
            iat,
            jti: draft.jti.clone(),
            client_id: claimants.client_id.clone(),
            scope: worth.scopes.join(" "),
            cnf: draft.cnf.clone(),
            act,
            attp: worth.claim(policy),
            attp_stops,
            attp_delegators: agents.collect(),
            attp_from: draft.ancestors.clone(),
            attp_pseudonymous: false,
        };
        if let Some(origin) = draft.origin {
            origin.note(txn, &token.agent_id())?;
        }
        txn.audit(
            Some(&token.agent_id()),
            &AuditEntryType::Token.with(IssuanceEntry::of(&token)),
        )?;
        Ok(token)
    }

    /// Lowers `worth` to what the party has now, and adds the agents that it stands for.
    fn authorize_credential(
        &self,
        txn: &mut Txn<'_>,
        party: &GrantCredential,
        worth: &mut EffectivePrivileges,
        agents: &mut Vec<(String, StopCounts)>,
    ) -> Result<(), Error> {
        let admitted = match party {
            GrantCredential::Asserted(asserted) => {
                let admitted = self.authorize_assertion(txn, asserted)?;
                agents.push((asserted.agent_id.to_string(), admitted.live.stop_counts()));
                admitted
            }
            GrantCredential::Identity(identity) => {
                let admitted = self.enrolment.authorize_token(txn, identity)?;
                agents.push((identity.agent_id.to_string(), admitted.live.stop_counts()));
                admitted
            }
            GrantCredential::Token(token) => {
                let lives = token.load_agents(txn)?;
                for live in &lives {
                    self.privileges
                        .cap_at_agent(worth, &live.agent, txn.now())?;
                }
                agents.extend(token.agents().map(|(id, counts)| (id.to_string(), counts)));
                let holder = lives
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
        worth.lower(admitted.level, admitted.limit_level);
        Ok(())
    }

    fn allowed_scopes(&self, claimants: &VerifiedGrant) -> Result<Vec<String>, Error> {
        let of = |party: &GrantCredential| match party {
            GrantCredential::Identity(identity) => self
                .sources
                .get(&identity.source)
                .map(|source| source.scopes.clone()),
            GrantCredential::Token(token) => Ok(token.scopes()),
            GrantCredential::Asserted(asserted) => Ok(asserted.scopes.clone()),
        };
        let mut others = claimants.agents().skip(1);
        others.try_fold(of(&claimants.holder)?, |allowed, party| {
            Ok(scope::intersect(&allowed, &of(party)?))
        })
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
            on_behalf_of: token.act.as_ref().map(|_| token.sub.as_str()),
            sub_id: token.sub_id.as_ref(),
            act: token.act.as_ref(),
            cnf: &token.cnf,
            exchanged_from: &token.attp_from,
        }
    }
}

/// Revoking a token must end what was got with it, or a thief would only have to exchange it.
fn ancestors(claimants: &VerifiedGrant) -> Result<Vec<String>, Error> {
    let ancestors = without_repeats(
        claimants
            .own_tokens()
            .flat_map(AccessToken::lineage)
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

fn narrow(allowed: Vec<String>, asked: Option<Vec<String>>) -> Result<Vec<String>, Error> {
    let Some(asked) = asked else {
        return Ok(allowed);
    };
    check_scopes(&asked).map_err(|hint| Error::new(ErrorKind::InvalidScope, hint))?;
    match asked.iter().find(|wanted| !scope::covers(&allowed, wanted)) {
        None => Ok(without_repeats(asked)),
        Some(wanted) => Err(Error::new(
            ErrorKind::InvalidScope,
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

pub(super) fn without_repeats(mut items: Vec<String>) -> Vec<String> {
    let mut seen = std::collections::HashSet::new();
    items.retain(|item| seen.insert(item.clone()));
    items
}
