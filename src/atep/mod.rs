//! Portable track records (ATEP, draft-stone-atep-01). Section numbers in this module refer to that
//! draft. The module is pure: the caller supplies the time, the signing key and random ids.
//!
//! A [`TrackRecord`] changes only by applying a [`WorkLogEvent`], and each event is appended to the
//! agent's work log in the same commit. A passport can therefore be recomputed from the log.

mod badges;
mod criteria;
mod import;
mod passport;
mod portable;
mod record;
mod session;
mod settings;
#[cfg(test)]
mod tests;
mod tier;
mod vcap;

pub use badges::{Badge, BadgeRule};
pub use criteria::{AwardCriteria, TaskRequirement};
pub use import::{ImportedPassport, ImportedPassports, TrustedPlatform};
pub use passport::{Passport, PassportIssuer, PassportView, SessionStatistics};
pub use portable::{EnvelopeFormat, PassportSigner, sign_for_partner};
pub use record::{TrackRecord, WorkLogEvent};
pub use session::{SessionStatus, WorkSession, check_event_type, parse_host};
pub use settings::AtepSettings;
pub use tier::{Tier, TierDefinition, TierLadder, TierState};
pub use vcap::{EscrowTerms, negotiation_provider};

const VERSION: &str = "1.0";
