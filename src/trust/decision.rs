//! Decides one action of an agent that is authenticated and not stopped.
//!
//! The checks run in this order: scope and level, compliance gates, limits, and need for review.

use super::change::PenaltyReason;
use super::policy::ProbingRule;
use super::{
    ActionRefusal, AnomalyFlag, AnomalyKind, BehaviourHistory, BookedAction, Level, LimitKind,
    Policy, RefusalCode, SpendBudget, TrustAssessment, TrustEffects, TrustStanding,
};
use crate::clock::Time;
use crate::text::printable;

/// The state of one agent that an action or its outcome reads and changes.
pub struct ActingAgent<'a> {
    pub standing: &'a mut TrustStanding,
    pub history: &'a mut BehaviourHistory,
    pub budget: SpendBudget<'a>,
}

/// An action that an agent asks to take, with the facts that the caller has looked up.
#[derive(Clone, Debug)]
pub struct ActionInput<'a> {
    pub action: &'a str,
    pub in_scope: bool,
    /// The amount in the base currency. Zero for an action that is not financial.
    pub cents: u64,
    pub counterparty: Option<&'a str>,
    /// The counterparty is an agent of the same principal.
    pub self_dealing: bool,
    /// The minimum level that the client requires.
    pub min_level: Level,
    /// The highest level at which the agent may act: the lowest of its token's and its delegators'.
    pub level_cap: Level,
    pub gate: GateVerdict,
    pub approval: ApprovalStatus,
    pub prior_review: PriorReview,
}

/// The combined verdict of the compliance gates.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum GateVerdict {
    #[default]
    Allow,
    Review {
        reason: String,
    },
    /// `code` is `SanctionsMatch` or `GateDeny`, and `penalty` is in points.
    Deny {
        code: RefusalCode,
        reason: String,
        penalty: f64,
    },
}

/// Whether a reviewer has approved this action.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ApprovalStatus {
    /// It may still be held for review.
    Unapproved,
    /// It was held, and a reviewer approved it.
    Approved {
        /// It has an anomaly that is not dismissed. The penalty has been charged already.
        flagged: bool,
        /// The approver saw every reason for which the gates now ask for a review.
        gate_reasons_seen: bool,
    },
}

/// The review status of the agent's recent actions with the same name, counterparty and amount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum PriorReview {
    #[default]
    None,
    Held,
    Rejected,
}

/// The result of [`ActingAgent::decide`].
#[derive(Clone, Debug)]
pub struct TrustDecision {
    /// `None` if the action is allowed.
    pub refusal: Option<ActionRefusal>,
    /// The level at which the action was decided.
    pub level: Level,
    pub day_remaining_cents: u64,
    /// False if the action was refused before the gates' verdict was considered.
    pub reached_gates: bool,
    pub anomalies: Vec<AnomalyKind>,
    /// The anomalies other than self-dealing, in the form that an operator can dismiss.
    pub flag: Option<AnomalyFlag>,
    /// For an allowed action, the record needed to apply its outcome.
    pub booking: Option<BookedAction>,
    pub effects: TrustEffects,
}

impl ActionInput<'_> {
    /// Whether this is an approved payment whose anomaly is not dismissed. Matching payments stay
    /// held even after the approval is used: a gate would flag a repeat again, but a detector fires
    /// only once.
    pub fn is_approved_anomalous_payment(&self) -> bool {
        self.cents > 0
            && matches!(
                self.approval,
                ApprovalStatus::Approved { flagged: true, .. }
            )
    }
}

impl ActingAgent<'_> {
    /// Decides the action, and applies its spend, penalties and effect on the baseline.
    pub fn decide(&mut self, attempt: &ActionInput, now: Time, policy: &Policy) -> TrustDecision {
        let assessment = self.standing.assess(now, policy);
        let delegators = self.budget.delegators.iter().map(|(level, _)| *level);
        let limit_level =
            delegators.fold(assessment.limit_level.min(attempt.level_cap), Level::min);
        let scope_and_level = check_scope_and_level(attempt, &assessment, limit_level);
        let mut decision = TrustDecision {
            refusal: None,
            level: assessment.level.min(attempt.level_cap),
            day_remaining_cents: 0,
            reached_gates: scope_and_level.is_ok(),
            anomalies: Vec::new(),
            flag: None,
            booking: None,
            effects: TrustEffects::default(),
        };
        if attempt.approval == ApprovalStatus::Unapproved {
            let per_action = policy.limits(limit_level).per_action_cents;
            decision.anomalies =
                self.history
                    .observe_attempt(attempt.cents, per_action, now, policy);
        }
        let checked = scope_and_level
            .and_then(|()| self.check_gate(attempt, &mut decision, now, policy))
            .and_then(|()| self.check_limits(attempt, limit_level, &mut decision, now, policy));
        decision.refusal = match checked {
            Ok(()) => self
                .allow_or_hold(attempt, limit_level, &mut decision, now, policy)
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
        attempt: &ActionInput,
        decision: &mut TrustDecision,
        now: Time,
        policy: &Policy,
    ) -> Result<(), ActionRefusal> {
        let GateVerdict::Deny {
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
                .merge(self.standing.charge_gate_penalty(*penalty, now, policy));
        }
        Err(ActionRefusal::new(*code, reason))
    }

    fn check_limits(
        &mut self,
        attempt: &ActionInput,
        level: Level,
        decision: &mut TrustDecision,
        now: Time,
        policy: &Policy,
    ) -> Result<(), ActionRefusal> {
        if attempt.cents > 0
            && let Err(refusal) = self.budget.check_limits(attempt.cents, level, now, policy)
        {
            if self.exceeds_own_limits(attempt, now, policy)
                && self.history.try_count_penalty(now, policy)
            {
                let cost = policy.over_limit_cost;
                decision.effects.merge(self.standing.charge_capped(
                    PenaltyReason::OverLimit,
                    cost,
                    now,
                    policy,
                ));
            }
            let fits_at = self.budget.fits_at(attempt.cents, level, now, policy);
            return Err(refusal.with_retry_at(fits_at, now));
        }
        let rate = policy.limits(level).calls_per_minute;
        if self.history.calls.spent(now) >= rate.into() {
            let reason =
                format!("the agent has made the {rate} calls a minute that {level} allows");
            let max_calls = u64::from(rate).checked_sub(1);
            let fits_at = max_calls.map(|max| self.history.calls.time_when_at_most(max, now));
            return Err(
                ActionRefusal::over_limit(LimitKind::Rate, reason).with_retry_at(fits_at, now)
            );
        }
        if policy.probing_rule == ProbingRule::NearLimit
            && decision.anomalies.contains(&AnomalyKind::Probing)
        {
            let reason = "too many recent amounts were close to the limit for one action";
            let fits_at = self.history.probes.ends_at(policy);
            return Err(ActionRefusal::over_limit(LimitKind::Rate, reason.into())
                .with_retry_at(fits_at, now));
        }
        Ok(())
    }

    /// Whether the amount exceeds the agent's own limits, which costs it points. There is no
    /// penalty for exceeding a narrower token or another agent's limit, or for an action that a
    /// reviewer approved.
    fn exceeds_own_limits(&self, attempt: &ActionInput, now: Time, policy: &Policy) -> bool {
        let limits = policy.limits(self.standing.assess(now, policy).limit_level);
        let left = limits
            .daily_cents
            .saturating_sub(self.budget.own.spent(now));
        attempt.approval == ApprovalStatus::Unapproved
            && attempt.cents > limits.per_action_cents.min(left)
    }

    /// The last step, for an action within its limits: holds it for review if needed, and otherwise
    /// books its spend and adds it to the baseline.
    fn allow_or_hold(
        &mut self,
        attempt: &ActionInput,
        level: Level,
        decision: &mut TrustDecision,
        now: Time,
        policy: &Policy,
    ) -> Result<(), ActionRefusal> {
        self.history.calls.add(1, now);
        let comparison = self.history.compare_with_baseline(attempt, now, policy);
        let flagged = match attempt.approval {
            ApprovalStatus::Approved {
                flagged,
                gate_reasons_seen,
            } => match &attempt.gate {
                GateVerdict::Review { reason } if !gate_reasons_seen => {
                    return Err(ActionRefusal::new(RefusalCode::ReviewRequired, reason));
                }
                _ => flagged,
            },
            ApprovalStatus::Unapproved => {
                decision.anomalies.extend(&comparison.kinds);
                self.charge_anomalies(decision, now, policy);
                check_review_needed(attempt, decision)?;
                decision.flag.is_some()
            }
        };
        if self
            .history
            .add_to_baseline(attempt, &comparison, flagged, now, policy)
        {
            decision.anomalies.push(AnomalyKind::SelfDealing);
        }
        let changes = self
            .standing
            .record_action(self.history.usual.ratio(), now, policy);
        decision.effects.changes.extend(changes);
        let booked_at = match attempt.cents {
            0 => now,
            cents => self.budget.spend(cents, level, now),
        };
        decision.booking = Some(BookedAction::new(attempt, flagged, level, booked_at));
        Ok(())
    }

    fn charge_anomalies(&mut self, decision: &mut TrustDecision, now: Time, policy: &Policy) {
        if !decision.anomalies.is_empty() {
            decision.anomalies.sort();
            let kinds = decision.anomalies.clone();
            let (flag, effects) = self
                .history
                .ledger
                .record(kinds, self.standing, now, policy);
            decision.flag = Some(flag);
            decision.effects.merge(effects);
        }
    }
}

fn check_scope_and_level(
    attempt: &ActionInput,
    assessment: &TrustAssessment,
    limit_level: Level,
) -> Result<(), ActionRefusal> {
    if !attempt.in_scope {
        let action = printable(attempt.action, 80);
        let reason = format!("the action \"{action}\" is not in the agent's scope");
        return Err(ActionRefusal::new(RefusalCode::ScopeDenied, reason));
    }
    let level = assessment.level.min(attempt.level_cap);
    let reason = if level < attempt.min_level {
        format!(
            "the action needs {}, and the agent acts at {level}",
            attempt.min_level
        )
    } else if attempt.cents == 0 || limit_level > Level::L0 {
        return Ok(());
    } else if let Some(until) = assessment
        .cooling_until
        .filter(|_| assessment.limit_level == Level::L0)
    {
        format!("the agent's new level is cooling, and it can move no money until {until}")
    } else {
        "the agent acts at L0, which can move no money".into()
    };
    Err(ActionRefusal::new(RefusalCode::TrustInsufficient, reason))
}

/// Refuses an action that needs review, matches a rejected one, or has caused a quarantine.
fn check_review_needed(
    attempt: &ActionInput,
    decision: &TrustDecision,
) -> Result<(), ActionRefusal> {
    let reason = if attempt.prior_review == PriorReview::Rejected {
        return Err(ActionRefusal::unreviewable(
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
        return Err(ActionRefusal::new(RefusalCode::KillSwitchActive, reason));
    } else if let GateVerdict::Review { reason } = &attempt.gate {
        reason
    } else if attempt.prior_review == PriorReview::Held {
        "an action with this name, counterparty and amount was held in the last 24 hours, so this one is held for review too"
    } else {
        return Ok(());
    };
    Err(ActionRefusal::new(RefusalCode::ReviewRequired, reason))
}
