//! Listing the review queues, and showing a decision with its evidence.

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::ReviewService;
use crate::audit::AuditEntryType;
use crate::authority::actions::ActionState;
use crate::clock::Time;
use crate::error::Error;
use crate::model::decision::{ActionRecord, ActionStatus, DecisionId, ReviewerRuling};
use crate::model::manager::Manager;
use crate::model::review_queue::ReviewQueue;
use crate::trust::Anomaly;

pub(super) const MAX_PAGE_SIZE: usize = 100;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ReviewQuery {
    #[serde(default)]
    #[param(inline)]
    pub queue: ReviewQueue,
    /// List only this principal's reviews. A principal always gets only its own.
    pub principal: Option<String>,
    /// The `next` value of the previous page.
    pub after: Option<String>,
    /// The page size, from 1 to 100. Defaults to 100.
    pub limit: Option<usize>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct ReviewPage {
    /// Oldest first.
    pub reviews: Vec<ReviewView>,
    pub next: Option<String>,
}

/// A decision, with the evidence that a reviewer needs.
#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReviewView {
    #[serde(flatten)]
    pub state: ActionState,
    pub principal_id: String,
    /// The requested action, as recorded in the audit chain.
    #[schema(value_type = Option<Object>)]
    pub envelope: Option<Value>,
    /// The exact call, as the client described it. Stored only for an action that was held.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub details: Option<Value>,
    /// The gates' evaluation and, at L4, the caller's address and the agent's score dimensions.
    #[schema(value_type = Option<Object>)]
    pub evidence: Option<Value>,
    pub anomaly: Option<Anomaly>,
    /// When the hold or the approval expires.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub expires_at: Option<Time>,
    /// Who approved or rejected the action.
    pub ruling: Option<ReviewerRuling>,
    /// Who dismissed the action's anomaly.
    pub dismissal: Option<ReviewerRuling>,
    /// The action was denied for a sanctions match that has not been cleared.
    pub open_match: bool,
}

impl ReviewService {
    pub async fn list_reviews(
        &self,
        by: &Manager,
        query: ReviewQuery,
    ) -> Result<ReviewPage, Error> {
        let limit = query.limit.unwrap_or(MAX_PAGE_SIZE);
        if !(1..=MAX_PAGE_SIZE).contains(&limit) {
            return Err(Error::invalid("limit: must be from 1 to 100"));
        }
        let principal = by.principal_filter(query.principal.as_deref())?;
        let from = query.after.map(|after| after + "\0").unwrap_or_default();
        let mut ids = self
            .transactions
            .read_index(
                principal,
                &query.queue.index_name(principal),
                &from,
                limit + 1,
            )
            .await?;
        let has_more = ids.len() > limit;
        ids.truncate(limit);
        let next = ids.last().filter(|_| has_more).cloned();
        let views = ids.into_iter().map(DecisionId).map(async |id| {
            match ActionRecord::read(&self.transactions, &id)
                .await?
                .filter(|record| query.queue.includes(record, self.clock.now()))
            {
                Some(record) => self.review_view(&id, record).await.map(Some),
                None => Ok(None),
            }
        });
        Ok(ReviewPage {
            reviews: try_join_all(views).await?.into_iter().flatten().collect(),
            next,
        })
    }

    /// Finds any decision of a principal that `by` can access, whether or not it is in a queue.
    pub async fn find_review(&self, by: &Manager, id: String) -> Result<ReviewView, Error> {
        let id = DecisionId(id);
        let can_access = by.can_access(&id.principal()?);
        let record = ActionRecord::read(&self.transactions, &id)
            .await?
            .filter(|_| can_access);
        self.review_view(&id, record.ok_or_else(|| id.not_found())?)
            .await
    }

    /// Joins a record with its envelope and evidence from the audit chain.
    pub(super) async fn review_view(
        &self,
        id: &DecisionId,
        record: ActionRecord,
    ) -> Result<ReviewView, Error> {
        let principal_id = id.principal()?;
        let mut entries = self
            .audit_log
            .entries_at(&principal_id, record.position, 2)
            .await?
            .into_iter()
            .map(|(_, entry)| entry);
        let state = ActionState::from_record(&record, id, self.clock.now(), self.policy.preset);
        let has_deadline = matches!(
            state.status,
            ActionStatus::Held | ActionStatus::Approved | ActionStatus::Expired
        );
        Ok(ReviewView {
            state,
            open_match: record.has_uncleared_match(),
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
                .filter(|_| has_deadline)
                .map(|review| review.deadline),
            ruling: record.review.and_then(|review| review.ruling),
            dismissal: record.dismissal,
        })
    }
}
