//! Grants and ceilings: the trust that people give, as opposed to the trust that is earned.

use serde::{Deserialize, Serialize};

use super::Standing;
use crate::clock::Time;
use crate::trust::change::{Cause, Change, GrantSource};
use crate::trust::{Level, Policy};

/// What an issuer's `attp-lN` roles mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RoleMode {
    /// The starting level and the ceiling.
    #[default]
    Grant,
    /// Only the ceiling.
    Cap,
    Ignore,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoleClaim {
    /// The credential has no roles claim, which says nothing about the agent's roles.
    Absent,
    /// The highest level among its roles, if any is one.
    Present(Option<Level>),
}

/// What an identity source says about an agent as it presents a credential.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Admission {
    pub mode: RoleMode,
    pub initial_level: Level,
    pub max_level: Level,
    pub role: RoleClaim,
    /// When the roles were true. `None` means now.
    pub issued_at: Option<Time>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Admitted {
    /// The highest level for the token being minted.
    pub cap: Level,
    pub changes: Vec<Change>,
}

impl Standing {
    /// Applies a source's roles and bounds. The first call also grants its `initial_level`.
    pub fn admit(&mut self, admission: &Admission, now: Time, policy: &Policy) -> Admitted {
        let mut changes = self.settle(now, policy);
        let first = !std::mem::replace(&mut self.admitted, true);
        let mut cause = Cause::Ceiling;
        let initial = admission.initial_level.min(admission.max_level);
        if first && initial > Level::L0 {
            self.raise(initial, GrantSource::Initial, &mut changes);
            cause = Cause::Grant;
        }

        // `iat` counts whole seconds, so a token from this second is not older than now.
        let issued_at = admission
            .issued_at
            .unwrap_or(Time::from_seconds(now.seconds()));
        let (role, current) = match (admission.mode, admission.role) {
            (RoleMode::Ignore, _) => (Level::L4, true),
            (_, RoleClaim::Absent) => (Level::L0, false),
            (_, RoleClaim::Present(role)) => {
                let current = admission.issued_at.is_none() || issued_at >= self.roles_seen_at;
                self.roles_seen_at = self.roles_seen_at.max(issued_at);
                (role.unwrap_or_default(), current)
            }
        };
        let cap = role.min(admission.max_level);
        if current {
            self.role_ceiling = role;
            if admission.mode == RoleMode::Grant && cap > self.highest_role {
                self.highest_role = cap;
                self.raise(cap, GrantSource::Role, &mut changes);
                cause = Cause::Grant;
            }
        }

        let ceiling = self.role_ceiling.min(admission.max_level);
        if ceiling != self.ceiling {
            changes.push(Change::Ceiling {
                from: self.ceiling,
                to: ceiling,
            });
            self.ceiling = ceiling;
        }
        self.conclude(cause, policy, &mut changes);
        Admitted { cap, changes }
    }

    /// An operator's grant: sets the level, up or down, and clears every penalty. The ceiling
    /// still holds.
    pub fn grant(&mut self, level: Level, now: Time, policy: &Policy) -> Vec<Change> {
        let mut changes = self.settle(now, policy);
        changes.push(Change::Grant {
            level,
            source: GrantSource::Operator,
        });
        self.granted = level;
        self.set_rung(level);
        self.cooling = None;
        self.active_at = self.settled_at;
        (self.bonus, self.harm) = (self.bonus.max(0.0), 0.0);
        (self.anomaly_at, self.critical_at) = (None, None);
        self.pardons = self.pardons.wrapping_add(1);
        self.refreeze(policy);
        self.conclude(Cause::Grant, policy, &mut changes);
        changes
    }

    fn raise(&mut self, level: Level, source: GrantSource, changes: &mut Vec<Change>) {
        changes.push(Change::Grant { level, source });
        self.granted = self.granted.max(level);
        self.set_rung(self.rung.max(level));
        if let Some(cooling) = &mut self.cooling {
            cooling.limit_level = cooling.limit_level.max(level);
        }
    }
}
