//! Rulings on reviews (approve, reject, dismiss), and the expiry of those that get none.

use std::sync::Arc;

use futures_util::future::try_join_all;
use serde_json::{Value, json};

use super::ReviewService;
use super::queue::{MAX_PAGE_SIZE, ReviewView};
use crate::audit::AuditEntryType;
use crate::clock::{DAY_MS, Time};
use crate::error::{Error, ErrorKind};
use crate::model::agent::{Agent, audit_trust_changes, history_key, unknown_agent};
use crate::model::decision::{ActionRecord, ActionStatus, DecisionId, ReviewerRuling};
use crate::model::holds::{AgentHolds, SimilarityKey};
use crate::model::idempotency::is_latest_decision;
use crate::model::manager::Manager;
use crate::model::review_queue::ReviewQueue;
use crate::model::tombstone::with_deleted_agents_restored;
use crate::txn::Txn;

impl ReviewService {
    /// Approves a held action, so that it is decided without the hold when the client sends it
    /// again. The approval itself spends nothing.
    pub async fn approve_review(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<ReviewView, Error> {
        self.apply_ruling(by, id, reason, |service, txn, id, record, ruling| {
            let deadline = service.resolve_hold(txn, id, record, ruling, true)?;
            let mut holds = AgentHolds::load(txn, &record.agent)?;
            holds.approve(record, deadline);
            holds.save(txn, &record.agent);
            Ok(())
        })
        .await
    }

    /// Rejects a held action, or withdraws an unused approval. Similar actions that were held after
    /// it are rejected too, and further similar actions are denied for 24 hours.
    pub async fn reject_review(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<ReviewView, Error> {
        let similarity_key = self.find_review(&by, id.clone()).await?.similarity_key();
        self.apply_ruling(by, id, reason, move |service, txn, id, record, ruling| {
            if record.status(txn.now()) == ActionStatus::Rejected {
                return Ok(());
            }
            service.resolve_hold(txn, id, record, ruling.clone(), false)?;
            let mut holds = AgentHolds::load(txn, &record.agent)?;
            let later_ids = holds.reject(record, similarity_key.clone(), txn.now());
            holds.save(txn, &record.agent);
            // Requesting every record before the first `?` loads them in one round trip.
            let records: Vec<_> = later_ids
                .iter()
                .map(|id| ActionRecord::load(txn, id))
                .collect();
            for (id, loaded) in later_ids.iter().zip(records) {
                if let Some(mut similar) =
                    loaded?.filter(|it| it.status(txn.now()) == ActionStatus::Held)
                {
                    service.resolve_hold(txn, id, &mut similar, ruling.clone(), false)?;
                    similar.save(txn, id);
                }
            }
            Ok(())
        })
        .await
    }

    /// Dismisses the decision's anomaly and restores the points that it cost. Any hold on the
    /// action remains.
    pub async fn dismiss_anomaly(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
    ) -> Result<ReviewView, Error> {
        self.apply_ruling(by, id, reason, |service, txn, id, record, ruling| {
            let agent = record.agent.clone();
            with_deleted_agents_restored(txn, &[&agent], |txn| {
                service.apply_dismissal(txn, id, record, ruling)
            })
        })
        .await
    }

    /// Audits expired holds, and removes stale entries from the queues.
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
                    .read_index(None, &queue.index_name(None), &from, MAX_PAGE_SIZE)
                    .await?;
                let due: Vec<_> = ids
                    .into_iter()
                    .map(DecisionId)
                    .filter(|id| id.created_at() <= cutoff)
                    .collect();
                let Some(last) = due.last() else { break };
                from = format!("{}\0", last.0);
                try_join_all(due.into_iter().map(|id| self.expire_review(queue, id))).await?;
            }
        }
        Ok(())
    }

    /// Checks that `by` is an operator, runs `apply` on the decision's record in a transaction, and
    /// saves the record.
    pub(super) async fn apply_ruling(
        self: &Arc<Self>,
        by: Manager,
        id: String,
        reason: Option<String>,
        apply: impl Fn(
            &Self,
            &mut Txn<'_>,
            &DecisionId,
            &mut ActionRecord,
            ReviewerRuling,
        ) -> Result<(), Error>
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
        let (service, decision_id, principal) = (self.clone(), id.clone(), id.principal()?);
        let ruled =
            self.transactions
                .transact(&principal, vec![id.key().into_name()], move |txn| {
                    let mut record = ActionRecord::load(txn, &decision_id)?
                        .ok_or_else(|| decision_id.not_found())?;
                    let ruling = ReviewerRuling {
                        by: by.clone(),
                        at: txn.now(),
                        reason: reason.clone(),
                    };
                    apply(&service, txn, &decision_id, &mut record, ruling)?;
                    record.clone().save(txn, &decision_id);
                    Ok(record)
                });
        self.review_view(&id, ruled.await?).await
    }

    /// Approves or rejects a held action, and returns when the ruling expires. Repeating a ruling
    /// changes nothing.
    fn resolve_hold(
        &self,
        txn: &mut Txn<'_>,
        id: &DecisionId,
        record: &mut ActionRecord,
        ruling: ReviewerRuling,
        approved: bool,
    ) -> Result<Time, Error> {
        let status = match record.has_unused_approval(txn.now()) {
            true if is_latest_decision(txn, id, record)? => ActionStatus::Approved,
            _ => record.status(txn.now()),
        };
        let target_status = if approved {
            ActionStatus::Approved
        } else {
            ActionStatus::Rejected
        };
        let review = match (status, &mut record.review) {
            (_, Some(review)) if status == target_status => return Ok(review.deadline),
            (ActionStatus::Held | ActionStatus::Approved, Some(review)) => review,
            _ => {
                return Err(Error::conflict(format!(
                    "the action is not held: its status is {}",
                    json!(status)
                )));
            }
        };
        let entry = AuditEntryType::Review.with(
            json!({"decisionId": id, "status": target_status, "by": ruling.by, "reason": ruling.reason}),
        );
        txn.audit(Some(&record.agent), &entry)?;
        review.deadline = ruling.at.plus_ms(self.policy.review_ms());
        (review.approved, review.ruling) = (approved, Some(ruling));
        ReviewQueue::Held.set_membership(txn, id, false);
        Ok(review.deadline)
    }

    fn apply_dismissal(
        &self,
        txn: &mut Txn<'_>,
        id: &DecisionId,
        record: &mut ActionRecord,
        ruling: ReviewerRuling,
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
            .get_cloned(&Agent::key(agent_id))?
            .ok_or_else(|| unknown_agent(agent_id))?;
        let mut history = txn.get_cloned(&history_key(agent_id))?.unwrap_or_default();
        let changes = flag.dismiss(&mut agent.standing, &mut history, txn.now(), &self.policy);
        let entry = AuditEntryType::Review.with(json!({"decisionId": id, "status": "dismissed", "by": ruling.by, "reason": ruling.reason}));
        txn.audit(Some(agent_id), &entry)?;
        audit_trust_changes(txn, agent_id, &changes)?;
        self.agents.save(txn, agent_id, agent)?;
        txn.put(history_key(agent_id), history);
        ReviewQueue::Anomalies.set_membership(txn, id, false);
        record.dismissal = Some(ruling);
        Ok(())
    }

    async fn expire_review(&self, queue: ReviewQueue, id: DecisionId) -> Result<(), Error> {
        let (principal, keys) = (id.principal()?, vec![id.key().into_name()]);
        let expired = self.transactions.transact(&principal, keys, move |txn| {
            let record = ActionRecord::load(txn, &id)?;
            if record
                .as_ref()
                .is_some_and(|record| queue.includes(record, txn.now()))
            {
                return Ok(());
            }
            queue.set_membership(txn, &id, false);
            // `expiry_audited` keeps another replica from auditing the same expiry.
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
}

impl ReviewView {
    /// Rebuilds the action's similarity key from its audit entries.
    fn similarity_key(&self) -> SimilarityKey {
        let field = |name| self.envelope.as_ref()?.get(name);
        let text = |name| field(name).and_then(Value::as_str);
        let evidence = self.evidence.as_ref();
        SimilarityKey::new(
            text("action").unwrap_or_default(),
            text("counterparty"),
            evidence.and_then(|it| it.pointer("/compliance/query/receiver")?.as_str()),
            field("baseMagnitude").and_then(Value::as_u64).unwrap_or(0),
        )
    }
}
