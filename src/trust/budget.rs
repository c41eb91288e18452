//! The windows that one action is charged to (attp-01 sections 6.1 to 6.3).

use super::{Level, LimitKind, Policy, Refusal, SharedSpend, SpendWindow};
use crate::clock::Time;

/// Every window that an action draws on.
pub struct Budget<'a> {
    pub own: &'a mut SpendWindow,
    /// The other agents of a delegation chain, each with the level whose limits bind it.
    pub delegators: Vec<(Level, &'a mut SpendWindow)>,
    pub shared: &'a mut SharedSpend,
    /// The principal's own total across levels, which replaces the shared limit of each level.
    pub principal_daily_cents: Option<u64>,
}

impl Budget<'_> {
    /// What the agent, and every agent it acts for, may still spend today.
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

    /// When every window will have room for `cents`. `None` if they pass a limit by themselves.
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
            Some(limit) => self.shared.falls_to(limit.checked_sub(cents)?, now),
            None => {
                let room = limits.shared_daily_cents.checked_sub(cents)?;
                self.shared.at(level).falls_to(room, now)
            }
        };
        let delegators = self
            .delegators
            .iter()
            .map(|(level, spend)| (*level, &**spend));
        for (level, spend) in delegators.chain([(level, &*self.own)]) {
            let room = policy.limits(level).daily_cents.checked_sub(cents)?;
            fits_at = fits_at.max(spend.falls_to(room, now));
        }
        Some(fits_at)
    }

    pub(super) fn check(
        &mut self,
        cents: u64,
        level: Level,
        now: Time,
        policy: &Policy,
    ) -> Result<(), Refusal> {
        let limits = policy.limits(level);
        let over = |limit, what: &str, bound: u64| {
            let (amount, bound) = (policy.money(cents), policy.money(bound));
            Err(Refusal::over(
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
                .saturating_sub(self.shared.at(level).spent(now)),
        };
        if cents > shared {
            // How much the principal's other agents have spent is not the caller's business.
            let amount = policy.money(cents);
            let reason =
                format!("{amount} is above what is left of the principal's limit for 24 hours");
            return Err(Refusal::over(LimitKind::Principal, reason));
        }
        Ok(())
    }

    /// Returns the time at which the spend was booked.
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
        [&mut *self.own, self.shared.at(level)]
            .into_iter()
            .chain(delegators)
    }
}
