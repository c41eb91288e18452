//! Scores, levels, limits and anomalies.
//!
//! Everything here is pure: state, an event and `now` go in, and a decision and new state come
//! out. docs/trust-model.md states the rules.

mod anomaly;
mod budget;
mod change;
mod decision;
mod detectors;
mod history;
mod level;
mod marks;
mod outcome;
mod policy;
mod simulation;
mod standing;
#[cfg(test)]
mod tests;
mod verdict;
mod window;

pub use anomaly::{Anomaly, AnomalyKind, Flag};
pub use budget::Budget;
pub use change::{Change, Effects};
pub use decision::{Actor, Attempt, Decision, Gate, Hold, Precedent};
pub use history::{History, TrackRecord};
pub use level::Level;
pub use outcome::{Booking, Outcome};
pub use policy::{Policy, Preset, money};
pub use simulation::{Event, Simulation};
pub use standing::{Admission, Assessment, Dimensions, Promotion, RoleClaim, RoleMode, Standing};
pub use verdict::{Code, LimitKind, Refusal, Verdict};
pub use window::{SharedSpend, SpendWindow};
