//! The outcomes of allowed actions, and their effect on spend and score.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::standing::RungEpoch;
use super::{ActingAgent, ActionInput, Level, Policy, TrustChange};
use crate::clock::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Outcome)]
pub enum ActionOutcome {
    Success,
    Failed,
    Disputed,
    Reversed,
}

/// The record of an allowed action, kept so that its outcomes can be applied.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BookedAction {
    cents: u64,
    level: Level,
    /// When the spend was booked, which identifies the bucket to refund.
    at: Time,
    /// The action had an anomaly, so a success earns nothing.
    flagged: bool,
    self_dealing: bool,
    outcome: Option<ActionOutcome>,
    credit: Option<SuccessCredit>,
}

/// What a good outcome earned, kept so that a dispute or a reversal can undo it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct SuccessCredit {
    /// The outcome's serial number in the history's `good` bits.
    mark: u64,
    step: Option<RungEpoch>,
}

impl BookedAction {
    pub(super) fn new(attempt: &ActionInput, flagged: bool, level: Level, at: Time) -> Self {
        let (cents, self_dealing) = (attempt.cents, attempt.self_dealing);
        Self {
            cents,
            level,
            at,
            flagged,
            self_dealing,
            outcome: None,
            credit: None,
        }
    }

    /// `None` while the action is pending.
    pub fn outcome(&self) -> Option<ActionOutcome> {
        self.outcome
    }

    pub fn is_flagged(&self) -> bool {
        self.flagged
    }
}

impl ActingAgent<'_> {
    /// Marks a pending action that never started as failed, and refunds it. That is not the agent's
    /// fault, so unlike a reported failure it does not affect the score.
    pub fn cancel(&mut self, booking: &mut BookedAction) {
        if booking.outcome.is_none() {
            booking.outcome = Some(ActionOutcome::Failed);
            self.budget.refund(booking.cents, booking.level, booking.at);
        }
    }

    /// Applies an outcome. Repeating the current one changes nothing, and an invalid transition is
    /// an error.
    pub fn report_outcome(
        &mut self,
        booking: &mut BookedAction,
        outcome: ActionOutcome,
        now: Time,
        policy: &Policy,
    ) -> Result<Vec<TrustChange>, String> {
        use ActionOutcome::{Disputed, Failed, Reversed, Success};
        match (booking.outcome, outcome) {
            (Some(earlier), _) if earlier == outcome => return Ok(Vec::new()),
            (None, Success | Failed) | (Some(Success), Disputed | Reversed) => {}
            (None, _) => {
                return Err(format!(
                    "only a success can become {outcome}, and this action is pending"
                ));
            }
            (Some(earlier), _) => {
                return Err(format!(
                    "the outcome is {earlier}, which cannot become {outcome}"
                ));
            }
        }
        booking.outcome = Some(outcome);
        if outcome == Failed {
            self.budget.refund(booking.cents, booking.level, booking.at);
        }
        if booking.self_dealing {
            return Ok(Vec::new());
        }
        let good = &mut self.history.good;
        let taken_back = match (outcome, booking.credit.take()) {
            (Success, _) if !booking.flagged => {
                let mark = good.push(true, policy.history_length);
                let (step, changes) =
                    self.standing
                        .record_good_outcome(good.ratio(), booking.cents > 0, now, policy);
                booking.credit = Some(SuccessCredit { mark, step });
                return Ok(changes);
            }
            (Success | Failed, _) => {
                good.push(false, policy.history_length);
                (0.0, None)
            }
            (Disputed | Reversed, Some(credit)) => {
                good.clear(credit.mark);
                (policy.success_bonus, credit.step)
            }
            (Disputed | Reversed, None) => (0.0, None),
        };
        Ok(self
            .standing
            .record_bad_outcome(good.ratio(), taken_back, now, policy))
    }
}

impl fmt::Display for ActionOutcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
