//! Deciding one action of an agent that is identified and not stopped.

use super::change::Offence;
use super::policy::ProbingRule;
use super::{
    AnomalyKind, Assessment, Booking, Budget, Code, Effects, Flag, History, Level, LimitKind,
    Policy, Refusal, Standing,
};
use crate::clock::Time;
use crate::text::printable;

/// The state that an action or its outcome reads and changes.
pub struct Actor<'a> {
    pub standing: &'a mut Standing,
    pub history: &'a mut History,
    pub budget: Budget<'a>,
}

#[derive(Clone, Debug)]
pub struct Attempt<'a> {
    pub action: &'a str,
    pub in_scope: bool,
    /// In the base currency. Zero is an action that is not financial.
    pub cents: u64,
    pub counterparty: Option<&'a str>,
    /// The counterparty is an agent of the same principal.
    pub self_dealing: bool,
    /// The level that the platform asks for.
    pub min_level: Level,
    /// The lowest level of the token and of the agents that delegated.
    pub cap: Level,
    pub gate: Gate,
    pub hold: Hold,
    pub precedent: Precedent,
}

/// What the compliance gates, taken together, say about an attempt.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Gate {
    #[default]
    Allow,
    Review {
        reason: String,
    },
    /// `code` is `SanctionsMatch` or `GateDeny`, and `penalty` is in points.
    Deny {
        code: Code,
        reason: String,
        penalty: f64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    Possible,
    /// A person approved it. Its anomalies, if it was `flagged`, have been charged already.
    Lifted {
        flagged: bool,
        /// The approver saw every reason for which the gates now ask for a review.
        gates_seen: bool,
    },
}

/// What lately became of the agent's actions with the same name, counterparty and amount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precedent {
    #[default]
    None,
    Held,
    Rejected,
}

#[derive(Clone, Debug)]
pub struct Decision {
    /// `None` if the action is allowed.
    pub refusal: Option<Refusal>,
    /// The level at which it was judged.
    pub level: Level,
    pub day_remaining_cents: u64,
    /// False if it was refused before the gates had their turn.
    pub reached_gates: bool,
    pub anomalies: Vec<AnomalyKind>,
    /// The anomalies other than self-dealing, as an operator can dismiss them.
    pub flag: Option<Flag>,
    /// For an allowed action: what its outcome will need.
    pub booking: Option<Booking>,
    pub effects: Effects,
}

impl Attempt<'_> {
    /// An approved payment with an anomaly that stands. Its like stays held even when the approval is
    /// used: a gate would object to a second one by itself, but a detector fires only once.
    pub fn is_suspect_payment(&self) -> bool {
        self.cents > 0 && matches!(self.hold, Hold::Lifted { flagged: true, .. })
    }
}

impl Actor<'_> {
    pub fn decide(&mut self, attempt: &Attempt, now: Time, policy: &Policy) -> Decision {
        let own = self.standing.assess(now, policy);
        let delegators = self.budget.delegators.iter().map(|(level, _)| *level);
        let limit_level = delegators.fold(own.limit_level.min(attempt.cap), Level::min);
        let trusted = check_trust(attempt, &own, limit_level);
        let mut decision = Decision {
            refusal: None,
            level: own.level.min(attempt.cap),
            day_remaining_cents: 0,
            reached_gates: trusted.is_ok(),
            anomalies: Vec::new(),
            flag: None,
            booking: None,
            effects: Effects::default(),
        };
        if attempt.hold == Hold::Possible {
            let per_action = policy.limits(limit_level).per_action_cents;
            decision.anomalies = self.history.watch(attempt.cents, per_action, now, policy);
        }
        let checked = trusted
            .and_then(|()| self.check_gate(attempt, &mut decision, now, policy))
            .and_then(|()| self.check_limits(attempt, limit_level, &mut decision, now, policy));
        decision.refusal = match checked {
            Ok(()) => self
                .admit(attempt, limit_level, &mut decision, now, policy)
                .err(),
            Err(refusal) => {
                self.charge_anomalies(&mut decision, now, policy);
                Some(refusal)
            }
        };
        decision.day_remaining_cents = self.budget.remaining(limit_level, now, policy);
        decision
    }

    fn check_gate(
        &mut self,
        attempt: &Attempt,
        decision: &mut Decision,
        now: Time,
        policy: &Policy,
    ) -> Result<(), Refusal> {
        let Gate::Deny {
            code,
            reason,
            penalty,
        } = &attempt.gate
        else {
            return Ok(());
        };
        if *penalty > 0.0 {
            decision
                .effects
                .add(self.standing.penalise(*penalty, now, policy));
        }
        Err(Refusal::new(*code, reason))
    }

    fn check_limits(
        &mut self,
        attempt: &Attempt,
        level: Level,
        decision: &mut Decision,
        now: Time,
        policy: &Policy,
    ) -> Result<(), Refusal> {
        if attempt.cents > 0
            && let Err(refusal) = self.budget.check(attempt.cents, level, now, policy)
        {
            if self.passes_own_limits(attempt, now, policy) && self.history.take_fine(now, policy) {
                let cost = policy.over_limit_cost;
                decision
                    .effects
                    .add(self.standing.fine(Offence::OverLimit, cost, now, policy));
            }
            let fits_at = self.budget.fits_at(attempt.cents, level, now, policy);
            return Err(refusal.until(fits_at, now));
        }
        let rate = policy.limits(level).calls_per_minute;
        if self.history.calls.spent(now) >= rate.into() {
            let reason =
                format!("the agent has made the {rate} calls a minute that {level} allows");
            let room = u64::from(rate).checked_sub(1);
            let fits_at = room.map(|room| self.history.calls.falls_to(room, now));
            return Err(Refusal::over(LimitKind::Rate, reason).until(fits_at, now));
        }
        if policy.probing_rule == ProbingRule::NearLimit
            && decision.anomalies.contains(&AnomalyKind::Probing)
        {
            let reason = "too many recent amounts were close to the limit for one action";
            let fits_at = self.history.probes.ends_at(policy);
            return Err(Refusal::over(LimitKind::Rate, reason.into()).until(fits_at, now));
        }
        Ok(())
    }

    /// A narrower token, another agent's limit or a person's approval is not the agent's fault.
    fn passes_own_limits(&self, attempt: &Attempt, now: Time, policy: &Policy) -> bool {
        let limits = policy.limits(self.standing.assess(now, policy).limit_level);
        let left = limits
            .daily_cents
            .saturating_sub(self.budget.own.spent(now));
        attempt.hold == Hold::Possible && attempt.cents > limits.per_action_cents.min(left)
    }

    /// An action within its limits goes ahead, unless a person has to see it first.
    fn admit(
        &mut self,
        attempt: &Attempt,
        level: Level,
        decision: &mut Decision,
        now: Time,
        policy: &Policy,
    ) -> Result<(), Refusal> {
        self.history.calls.add(1, now);
        let comparison = self.history.compare(attempt, now, policy);
        let flagged = match attempt.hold {
            Hold::Lifted {
                flagged,
                gates_seen,
            } => match &attempt.gate {
                Gate::Review { reason } if !gates_seen => {
                    return Err(Refusal::new(Code::ReviewRequired, reason));
                }
                _ => flagged,
            },
            Hold::Possible => {
                decision.anomalies.extend(&comparison.kinds);
                self.charge_anomalies(decision, now, policy);
                check_hold(attempt, decision)?;
                decision.flag.is_some()
            }
        };
        if self
            .history
            .learn(attempt, &comparison, flagged, now, policy)
        {
            decision.anomalies.push(AnomalyKind::SelfDealing);
        }
        let changes = self
            .standing
            .note_action(self.history.usual.ratio(), now, policy);
        decision.effects.changes.extend(changes);
        let booked_at = match attempt.cents {
            0 => now,
            cents => self.budget.spend(cents, level, now),
        };
        decision.booking = Some(Booking::new(attempt, flagged, level, booked_at));
        Ok(())
    }

    fn charge_anomalies(&mut self, decision: &mut Decision, now: Time, policy: &Policy) {
        if !decision.anomalies.is_empty() {
            decision.anomalies.sort();
            let kinds = decision.anomalies.clone();
            let (flag, effects) = self
                .history
                .ledger
                .record(kinds, self.standing, now, policy);
            decision.flag = Some(flag);
            decision.effects.add(effects);
        }
    }
}

fn check_trust(attempt: &Attempt, own: &Assessment, limit_level: Level) -> Result<(), Refusal> {
    if !attempt.in_scope {
        let action = printable(attempt.action, 80);
        let reason = format!("the action \"{action}\" is not in the agent's scope");
        return Err(Refusal::new(Code::ScopeDenied, reason));
    }
    let level = own.level.min(attempt.cap);
    let reason = if level < attempt.min_level {
        format!(
            "the action needs {}, and the agent acts at {level}",
            attempt.min_level
        )
    } else if attempt.cents == 0 || limit_level > Level::L0 {
        return Ok(());
    } else if let Some(until) = own.cooling_until.filter(|_| own.limit_level == Level::L0) {
        format!("the agent's new level is cooling, and it can move no money until {until}")
    } else {
        "the agent acts at L0, which can move no money".into()
    };
    Err(Refusal::new(Code::TrustInsufficient, reason))
}

fn check_hold(attempt: &Attempt, decision: &Decision) -> Result<(), Refusal> {
    let reason = if attempt.precedent == Precedent::Rejected {
        return Err(Refusal::unreviewable(
            "a reviewer rejected an action with this name, counterparty and amount in the last 24 hours",
        ));
    } else if decision
        .flag
        .as_ref()
        .is_some_and(|flag| flag.anomaly.critical)
    {
        "the action is unusual for this agent in several ways, and is held for review"
    } else if decision.anomalies.contains(&AnomalyKind::Probing) {
        "the agent's recent amounts look like probing, and the action is held for review"
    } else if decision.effects.quarantine {
        let reason = "this action's anomalies put the agent in quarantine";
        return Err(Refusal::new(Code::KillSwitchActive, reason));
    } else if let Gate::Review { reason } = &attempt.gate {
        reason
    } else if attempt.precedent == Precedent::Held {
        "an action with this name, counterparty and amount was held in the last 24 hours, so this one is held for review too"
    } else {
        return Ok(());
    };
    Err(Refusal::new(Code::ReviewRequired, reason))
}
