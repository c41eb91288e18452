//! The review queue: actions that are held for a person, and anomalies that one may dismiss.

use std::sync::Arc;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::ReviewService;
use crate::audit::AuditEntryType;
use crate::authority::actions::ActionState;
use crate::clock::{DAY_MS, Time};
use crate::error::{Error, ErrorKind};
use crate::model::agent::{Agent, audit_changes, history_key, unknown_agent};
use crate::model::decision::{ActionRecord, ActionStatus, DecisionId, Ruling};
use crate::model::holds::{AgentHolds, SimilarityKey};
use crate::model::idempotency::is_latest_decision;
use crate::model::manager::Manager;
use crate::model::review_queue::ReviewQueue;
use crate::model::tombstone::even_if_deleted;
use crate::trust::Anomaly;
use crate::txn::Txn;

pub(super) const MAX_PAGE: usize = 100;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ReviewQuery {
    #[serde(default)]
    #[param(inline)]
    pub queue: ReviewQueue,
    /// Only this principal's. A principal always gets only its own.
    pub principal: Option<String>,
    /// The `next` of the page before.
    pub after: Option<String>,
    /// 1 to 100, the default.
    pub limit: Option<usize>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct ReviewPage {
    /// Oldest first.
    pub reviews: Vec<ReviewView>,
    pub next: Option<String>,
}

/// A decision with the evidence for a ruling on it.
#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReviewView {
    #[serde(flatten)]
    pub state: ActionState,
    pub principal_id: String,
    /// What was asked, as the audit chain has it.
    #[schema(value_type = Option<Object>)]
    pub envelope: Option<Value>,
    /// The exact call, as the platform described it. Only a held action's are kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub details: Option<Value>,
    /// The gates' evaluation, and at L4 the caller's address and the agent's dimensions.
    #[schema(value_type = Option<Object>)]
    pub evidence: Option<Value>,
    pub anomaly: Option<Anomaly>,
    /// When the hold, or the approval, runs out.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub expires_at: Option<Time>,
    /// Who approved or rejected it.
    pub ruling: Option<Ruling>,
    /// Who dismissed its anomaly.
    pub dismissal: Option<Ruling>,
    /// It was denied for a sanctions match that has not been cleared.
    pub open_match: bool,
}

impl ReviewView {
    fn likeness(&self) -> SimilarityKey {
        let asked = |name| self.envelope.as_ref()?.get(name);
        let text = |name| asked(name).and_then(Value::as_str);
        let evidence = self.evidence.as_ref();
        SimilarityKey::of(
            text("action").unwrap_or_default(),
            text("counterparty"),
            evidence.and_then(|it| it.pointer("/compliance/query/receiver")?.as_str()),
            asked("baseMagnitude").and_then(Value::as_u64).unwrap_or(0),
        )
    }
}

impl ReviewService {
    pub async fn list_reviews(
        &self,
        by: &Manager,
        query: ReviewQuery,
    ) -> Result<ReviewPage, Error> {
        let limit = query.limit.unwrap_or(MAX_PAGE);
        if !(1..=MAX_PAGE).contains(&limit) {
            return Err(Error::invalid("limit: must be from 1 to 100"));
        }
        let principal = by.listed_principal(query.principal.as_deref())?;
        let from = query.after.map(|after| after + "\0").unwrap_or_default();
        let mut ids = self
            .transactions
            .index(principal, &query.queue.index(principal), &from, limit + 1)
            .await?;
        let more = ids.len() > limit;
        ids.truncate(limit);
        let next = ids.last().filter(|_| more).cloned();
        let views = ids.into_iter().map(DecisionId).map(async |id| {
            match ActionRecord::read(&self.transactions, &id)
                .await?
                .filter(|record| query.queue.holds(record, self.clock.now()))
            {
                Some(record) => self.view(&id, record).await.map(Some),
                None => Ok(None),
            }
        });
        Ok(ReviewPage {
            reviews: try_join_all(views).await?.into_iter().flatten().collect(),
            next,
        })
    }

    /// Any decision of a principal that `by` reaches, whether or not it is in a queue.
    pub async fn find_review(&self, by: &Manager, id: String) -> Result<ReviewView, Error> {
        let id = DecisionId(id);
        let reached = by.reaches(&id.principal()?);
        let record = ActionRecord::read(&self.transactions, &id)
            .await?
            .filter(|_| reached);
        self.view(&id, record.ok_or_else(|| id.unknown())?).await
    }

    /// Lets the next repeat of a held action be decided without the hold. It spends nothing.
    pub async fn approve_review(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<ReviewView, Error> {
        self.rule_on(by, id, reason, |service, txn, id, record, ruling| {
            let deadline = service.lift_or_reject(txn, id, record, ruling, true)?;
            let mut holds = AgentHolds::load(txn, &record.agent)?;
            holds.approve(record, deadline);
            holds.save(txn, &record.agent);
            Ok(())
        })
        .await
    }

    /// Also withdraws an approval that has not been used, rejects the like actions that were held
    /// after it, and denies further ones for 24 hours.
    pub async fn reject_review(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<ReviewView, Error> {
        let likeness = self.find_review(&by, id.clone()).await?.likeness();
        self.rule_on(by, id, reason, move |service, txn, id, record, ruling| {
            if record.status(txn.now()) == ActionStatus::Rejected {
                return Ok(());
            }
            service.lift_or_reject(txn, id, record, ruling.clone(), false)?;
            let mut holds = AgentHolds::load(txn, &record.agent)?;
            let later = holds.reject(record, likeness.clone(), txn.now());
            holds.save(txn, &record.agent);
            // Asking for all before the first `?` loads them in one trip.
            let records: Vec<_> = later.iter().map(|id| ActionRecord::load(txn, id)).collect();
            for (id, loaded) in later.iter().zip(records) {
                if let Some(mut like) =
                    loaded?.filter(|it| it.status(txn.now()) == ActionStatus::Held)
                {
                    service.lift_or_reject(txn, id, &mut like, ruling.clone(), false)?;
                    like.save(txn, id);
                }
            }
            Ok(())
        })
        .await
    }

    /// Returns the points of the decision's anomaly. A hold on the action stays.
    pub async fn dismiss_anomaly(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<ReviewView, Error> {
        self.rule_on(by, id, reason, |service, txn, id, record, ruling| {
            let agent = record.agent.clone();
            even_if_deleted(txn, &[&agent], |txn| {
                service.dismiss(txn, id, record, ruling)
            })
        })
        .await
    }

    /// Audits the holds that have run out, and drops from the queues what no longer belongs.
    pub async fn expire_reviews(&self) -> Result<(), Error> {
        let policy = &self.policy;
        for (queue, lifetime_ms) in [
            (ReviewQueue::Held, policy.review_ms()),
            (
                ReviewQueue::Anomalies,
                i64::from(policy.outcome_days) * DAY_MS,
            ),
            (
                ReviewQueue::Matches,
                i64::from(policy.outcome_days) * DAY_MS,
            ),
        ] {
            let (cutoff, mut from) = (self.clock.now().plus_ms(-lifetime_ms), String::new());
            loop {
                let ids = self
                    .transactions
                    .index(None, &queue.index(None), &from, MAX_PAGE)
                    .await?;
                let due: Vec<_> = ids
                    .into_iter()
                    .map(DecisionId)
                    .filter(|id| id.made_at() <= cutoff)
                    .collect();
                let Some(last) = due.last() else { break };
                from = format!("{}\0", last.0);
                try_join_all(due.into_iter().map(|id| self.expire(queue, id))).await?;
            }
        }
        Ok(())
    }

    async fn expire(&self, queue: ReviewQueue, id: DecisionId) -> Result<(), Error> {
        let (principal, keys) = (id.principal()?, vec![id.key().into_name()]);
        let expired = self.transactions.transact(&principal, keys, move |txn| {
            let record = ActionRecord::load(txn, &id)?;
            if record
                .as_ref()
                .is_some_and(|record| queue.holds(record, txn.now()))
            {
                return Ok(());
            }
            queue.set(txn, &id, false);
            // The mark keeps a second replica from auditing the same expiry.
            if let Some(mut record) =
                record.filter(|record| record.status(txn.now()) == ActionStatus::Expired)
                && let Some(review) = record
                    .review
                    .as_mut()
                    .filter(|review| !review.expiry_audited)
            {
                review.expiry_audited = true;
                txn.audit(
                    Some(&record.agent),
                    &AuditEntryType::Review
                        .with(json!({"decisionId": id, "status": ActionStatus::Expired})),
                )?;
                record.save(txn, &id);
            }
            Ok(())
        });
        expired.await
    }

    pub(super) async fn rule_on(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
        rule: impl Fn(&Self, &mut Txn<'_>, &DecisionId, &mut ActionRecord, Ruling) -> Result<(), Error>
        + Send
        + 'static,
    ) -> Result<ReviewView, Error> {
        if !by.is_operator() {
            return Err(Error::new(
                ErrorKind::Forbidden,
                "only an operator may rule on a review",
            ));
        }
        let id = DecisionId(id);
        let (service, queued, principal) = (self.clone(), id.clone(), id.principal()?);
        let ruled =
            self.transactions
                .transact(&principal, vec![id.key().into_name()], move |txn| {
                    let mut record =
                        ActionRecord::load(txn, &queued)?.ok_or_else(|| queued.unknown())?;
                    let ruling = Ruling {
                        by: by.clone(),
                        at: txn.now(),
                        reason: reason.clone(),
                    };
                    rule(&service, txn, &queued, &mut record, ruling)?;
                    record.clone().save(txn, &queued);
                    Ok(record)
                });
        self.view(&id, ruled.await?).await
    }

    /// Returns when the ruling runs out.
    fn lift_or_reject(
        &self,
        txn: &mut Txn<'_>,
        id: &DecisionId,
        record: &mut ActionRecord,
        ruling: Ruling,
        approved: bool,
    ) -> Result<Time, Error> {
        let status = match record.has_unused_approval(txn.now()) {
            true if is_latest_decision(txn, id, record)? => ActionStatus::Approved,
            _ => record.status(txn.now()),
        };
        let wanted = if approved {
            ActionStatus::Approved
        } else {
            ActionStatus::Rejected
        };
        let review = match (status, &mut record.review) {
            (_, Some(review)) if status == wanted => return Ok(review.deadline),
            (ActionStatus::Held | ActionStatus::Approved, Some(review)) => review,
            _ => {
                return Err(Error::conflict(format!(
                    "the action is not held: its status is {}",
                    json!(status)
                )));
            }
        };
        let entry = AuditEntryType::Review.with(
            json!({"decisionId": id, "status": wanted, "by": ruling.by, "reason": ruling.reason}),
        );
        txn.audit(Some(&record.agent), &entry)?;
        review.deadline = ruling.at.plus_ms(self.policy.review_ms());
        (review.approved, review.ruling) = (approved, Some(ruling));
        ReviewQueue::Held.set(txn, id, false);
        Ok(review.deadline)
    }

    fn dismiss(
        &self,
        txn: &mut Txn<'_>,
        id: &DecisionId,
        record: &mut ActionRecord,
        ruling: Ruling,
    ) -> Result<(), Error> {
        let flag = record
            .flag
            .as_ref()
            .ok_or_else(|| Error::conflict("the action has no anomaly to dismiss"))?;
        if record.dismissal.is_some() {
            return Ok(());
        }
        let agent_id = &record.agent;
        let mut agent = txn
            .cloned(&Agent::key(agent_id))?
            .ok_or_else(|| unknown_agent(agent_id))?;
        let mut history = txn.cloned(&history_key(agent_id))?.unwrap_or_default();
        let changes = flag.dismiss(&mut agent.standing, &mut history, txn.now(), &self.policy);
        let entry = AuditEntryType::Review.with(json!({"decisionId": id, "status": "dismissed", "by": ruling.by, "reason": ruling.reason}));
        txn.audit(Some(agent_id), &entry)?;
        audit_changes(txn, agent_id, &changes)?;
        self.agents.save(txn, agent_id, agent)?;
        txn.put(history_key(agent_id), history);
        ReviewQueue::Anomalies.set(txn, id, false);
        record.dismissal = Some(ruling);
        Ok(())
    }

    async fn view(&self, id: &DecisionId, record: ActionRecord) -> Result<ReviewView, Error> {
        let principal_id = id.principal()?;
        let mut entries = self
            .audit_log
            .entries_at(&principal_id, record.position, 2)
            .await?
            .into_iter()
            .map(|(_, entry)| entry);
        let state = ActionState::from_record(&record, id, self.clock.now(), self.policy.preset);
        let open = matches!(
            state.status,
            ActionStatus::Held | ActionStatus::Approved | ActionStatus::Expired
        );
        Ok(ReviewView {
            state,
            open_match: record.has_open_match(),
            principal_id: principal_id.to_string(),
            envelope: entries.next(),
            details: (record.review.as_ref())
                .and_then(|review| serde_json::from_str(review.details.as_ref()?).ok()),
            evidence: entries
                .next()
                .filter(|entry| AuditEntryType::of_entry(entry) == Some(AuditEntryType::Evidence)),
            anomaly: record.flag.map(|flag| flag.anomaly),
            expires_at: record
                .review
                .as_ref()
                .filter(|_| open)
                .map(|review| review.deadline),
            ruling: record.review.and_then(|review| review.ruling),
            dismissal: record.dismissal,
        })
    }
}
