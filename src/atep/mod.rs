//! Portable track records (ATEP, draft-stone-atep-01). Pure: facts and `now` in, documents out.
//!
//! A [`TrackRecord`] changes only by a [`Fact`], and each fact goes into the agent's work log in
//! the same commit. So the log always explains the passport.

mod badges;
mod criteria;
mod import;
mod passport;
mod portable;
mod record;
mod rules;
mod session;
#[cfg(test)]
mod tests;
mod tier;
mod vcap;

pub use badges::{Badge, BadgeRule};
pub use criteria::{Criteria, Task};
pub use import::{Imported, Imports, Platform};
pub use passport::{Passport, Publisher, Statistics, View};
pub use portable::{Format, Notary, sign_for_partner};
pub use record::{Fact, TrackRecord};
pub use rules::Rules;
pub use session::{Session, SessionStatus, check_event_type, host_of};
pub use tier::{Ladder, Rank, Step, Tier};
pub use vcap::{EscrowTerms, negotiation_fragment};

const VERSION: &str = "1.0";

/// A random UUID (RFC 9562 section 5.4).
pub fn new_uuid() -> String {
    let random = u128::from_le_bytes(crate::crypto::random());
    let bits = random & !(0xf << 76 | 0b11 << 62) | 4 << 76 | 0b10 << 62;
    let mut text = format!("{bits:032x}");
    for at in [20, 16, 12, 8] {
        text.insert(at, '-');
    }
    text
}
