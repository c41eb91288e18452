//! A decision as it is answered and as it is kept.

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

const TIME_DIGITS: usize = 12;

/// It begins with its time, so ids sort by age, and ends with its principal, so one read finds
/// its record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct DecisionId(pub String);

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

/// Where an action stands. An allowed one is `pending` until its outcome is reported.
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

/// What was asked is in the envelope at `position`, and is not stored twice.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ActionRecord {
    pub client: String,
    pub agent: AgentId,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub delegators: Vec<AgentId>,
    pub action_id: String,
    /// The id of the client's attempt, by which it may cancel.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempt: Option<String>,
    pub at: Time,
    /// When the record may be forgotten.
    pub until: Time,
    pub position: u64,
    pub level: Level,
    pub remaining: u64,
    pub compliance: ComplianceResult,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refusal: Option<ActionRefusal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub booking: Option<BookedAction>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub review: Option<ReviewHold>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flag: Option<AnomalyFlag>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dismissal: Option<Ruling>,
    /// A reviewer has cleared every sanctions match that denied it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cleared: bool,
}

/// The hold on an action.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ReviewHold {
    /// For a ruling, and after an approval for the repeat.
    pub deadline: Time,
    pub approved: bool,
    pub ruling: Option<Ruling>,
    pub expiry_audited: bool,
    /// The action's `details`, as JSON.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub details: Option<String>,
    /// Why gates asked for this review. An approval lifts no other request of theirs, unless this
    /// is `None`, as in a hold from before it was noted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gate_reasons: Option<Vec<String>>,
}

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Ruling {
    pub by: Manager,
    #[schema(value_type = String, format = DateTime)]
    pub at: Time,
    pub reason: Option<String>,
}

/// Whose chain holds the envelope of the decision with this id.
pub fn principal_of_decision(id: &str) -> Result<PrincipalId, Error> {
    DecisionId(id.to_owned()).principal()
}

impl DecisionId {
    pub fn new(principal: &str, now: Time) -> Self {
        let (random, principal) = (
            hex::encode(crypto::random::<12>()),
            crypto::base64url(principal),
        );
        Self(format!("{:0TIME_DIGITS$x}{random}-{principal}", now.ms()))
    }

    /// An id that no decision can have is not found, like any other unknown one.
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
            .ok_or_else(|| self.unknown())
    }

    pub fn made_at(&self) -> Time {
        let digits = self.0.get(..TIME_DIGITS).unwrap_or_default();
        Time::from_ms(i64::from_str_radix(digits, 16).unwrap_or(0))
    }

    pub fn key(&self) -> Key<ActionRecord> {
        Key::new("action", &self.0)
    }

    pub fn unknown(&self) -> Error {
        Error::new(
            ErrorKind::NotFound,
            format!("no decision has the id '{}'", printable(&self.0, 200)),
        )
    }
}

impl ActionRecord {
    /// `None` once its time is up, whether or not the store has dropped it yet.
    pub fn load(txn: &mut Txn<'_>, id: &DecisionId) -> Result<Option<Self>, Error> {
        Ok(txn
            .cloned(&id.key())?
            .filter(|record| txn.now() < record.until))
    }

    /// As [`load`](Self::load), outside a transaction.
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

    pub fn has_open_match(&self) -> bool {
        let code = self.refusal.as_ref().map(|refusal| refusal.code);
        code == Some(RefusalCode::SanctionsMatch) && !self.cleared
    }

    /// It was allowed, and has not been reported as failed.
    pub fn may_have_run(&self) -> bool {
        let booking = self.booking.as_ref();
        booking.is_some_and(|booking| booking.outcome() != Some(ActionOutcome::Failed))
    }

    /// An approval is used up only by an action that may have run.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_gives_back_its_principal_and_time() {
        let at = Time::from_ms(1_800_000_000_123);
        let id = DecisionId::new("Zoë & co/>>>", at);
        assert_eq!(
            (id.principal().unwrap().as_str(), id.made_at()),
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
