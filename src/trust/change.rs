//! What happened to an agent's standing, in the words of the audit chain.

use serde::Serialize;

use super::{Anomaly, Level};
use crate::clock::Time;

/// One audit entry, but for the agent's id and the time.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(
    tag = "type",
    rename_all = "camelCase",
    rename_all_fields = "camelCase"
)]
pub enum Change {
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
        cause: Cause,
    },
    Attestation {
        attested: bool,
        until: Option<Time>,
    },
    /// The principal approved a promotion to L4.
    Approval,
    Penalty {
        offence: Offence,
        points: f64,
    },
    Anomaly(Anomaly),
    Dismissal {
        anomaly: u64,
        points: f64,
    },
}

/// The result of something that may cost points.
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use = "the agent may have to be quarantined"]
pub struct Effects {
    pub changes: Vec<Change>,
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
pub enum Cause {
    Grant,
    Ceiling,
    Promotion,
    /// The score fell out of the level's band.
    Score,
    CriticalAnomaly,
    Dormancy,
    /// Activity ended a dormancy.
    Activity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Offence {
    OverLimit,
    FailedChallenge,
    Gate,
}

impl Effects {
    pub(super) fn add(&mut self, more: Self) {
        self.changes.extend(more.changes);
        self.quarantine |= more.quarantine;
    }
}

/// Points as they are shown: to a hundredth.
pub(super) fn shown(points: f64) -> f64 {
    (points * 100.0).round() / 100.0
}
