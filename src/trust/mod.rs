//! The trust model: scores, levels, limits and anomalies.
//!
//! Everything here is pure: it takes state, an event and `now`, and returns a decision and new
//! state. docs/trust-model.md states the rules, and defines the terms band, rung, ceiling, grant,
//! cooling, dormancy and harm.
//!
//! [`ActingAgent::decide`] is the entry point for an action. [`TrustStanding`] holds an agent's
//! score and level.

mod anomaly;
mod bit_history;
mod budget;
mod change;
mod decision;
mod detectors;
mod history;
mod level;
mod outcome;
mod policy;
mod simulation;
mod standing;
#[cfg(test)]
mod tests;
mod verdict;
mod window;

pub use anomaly::{Anomaly, AnomalyFlag, AnomalyKind};
pub use budget::SpendBudget;
pub use change::{TrustChange, TrustEffects};
pub use decision::{
    ActingAgent, ActionInput, ApprovalStatus, GateVerdict, PriorReview, TrustDecision,
};
pub use history::{BehaviourHistory, HistorySummary};
pub use level::Level;
pub use outcome::{ActionOutcome, BookedAction};
pub use policy::{Policy, Preset, format_money};
pub use simulation::{Simulation, SimulationEvent};
pub use standing::{
    PromotionRequirements, RoleAssignment, RoleClaim, RoleMode, ScoreDimensions, TrustAssessment,
    TrustStanding,
};
pub use verdict::{ActionRefusal, LimitKind, RefusalCode, Verdict};
pub use window::{SharedSpend, SpendWindow};
