//! The stored record of a decision on an action, with its id and status.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::manager::Manager;
use super::principal::check_principal_id;
use crate::clock::Time;
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::ids::{AgentId, PrincipalId};
use crate::text::printable;
use crate::trust::{
    ActionOutcome, ActionRefusal, AnomalyFlag, BookedAction, Level, RefusalCode, Verdict,
};
use crate::txn::{Key, Transactions, Txn};

/// The number of hex digits of the timestamp that starts a [`DecisionId`].
const TIME_DIGITS: usize = 12;

/// A decision's id. It starts with the time, so ids sort by age, and ends with the encoded
/// principal, so the decision can be found with one read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct DecisionId(pub String);

/// The result of compliance screening.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[schema(as = Compliance)]
pub enum ComplianceResult {
    Clear,
    Blocked,
    Review,
    #[default]
    NotScreened,
}

/// The status of an action. An allowed action is `pending` until its outcome is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Status)]
pub enum ActionStatus {
    Denied,
    Held,
    Approved,
    Rejected,
    Expired,
    Pending,
    Success,
    Failed,
    Disputed,
    Reversed,
}

/// A decision and what has happened to it since. The request itself is stored only in the audit
/// envelope at `position`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ActionRecord {
    /// The id of the client that asked for the decision.
    pub client: String,
    pub agent: AgentId,
    /// The agents on whose behalf `agent` acted. The spend counts against them too.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub delegators: Vec<AgentId>,
    /// The request's `actionId`, which is its idempotency key.
    pub action_id: String,
    /// The id of the client's attempt, which the client uses to cancel it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempt: Option<String>,
    /// When the action was last decided.
    pub at: Time,
    /// When the record expires.
    pub until: Time,
    /// The position of the decision's envelope in the principal's audit chain.
    pub position: u64,
    /// The level at which the action was decided.
    pub level: Level,
    /// What was left of the daily limit after the decision, in cents.
    pub remaining: u64,
    pub compliance: ComplianceResult,
    /// Why the action was denied or held. `None` if it was allowed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refusal: Option<ActionRefusal>,
    /// What an allowed action was counted as, and its outcome once that is reported.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub booking: Option<BookedAction>,
    /// Present if the action is or was held for review.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub review: Option<ReviewHold>,
    /// The anomaly that the action raised, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flag: Option<AnomalyFlag>,
    /// Present once a reviewer has dismissed `flag`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dismissal: Option<ReviewerRuling>,
    /// Whether a reviewer has cleared every sanctions match that denied the action.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cleared: bool,
}

/// The review state of a held action.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ReviewHold {
    /// The deadline for a ruling. After an approval, the deadline for sending the action again.
    pub deadline: Time,
    pub approved: bool,
    /// Present once a reviewer has approved or rejected the action.
    pub ruling: Option<ReviewerRuling>,
    /// Whether the hold's expiry has been written to the audit chain.
    pub expiry_audited: bool,
    /// The action's `details`, as JSON.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub details: Option<String>,
    /// The reasons for which gates asked for this review. An approval overrides only these. `None`
    /// in holds stored without this field, whose approval overrides any gate's request for review.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gate_reasons: Option<Vec<String>>,
}

/// Who decided a review, when and why.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = Ruling)]
pub struct ReviewerRuling {
    pub by: Manager,
    #[schema(value_type = String, format = DateTime)]
    pub at: Time,
    pub reason: Option<String>,
}

impl DecisionId {
    pub fn new(principal: &str, now: Time) -> Self {
        let (random, principal) = (
            hex::encode(crypto::random::<12>()),
            crypto::base64url(principal),
        );
        Self(format!("{:0TIME_DIGITS$x}{random}-{principal}", now.ms()))
    }

    /// Decodes the principal. A malformed id gives the same not-found error as an unknown one.
    pub fn principal(&self) -> Result<PrincipalId, Error> {
        let parts = self
            .0
            .split_once('-')
            .filter(|(unique, _)| unique.bytes().all(|b| b.is_ascii_hexdigit()));
        let bytes = parts.and_then(|(_, principal)| crypto::from_base64url(principal));
        let principal = bytes.and_then(|bytes| String::from_utf8(bytes).ok());
        principal
            .filter(|id| check_principal_id(id).is_ok())
            .map(PrincipalId::new)
            .ok_or_else(|| self.not_found())
    }

    pub fn created_at(&self) -> Time {
        let digits = self.0.get(..TIME_DIGITS).unwrap_or_default();
        Time::from_ms(i64::from_str_radix(digits, 16).unwrap_or(0))
    }

    pub fn key(&self) -> Key<ActionRecord> {
        Key::new("action", &self.0)
    }

    pub fn not_found(&self) -> Error {
        Error::new(
            ErrorKind::NotFound,
            format!("no decision has the id '{}'", printable(&self.0, 200)),
        )
    }
}

impl ActionRecord {
    /// Returns `None` for an expired record, even if the store has not dropped it yet.
    pub fn load(txn: &mut Txn<'_>, id: &DecisionId) -> Result<Option<Self>, Error> {
        Ok(txn
            .get_cloned(&id.key())?
            .filter(|record| txn.now() < record.until))
    }

    /// Like [`load`](Self::load), but outside a transaction.
    pub async fn read(
        transactions: &Arc<Transactions>,
        id: &DecisionId,
    ) -> Result<Option<Self>, Error> {
        let (principal, names) = (id.principal()?, vec![id.key().into_name()]);
        let snapshot = transactions.read_shared(&principal, names).await?;
        let record = snapshot.get(&id.key())?;
        Ok(record.filter(|record| transactions.now() < record.until))
    }

    pub fn save(self, txn: &mut Txn<'_>, id: &DecisionId) {
        let until = self.until;
        txn.put_until(id.key(), self, until);
    }

    /// Whether the action was denied for a sanctions match that has not been cleared.
    pub fn has_uncleared_match(&self) -> bool {
        let code = self.refusal.as_ref().map(|refusal| refusal.code);
        code == Some(RefusalCode::SanctionsMatch) && !self.cleared
    }

    /// Whether the action was allowed and has not been reported as failed.
    pub fn may_have_run(&self) -> bool {
        let booking = self.booking.as_ref();
        booking.is_some_and(|booking| booking.outcome() != Some(ActionOutcome::Failed))
    }

    /// Whether an approval is still valid. Only an action that may have run consumes its approval.
    pub fn has_unused_approval(&self, now: Time) -> bool {
        let review = self.review.as_ref();
        matches!(
            self.status(now),
            ActionStatus::Approved | ActionStatus::Failed
        ) && review.is_some_and(|review| review.approved && now < review.deadline)
    }

    pub fn status(&self, now: Time) -> ActionStatus {
        if let Some(booking) = &self.booking {
            return match booking.outcome() {
                None => ActionStatus::Pending,
                Some(ActionOutcome::Success) => ActionStatus::Success,
                Some(ActionOutcome::Failed) => ActionStatus::Failed,
                Some(ActionOutcome::Disputed) => ActionStatus::Disputed,
                Some(ActionOutcome::Reversed) => ActionStatus::Reversed,
            };
        }
        match self
            .review
            .as_ref()
            .filter(|_| Verdict::from_refusal(self.refusal.as_ref()) == Verdict::Review)
        {
            None => ActionStatus::Denied,
            Some(review) if review.ruling.is_some() && !review.approved => ActionStatus::Rejected,
            Some(review) if review.deadline <= now => ActionStatus::Expired,
            Some(review) if review.approved => ActionStatus::Approved,
            Some(_) => ActionStatus::Held,
        }
    }
}

/// The principal whose audit chain holds the envelope of the decision with this id.
pub fn principal_of_decision(id: &str) -> Result<PrincipalId, Error> {
    DecisionId(id.to_owned()).principal()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_gives_back_its_principal_and_time() {
        let at = Time::from_ms(1_800_000_000_123);
        let id = DecisionId::new("Zoë & co/>>>", at);
        assert_eq!(
            (id.principal().unwrap().as_str(), id.created_at()),
            ("Zoë & co/>>>", at)
        );
        for bad in ["", "x", "00-", "\0-cA", &DecisionId::new("system", at).0] {
            assert_eq!(
                DecisionId(bad.into()).principal().unwrap_err().kind,
                ErrorKind::NotFound
            );
        }
    }
}
