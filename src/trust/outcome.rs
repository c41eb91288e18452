//! How an allowed action ended, and what that earns.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::standing::Step;
use super::{Actor, Attempt, Change, Level, Policy};
use crate::clock::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Success,
    Failed,
    Disputed,
    Reversed,
}

/// An allowed action, from its decision to its last outcome.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Booking {
    cents: u64,
    level: Level,
    at: Time,
    flagged: bool,
    self_dealing: bool,
    outcome: Option<Outcome>,
    credit: Option<Credit>,
}

/// What a good outcome earned.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Credit {
    mark: u64,
    step: Option<Step>,
}

impl Booking {
    pub(super) fn new(attempt: &Attempt, flagged: bool, level: Level, at: Time) -> Self {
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
    pub fn outcome(&self) -> Option<Outcome> {
        self.outcome
    }

    pub fn is_flagged(&self) -> bool {
        self.flagged
    }
}

impl Actor<'_> {
    /// Fails a pending action that never began. That says nothing of the agent, so unlike a
    /// reported failure it leaves the score alone.
    pub fn cancel(&mut self, booking: &mut Booking) {
        if booking.outcome.is_none() {
            booking.outcome = Some(Outcome::Failed);
            self.budget.refund(booking.cents, booking.level, booking.at);
        }
    }

    /// Applies an outcome. The same one again changes nothing; the error explains any other
    /// move that is not allowed.
    pub fn report(
        &mut self,
        booking: &mut Booking,
        outcome: Outcome,
        now: Time,
        policy: &Policy,
    ) -> Result<Vec<Change>, String> {
        use Outcome::{Disputed, Failed, Reversed, Success};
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
                        .credit(good.ratio(), booking.cents > 0, now, policy);
                booking.credit = Some(Credit { mark, step });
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
        Ok(self.standing.debit(good.ratio(), taken_back, now, policy))
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
