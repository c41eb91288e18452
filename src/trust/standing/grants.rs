//! Grants and ceilings: levels set by roles and operators, as opposed to earned ones.

use serde::{Deserialize, Serialize};

use super::TrustStanding;
use crate::clock::Time;
use crate::trust::change::{GrantSource, LevelChangeCause, TrustChange};
use crate::trust::{Level, Policy};

/// What an issuer's `attp-lN` roles mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RoleMode {
    /// The role sets the starting level and the ceiling.
    #[default]
    Grant,
    /// The role sets only the ceiling.
    Cap,
    Ignore,
}

/// The level that a credential's roles claim gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoleClaim {
    /// The credential has no roles claim, so the agent's roles are unknown.
    Absent,
    /// The highest level among the roles, or `None` if no role names a level.
    Present(Option<Level>),
}

/// The role in an agent's credential, with the level settings of the credential's source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoleAssignment {
    pub mode: RoleMode,
    pub initial_level: Level,
    pub max_level: Level,
    pub role: RoleClaim,
    /// When the credential was issued. `None` means now.
    pub issued_at: Option<Time>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AppliedRoles {
    /// The highest level for the token being minted.
    pub level_cap: Level,
    pub changes: Vec<TrustChange>,
}

impl TrustStanding {
    /// Updates the grant and the ceiling from a credential's role. The first call also grants the
    /// source's `initial_level`.
    pub fn apply_roles(
        &mut self,
        assignment: &RoleAssignment,
        now: Time,
        policy: &Policy,
    ) -> AppliedRoles {
        let mut changes = self.catch_up(now, policy);
        let is_first = !std::mem::replace(&mut self.admitted, true);
        let mut cause = LevelChangeCause::Ceiling;
        let initial = assignment.initial_level.min(assignment.max_level);
        if is_first && initial > Level::L0 {
            self.grant_at_least(initial, GrantSource::Initial, &mut changes);
            cause = LevelChangeCause::Grant;
        }

        // `iat` is in whole seconds, so truncate `now` too, or a token from this second would look
        // older.
        let issued_at = assignment
            .issued_at
            .unwrap_or(Time::from_seconds(now.seconds()));
        let (role, is_current) = match (assignment.mode, assignment.role) {
            (RoleMode::Ignore, _) => (Level::L4, true),
            (_, RoleClaim::Absent) => (Level::L0, false),
            (_, RoleClaim::Present(role)) => {
                let is_current = assignment.issued_at.is_none() || issued_at >= self.roles_seen_at;
                self.roles_seen_at = self.roles_seen_at.max(issued_at);
                (role.unwrap_or_default(), is_current)
            }
        };
        let level_cap = role.min(assignment.max_level);
        if is_current {
            self.role_ceiling = role;
            if assignment.mode == RoleMode::Grant && level_cap > self.highest_role {
                self.highest_role = level_cap;
                self.grant_at_least(level_cap, GrantSource::Role, &mut changes);
                cause = LevelChangeCause::Grant;
            }
        }

        let ceiling = self.role_ceiling.min(assignment.max_level);
        if ceiling != self.ceiling {
            changes.push(TrustChange::Ceiling {
                from: self.ceiling,
                to: ceiling,
            });
            self.ceiling = ceiling;
        }
        self.update_level(cause, policy, &mut changes);
        AppliedRoles { level_cap, changes }
    }

    /// Applies an operator's grant: sets the level, up or down, and clears every penalty. The
    /// ceiling still applies.
    pub fn grant(&mut self, level: Level, now: Time, policy: &Policy) -> Vec<TrustChange> {
        let mut changes = self.catch_up(now, policy);
        changes.push(TrustChange::Grant {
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
        self.update_level(LevelChangeCause::Grant, policy, &mut changes);
        changes
    }

    fn grant_at_least(
        &mut self,
        level: Level,
        source: GrantSource,
        changes: &mut Vec<TrustChange>,
    ) {
        changes.push(TrustChange::Grant { level, source });
        self.granted = self.granted.max(level);
        self.set_rung(self.rung.max(level));
        if let Some(cooling) = &mut self.cooling {
            cooling.limit_level = cooling.limit_level.max(level);
        }
    }
}
