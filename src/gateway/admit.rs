//! Has a planned call decided.

use std::sync::Arc;

use http::HeaderMap;

use super::Gateway;
use super::call::Call;
use super::outcomes::Grant;
use super::protocols::{Plan, Verdict};
use crate::guard::Refusal;
use crate::guard::caller::{Caller, one_action_only};
use crate::guard::credential::{AGENT_ID, Credential, Offered};
use crate::guard::refusal::{DECISION_ID, header_id, header_text};

pub const TRUST_LEVEL: &str = "x-attp-trust-level";

/// A call that may be forwarded.
#[derive(Default)]
pub struct Admitted {
    /// `None` for a public call.
    pub sender: Option<Arc<Sender>>,
    pub grants: Vec<Grant>,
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
        if plan.needs.iter().all(|need| need.rule.public) && !plan.needs.is_empty() {
            return Ok(Admitted::default());
        }
        let credential = self.credential(call).await?;
        let caller = Caller::new(&self.guard, credential, &call.head.headers)?;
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
        let mut unsent = self.outcomes.unsent();
        for (need, action) in asked {
            match caller.authorize(&action.min_level(min_level)).await {
                Ok(permit) => unsent.grants.push(Grant {
                    need: need.clone(),
                    permit,
                }),
                Err(refusal) => {
                    self.outcomes
                        .settle(unsent.take(), |_| Verdict::Refused)
                        .await;
                    return Err(refusal);
                }
            }
        }
        let grants = unsent.take();
        let (agent_id, level) = match grants.first() {
            Some(Grant { permit, .. }) => (permit.agent_id.clone(), permit.level),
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
            grants,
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
        self.name_decisions(&mut headers);
        headers
    }

    pub fn name_decisions(&self, headers: &mut HeaderMap) {
        if let Some(ids) = self.decision_ids() {
            headers.insert(DECISION_ID, header_text(&ids));
        }
    }

    pub fn decision_ids(&self) -> Option<String> {
        let ids: Vec<_> = self
            .grants
            .iter()
            .filter_map(|grant| grant.permit.decision_id())
            .collect();
        (!ids.is_empty()).then(|| ids.join(", "))
    }
}
