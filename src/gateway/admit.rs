//! Has a planned call decided.

use std::sync::Arc;

use http::HeaderMap;

use super::Gateway;
use super::call::Call;
use super::protocols::Plan;
use super::settlement::OpenActions;
use crate::guard::Refusal;
use crate::guard::caller::{Caller, one_action_only};
use crate::guard::credential::{AGENT_ID, Credential, Offered};
use crate::guard::refusal::{KEY_CONFLICT, header_id};

pub const TRUST_LEVEL: &str = "x-attp-trust-level";

/// A call that may be forwarded.
pub struct Admitted {
    /// `None` for a public call.
    pub sender: Option<Arc<Sender>>,
    pub actions: OpenActions,
}

pub struct Sender {
    pub caller: Caller,
    pub agent_id: String,
    pub level: u8,
    /// The highest that the call's rules demand.
    pub min_level: u8,
}

impl Gateway {
    /// All of a call's actions are allowed, or none stays spent.
    pub(super) async fn admit(&self, call: &mut Call, plan: &Plan) -> Result<Admitted, Refusal> {
        let actions = self.outcomes.open();
        if plan.needs.iter().all(|need| need.rule.public) && !plan.needs.is_empty() {
            return Ok(Admitted {
                sender: None,
                actions,
            });
        }
        let credential = self.credential(call).await?;
        let mut caller = Caller::new(&self.guard, credential, &call.head.headers)?;
        let min_level = plan
            .needs
            .iter()
            .map(|need| need.rule.min_level)
            .max()
            .unwrap_or(0);
        let asked: Vec<_> = plan
            .needs
            .iter()
            .filter_map(|need| Some((need, need.action.clone()?)))
            .collect();
        if asked.len() > 1 && caller.is_signer() {
            return Err(one_action_only());
        }
        let mut agent = None;
        for (need, action) in asked {
            let action = action.min_level(min_level);
            let mut permit = caller.authorize(&action).await;
            // A client that follows a payment's 303 sends the payment's key along with its GET.
            let is_read = call.head.method.is_safe() && !need.rule.moves_money();
            if is_read && permit.as_ref().is_err_and(|it| it.code() == KEY_CONFLICT) {
                caller.forget_key();
                permit = Box::pin(caller.authorize(&action)).await;
            }
            match permit {
                Ok(permit) => {
                    agent.get_or_insert_with(|| (permit.agent_id.clone(), permit.level));
                    actions.add(need, permit);
                }
                Err(refusal) => {
                    actions.cancel().await;
                    return Err(refusal);
                }
            }
        }
        let (agent_id, level) = match agent {
            Some(agent) => agent,
            None => {
                let standing = caller.verify().await?;
                // A stream's actions come later, but one that could never be allowed is not opened.
                let scope = plan
                    .needs
                    .iter()
                    .find_map(|need| need.rule.action.as_deref());
                standing.require(min_level, scope)?;
                (standing.agent_id, standing.trust_level)
            }
        };
        Ok(Admitted {
            sender: Some(Arc::new(Sender {
                caller,
                agent_id,
                level,
                min_level,
            })),
            actions,
        })
    }

    async fn credential(&self, call: &mut Call) -> Result<Credential, Refusal> {
        if let Some(proof) = call.proof.clone() {
            return Ok(proof.into());
        }
        let offered = Offered::of(&call.head.headers).ok_or_else(Refusal::anonymous)?;
        let body = if offered.covers_body() {
            call.bytes().await?
        } else {
            Default::default()
        };
        Credential::read(&self.guard, offered, &call.head, &body)
    }
}

impl Admitted {
    /// What the upstream is told.
    pub fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        if let Some(sender) = &self.sender {
            headers.insert(AGENT_ID, header_id(&sender.agent_id));
            headers.insert(TRUST_LEVEL, u16::from(sender.level).into());
        }
        self.actions.name_decisions(&mut headers);
        headers
    }

    /// Empty for a public call.
    pub fn agent_id(&self) -> &str {
        self.sender.as_ref().map_or("", |sender| &sender.agent_id)
    }
}
