//! A decision as it is answered and as it is kept.

use serde::{Deserialize, Serialize};

use crate::authority::error::IDENTITY_INVALID;
use crate::authority::ledger::{Key, Txn};
use crate::authority::records::check_principal_id;
use crate::authority::{Error, Kind, Manager};
use crate::clock::Time;
use crate::crypto;
use crate::text::printable;
use crate::trust::{Booking, Code, Flag, Level, LimitKind, Outcome, Preset, Refusal, Verdict};

const TIME_DIGITS: usize = 12;

/// It begins with its time, so ids sort by age, and ends with its principal, so one read finds
/// its record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct DecisionId(pub String);

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Answer {
    pub decision_id: DecisionId,
    /// Absent if the credential proved nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent_id: Option<String>,
    pub decision: Verdict,
    pub code: Option<Code>,
    /// With `ATTP-ACTION-LIMIT`: which one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<LimitKind>,
    /// Under the `payment-trust` preset: that draft's code for the same refusal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payment_trust_code: Option<&'static str>,
    pub reason: String,
    /// For a call rate or a budget: how long after this decision the same action would fit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_after_seconds: Option<u64>,
    /// The level at which the action was judged.
    #[schema(value_type = u8, maximum = 4)]
    pub trust_level: Level,
    /// In minor units of the base currency, after this action.
    pub day_remaining: u64,
    pub compliance_result: Compliance,
    /// The `actionId` was seen before, and nothing was spent or charged this time.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub repeat: bool,
    /// If asked for, and the action was allowed just now: the `position` and `hash` of its envelope.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub place: Option<crate::audit::Link>,
    /// Only if the request named its `attempt`, and its credential was genuine.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempt: Option<AttemptAnswer>,
}

/// What a client that makes attempts needs beside the decision.
#[derive(Clone, Debug, Default, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AttemptAnswer {
    /// The action's id, if it is that of an earlier hold on the same call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action_id: Option<String>,
    /// Another attempt at this action, which was or may have been carried out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub earlier: Option<EarlierAttempt>,
    /// The `earlier` attempt has this `actionId`, but other content.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub other_content: bool,
    /// For rechecking a call that lasts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stop_count: Option<u64>,
}

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct EarlierAttempt {
    pub decision_id: DecisionId,
    pub status: Status,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Compliance {
    Clear,
    Blocked,
    Review,
    #[default]
    NotScreened,
}

/// Where an action stands. An allowed one is `pending` until its outcome is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Status {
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

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ActionState {
    #[serde(flatten)]
    pub answer: Answer,
    pub status: Status,
    pub action_id: String,
    #[schema(value_type = String, format = DateTime)]
    pub decided_at: Time,
}

/// What was asked is in the envelope at `position`, and is not stored twice.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ActionRecord {
    pub client: String,
    pub agent: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub delegators: Vec<String>,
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
    pub compliance: Compliance,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refusal: Option<Refusal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub booking: Option<Booking>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub review: Option<Review>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flag: Option<Flag>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dismissal: Option<Ruling>,
    /// A reviewer has cleared every sanctions match that denied it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cleared: bool,
}

/// The hold on an action.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Review {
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
pub fn principal_of_decision(id: &str) -> Result<String, Error> {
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
    pub fn principal(&self) -> Result<String, Error> {
        let parts = self
            .0
            .split_once('-')
            .filter(|(unique, _)| unique.bytes().all(|b| b.is_ascii_hexdigit()));
        let bytes = parts.and_then(|(_, principal)| crypto::from_base64url(principal));
        let principal = bytes.and_then(|bytes| String::from_utf8(bytes).ok());
        principal
            .filter(|id| check_principal_id(id).is_ok())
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
            Kind::NotFound,
            format!("no decision has the id '{}'", printable(&self.0, 200)),
        )
    }
}

impl Answer {
    /// The denial for a credential that proved nothing. Any other error stays one.
    pub(super) fn unrecorded(error: Error, now: Time) -> Result<Self, Error> {
        if error.code != Some(IDENTITY_INVALID) {
            return Err(error);
        }
        Ok(Self::unproved(
            Refusal::new(Code::IdentityInvalid, error.hint),
            now,
        ))
    }

    /// Nothing is stored for it, and it tells nothing about the agent.
    pub(super) fn unproved(refusal: Refusal, now: Time) -> Self {
        let record = ActionRecord {
            refusal: Some(refusal),
            ..ActionRecord::default()
        };
        record.answer(&DecisionId::new("", now), now, Preset::Attp)
    }
}

impl ActionRecord {
    /// `None` once its time is up, whether or not the store has dropped it yet.
    pub fn load(txn: &mut Txn<'_>, id: &DecisionId) -> Result<Option<Self>, Error> {
        Ok(txn
            .cloned(&id.key())?
            .filter(|record| txn.now() < record.until))
    }

    pub fn save(self, txn: &mut Txn<'_>, id: &DecisionId) {
        let until = self.until;
        txn.put_until(id.key(), self, until);
    }

    pub fn has_open_match(&self) -> bool {
        let code = self.refusal.as_ref().map(|refusal| refusal.code);
        code == Some(Code::SanctionsMatch) && !self.cleared
    }

    /// It was allowed, and has not been reported as failed.
    pub fn may_have_run(&self) -> bool {
        let booking = self.booking.as_ref();
        booking.is_some_and(|booking| booking.outcome() != Some(Outcome::Failed))
    }

    /// An approval is used up only by an action that may have run.
    pub fn has_unused_approval(&self, now: Time) -> bool {
        let review = self.review.as_ref();
        matches!(self.status(now), Status::Approved | Status::Failed)
            && review.is_some_and(|review| review.approved && now < review.deadline)
    }

    pub fn status(&self, now: Time) -> Status {
        if let Some(booking) = &self.booking {
            return match booking.outcome() {
                None => Status::Pending,
                Some(Outcome::Success) => Status::Success,
                Some(Outcome::Failed) => Status::Failed,
                Some(Outcome::Disputed) => Status::Disputed,
                Some(Outcome::Reversed) => Status::Reversed,
            };
        }
        match self
            .review
            .as_ref()
            .filter(|_| Verdict::of(self.refusal.as_ref()) == Verdict::Review)
        {
            None => Status::Denied,
            Some(review) if review.ruling.is_some() && !review.approved => Status::Rejected,
            Some(review) if review.deadline <= now => Status::Expired,
            Some(review) if review.approved => Status::Approved,
            Some(_) => Status::Held,
        }
    }

    /// A hold that can no longer be lifted is a denial, so that nobody waits for it.
    pub fn answer(&self, id: &DecisionId, now: Time, preset: Preset) -> Answer {
        let refusal = self.refusal.as_ref();
        let (decision, reason) = match self.status(now) {
            Status::Rejected => (Verdict::Deny, "a reviewer rejected the action"),
            Status::Expired => (Verdict::Deny, "the action was held, and its time ran out"),
            Status::Approved => (
                Verdict::Review,
                "a reviewer approved the action; send it again",
            ),
            _ => (
                Verdict::of(refusal),
                refusal.map_or("within the agent's scope and limits", |r| &r.reason),
            ),
        };
        let limit = refusal.and_then(|refusal| refusal.limit);
        Answer {
            decision_id: id.clone(),
            agent_id: Some(self.agent.clone()).filter(|agent| !agent.is_empty()),
            decision,
            code: refusal.map(|refusal| refusal.code),
            limit,
            payment_trust_code: match limit.filter(|_| preset == Preset::PaymentTrust) {
                Some(LimitKind::PerAction) => Some("MCPS-SPEND-TX-LIMIT"),
                Some(LimitKind::Daily | LimitKind::Principal) => Some("MCPS-SPEND-DAILY-LIMIT"),
                Some(LimitKind::Rate) | None => None,
            },
            reason: reason.to_owned(),
            retry_after_seconds: refusal.and_then(|refusal| refusal.retry_after_seconds),
            trust_level: self.level,
            day_remaining: self.remaining,
            compliance_result: self.compliance,
            repeat: false,
            place: None,
            attempt: None,
        }
    }

    pub fn state(&self, id: &DecisionId, now: Time, preset: Preset) -> ActionState {
        ActionState {
            answer: self.answer(id, now, preset),
            status: self.status(now),
            action_id: self.action_id.clone(),
            decided_at: self.at,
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
                Kind::NotFound
            );
        }
    }

    #[test]
    fn a_hold_and_an_unused_approval_both_run_out() {
        let deadline = Time::from_ms(1_000);
        for (approved, before) in [(false, Status::Held), (true, Status::Approved)] {
            let record = ActionRecord {
                refusal: Some(Refusal::new(Code::ReviewRequired, "held")),
                review: Some(Review {
                    deadline,
                    approved,
                    ..Review::default()
                }),
                ..ActionRecord::default()
            };
            assert_eq!(record.status(deadline.plus_ms(-1)), before);
            let late = record.state(&DecisionId::new("p", deadline), deadline, Preset::Attp);
            assert_eq!(
                (late.status, late.answer.decision),
                (Status::Expired, Verdict::Deny)
            );
        }
    }
}
