//! Checks and charges the spend limits of one action (attp-01 sections 6.1 to 6.3).

use super::{ActionRefusal, Level, LimitKind, Policy, SharedSpend, SpendWindow};
use crate::clock::Time;

/// Every spend window that an action is charged to.
pub struct SpendBudget<'a> {
    pub own: &'a mut SpendWindow,
    /// The other agents in the delegation chain, each with the level whose limits apply to it.
    pub delegators: Vec<(Level, &'a mut SpendWindow)>,
    pub shared: &'a mut SharedSpend,
    /// The principal's own daily limit across all levels. If set, it replaces each level's shared
    /// limit.
    pub principal_daily_cents: Option<u64>,
}

impl SpendBudget<'_> {
    /// How much may still be spent within the 24-hour limits of the agent and all its delegators.
    pub(super) fn remaining(&self, level: Level, now: Time, policy: &Policy) -> u64 {
        let left = |level: Level, window: &SpendWindow| {
            policy
                .limits(level)
                .daily_cents
                .saturating_sub(window.spent(now))
        };
        let others = self
            .delegators
            .iter()
            .map(|(level, window)| left(*level, window));
        others.fold(left(level, self.own), u64::min)
    }

    /// When every window will have room for `cents`. `None` if the amount alone exceeds a limit.
    pub(super) fn fits_at(
        &mut self,
        cents: u64,
        level: Level,
        now: Time,
        policy: &Policy,
    ) -> Option<Time> {
        let limits = policy.limits(level);
        limits.per_action_cents.checked_sub(cents)?;
        let mut fits_at = match self.principal_daily_cents {
            Some(limit) => self
                .shared
                .time_when_at_most(limit.checked_sub(cents)?, now),
            None => {
                let room = limits.shared_daily_cents.checked_sub(cents)?;
                self.shared.window_mut(level).time_when_at_most(room, now)
            }
        };
        let delegators = self
            .delegators
            .iter()
            .map(|(level, spend)| (*level, &**spend));
        for (level, spend) in delegators.chain([(level, &*self.own)]) {
            let room = policy.limits(level).daily_cents.checked_sub(cents)?;
            fits_at = fits_at.max(spend.time_when_at_most(room, now));
        }
        Some(fits_at)
    }

    pub(super) fn check_limits(
        &mut self,
        cents: u64,
        level: Level,
        now: Time,
        policy: &Policy,
    ) -> Result<(), ActionRefusal> {
        let limits = policy.limits(level);
        let over = |limit, what: &str, bound: u64| {
            let (amount, bound) = (policy.format_money(cents), policy.format_money(bound));
            Err(ActionRefusal::over_limit(
                limit,
                format!("{amount} is above the {bound} {what}"),
            ))
        };
        if cents > limits.per_action_cents {
            let what = format!("that {level} allows for one action");
            return over(LimitKind::PerAction, &what, limits.per_action_cents);
        }
        let remaining = self.remaining(level, now, policy);
        if cents > remaining {
            return over(
                LimitKind::Daily,
                "left of the agent's limit for 24 hours",
                remaining,
            );
        }
        let shared = match self.principal_daily_cents {
            Some(limit) => limit.saturating_sub(self.shared.spent(now)),
            None => limits
                .shared_daily_cents
                .saturating_sub(self.shared.window_mut(level).spent(now)),
        };
        if cents > shared {
            // The message omits the remainder, which would reveal what the principal's other agents
            // have spent.
            let amount = policy.format_money(cents);
            let reason =
                format!("{amount} is above what is left of the principal's limit for 24 hours");
            return Err(ActionRefusal::over_limit(LimitKind::Principal, reason));
        }
        Ok(())
    }

    /// Adds the amount to every window, and returns the time at which it was booked.
    pub(super) fn spend(&mut self, cents: u64, level: Level, now: Time) -> Time {
        let at = self
            .windows(level)
            .fold(now, |at, window| window.booking_time(at));
        self.windows(level).for_each(|window| window.add(cents, at));
        at
    }

    pub(super) fn refund(&mut self, cents: u64, level: Level, booked_at: Time) {
        self.windows(level)
            .for_each(|window| window.refund(cents, booked_at));
    }

    fn windows(&mut self, level: Level) -> impl Iterator<Item = &mut SpendWindow> {
        let delegators = self.delegators.iter_mut().map(|(_, window)| &mut **window);
        [&mut *self.own, self.shared.window_mut(level)]
            .into_iter()
            .chain(delegators)
    }
}
