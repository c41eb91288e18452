//! Changes to an agent's standing, in the form in which they are written to the audit chain.

use serde::Serialize;

use super::{Anomaly, Level};
use crate::clock::Time;

/// The content of one audit entry, without the agent's id and the time.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(
    tag = "type",
    rename_all = "camelCase",
    rename_all_fields = "camelCase"
)]
pub enum TrustChange {
    Grant {
        level: Level,
        source: GrantSource,
    },
    Ceiling {
        from: Level,
        to: Level,
    },
    Level {
        from: Level,
        to: Level,
        score: u8,
        cause: LevelChangeCause,
    },
    Attestation {
        attested: bool,
        until: Option<Time>,
    },
    /// The principal approved a promotion to L4.
    Approval,
    Penalty {
        offence: PenaltyReason,
        points: f64,
    },
    Anomaly(Anomaly),
    Dismissal {
        anomaly: u64,
        points: f64,
    },
}

/// The result of an operation that may charge a penalty.
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use = "the agent may have to be quarantined"]
pub struct TrustEffects {
    pub changes: Vec<TrustChange>,
    /// The agent must be stopped in the same commit.
    pub quarantine: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum GrantSource {
    Initial,
    Role,
    Operator,
}

/// Why a level changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum LevelChangeCause {
    Grant,
    Ceiling,
    Promotion,
    /// The score fell out of the level's band.
    Score,
    CriticalAnomaly,
    Dormancy,
    /// An action or an issued token ended a dormancy.
    Activity,
}

/// What a penalty was charged for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum PenaltyReason {
    OverLimit,
    FailedChallenge,
    Gate,
}

impl TrustEffects {
    pub(super) fn merge(&mut self, more: Self) {
        self.changes.extend(more.changes);
        self.quarantine |= more.quarantine;
    }
}

/// Rounds points to two decimals, for display and the audit chain.
pub(super) fn round_points(points: f64) -> f64 {
    (points * 100.0).round() / 100.0
}
