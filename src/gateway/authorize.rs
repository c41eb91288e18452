//! Authenticates the caller, and asks the authority to allow each action of a planned call.

use std::sync::Arc;

use http::HeaderMap;

use super::Gateway;
use super::call::IncomingCall;
use super::protocols::ForwardPlan;
use super::settlement::PendingActions;
use crate::guard::Refusal;
use crate::guard::caller::{Caller, one_action_refusal};
use crate::guard::credential::{AGENT_ID, Credential, CredentialKind};
use crate::guard::refusal::{KEY_CONFLICT, encode_header_id};

pub const TRUST_LEVEL: &str = "x-attp-trust-level";

/// A call that may be forwarded.
pub struct AuthorizedCall {
    /// `None` for a public call.
    pub agent: Option<Arc<CallingAgent>>,
    pub actions: PendingActions,
}

/// The authenticated agent that made a call.
pub struct CallingAgent {
    pub caller: Caller,
    pub agent_id: String,
    pub level: u8,
    /// The highest `min_level` among the rules that the call matched.
    pub min_level: u8,
}

impl Gateway {
    /// Authorizes all of the call's actions. If one is refused, those already allowed are
    /// cancelled.
    pub(super) async fn authorize_call(
        &self,
        call: &mut IncomingCall,
        plan: &ForwardPlan,
    ) -> Result<AuthorizedCall, Refusal> {
        let actions = self.outcome_reporter.start_call();
        if plan
            .rule_matches
            .iter()
            .all(|rule_match| rule_match.rule.public)
            && !plan.rule_matches.is_empty()
        {
            return Ok(AuthorizedCall {
                agent: None,
                actions,
            });
        }
        let credential = self.read_credential(call).await?;
        let mut caller = Caller::new(&self.guard, credential, &call.head.headers)?;
        let min_level = plan
            .rule_matches
            .iter()
            .map(|rule_match| rule_match.rule.min_level)
            .max()
            .unwrap_or(0);
        let requested: Vec<_> = plan
            .rule_matches
            .iter()
            .filter_map(|rule_match| Some((rule_match, rule_match.action.clone()?)))
            .collect();
        if requested.len() > 1 && caller.is_signed_request() {
            return Err(one_action_refusal());
        }
        let mut identity = None;
        for (rule_match, action) in requested {
            let action = action.min_level(min_level);
            let mut permit = caller.authorize(&action).await;
            // A client that follows a payment's 303 redirect repeats the payment's idempotency key
            // on the GET, so a read ignores a key that conflicts.
            let is_read = call.head.method.is_safe() && !rule_match.rule.moves_money();
            if is_read && permit.as_ref().is_err_and(|it| it.code() == KEY_CONFLICT) {
                caller.clear_idempotency_key();
                permit = Box::pin(caller.authorize(&action)).await;
            }
            match permit {
                Ok(permit) => {
                    identity.get_or_insert_with(|| (permit.agent_id.clone(), permit.level));
                    actions.add(rule_match, permit);
                }
                Err(refusal) => {
                    actions.cancel().await;
                    return Err(refusal);
                }
            }
        }
        let (agent_id, level) = match identity {
            Some(identity) => identity,
            None => {
                let standing = caller.verify().await?;
                // A stream's actions are decided later, per message. Check the scope here, so that
                // a stream whose actions could never be allowed is not opened.
                let scope = plan
                    .rule_matches
                    .iter()
                    .find_map(|rule_match| rule_match.rule.action.as_deref());
                standing.require(min_level, scope)?;
                (standing.agent_id, standing.trust_level)
            }
        };
        Ok(AuthorizedCall {
            agent: Some(Arc::new(CallingAgent {
                caller,
                agent_id,
                level,
                min_level,
            })),
            actions,
        })
    }

    async fn read_credential(&self, call: &mut IncomingCall) -> Result<Credential, Refusal> {
        if let Some(proof) = call.body_proof.clone() {
            return Ok(proof.into());
        }
        let offered = CredentialKind::detect(&call.head.headers).ok_or_else(Refusal::anonymous)?;
        let body = if offered.covers_body() {
            call.read_body().await?
        } else {
            Default::default()
        };
        Credential::read(&self.guard, offered, &call.head, &body)
    }
}

impl AuthorizedCall {
    /// The headers that give the upstream the agent's id and trust level, and the decision ids.
    pub fn identity_headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        if let Some(agent) = &self.agent {
            headers.insert(AGENT_ID, encode_header_id(&agent.agent_id));
            headers.insert(TRUST_LEVEL, u16::from(agent.level).into());
        }
        self.actions.insert_decision_ids(&mut headers);
        headers
    }

    /// Empty for a public call.
    pub fn agent_id(&self) -> &str {
        self.agent.as_ref().map_or("", |agent| &agent.agent_id)
    }
}
