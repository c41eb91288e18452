//! Has a planned call decided, and afterwards tells the authority how it ended.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::HeaderMap;

use super::Gateway;
use super::call::Call;
use super::protocols::{Need, Plan, Verdict};
use crate::guard::caller::{Caller, one_action_only};
use crate::guard::credential::{AGENT_ID, Credential, Offered};
use crate::guard::refusal::{DECISION_ID, header_id, header_text};
use crate::guard::{Permit, Receipt, Refusal};

pub const TRUST_LEVEL: &str = "x-attp-trust-level";
/// How long a reply waits for its outcome to be reported. The report goes on after that.
const REPORT_WAIT: Duration = Duration::from_secs(2);
const REPORTS_AT_ONCE: usize = 16;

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

/// An allowed action that awaits its outcome.
pub struct Grant {
    pub need: Need,
    pub permit: Permit,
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
        let mut grants: Vec<Grant> = Vec::new();
        for (need, action) in asked {
            match caller.authorize(&action.min_level(min_level)).await {
                Ok(permit) => grants.push(Grant {
                    need: need.clone(),
                    permit,
                }),
                Err(refusal) => {
                    settle(grants, |_| Verdict::Refused).await;
                    return Err(refusal);
                }
            }
        }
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

/// Reports each action whose end is clear, in a task that outlives a caller who hangs up.
///
/// It waits only where money is at stake: for a refund, so that the caller can spend it at once,
/// and for a payment's receipt.
pub async fn settle(grants: Vec<Grant>, verdict: impl Fn(&Need) -> Verdict) -> Vec<Receipt> {
    let ended = grants.into_iter().filter_map(|Grant { need, permit }| {
        let succeeded = match verdict(&need) {
            Verdict::Success => true,
            Verdict::Refused => false,
            Verdict::Errored if need.rule.refund_on_error => false,
            Verdict::Errored | Verdict::Unknown => return None,
        };
        Some((permit, succeeded, need.rule.magnitude.is_some()))
    });
    let ended: Vec<_> = ended.collect();
    if ended.is_empty() {
        return Vec::new();
    }
    let financial = ended.iter().any(|(.., financial)| *financial);
    let reports = stream::iter(ended).map(|(permit, succeeded, _)| report(permit, succeeded));
    let task = tokio::spawn(reports.buffered(REPORTS_AT_ONCE).collect::<Vec<_>>());
    if financial && let Ok(Ok(receipts)) = tokio::time::timeout(REPORT_WAIT, task).await {
        return receipts.into_iter().flatten().collect();
    }
    Vec::new()
}

async fn report(permit: Permit, succeeded: bool) -> Option<Receipt> {
    let reported = if succeeded {
        permit.succeeded().await
    } else {
        permit.failed().await.map(|()| None)
    };
    reported
        .inspect_err(|error| tracing::warn!(%error, "an amount stays spent"))
        .ok()
        .flatten()
}
