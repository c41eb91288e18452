//! Sanctions matches that a reviewer has cleared as false positives.

use serde::{Deserialize, Serialize};

use super::decision::ReviewerRuling;
use crate::crypto;
use crate::gates::sanctions::ScreeningHit;
use crate::ids::PrincipalId;
use crate::txn::Key;

/// The sanctions list entries that have been cleared for one counterparty.
#[derive(Clone, Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default)]
#[schema(as = Clearance)]
pub struct SanctionsClearance {
    pub counterparty: String,
    pub entries: Vec<ClearedEntry>,
}

/// A sanctions list entry that a reviewer found not to be the counterparty.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ClearedEntry {
    pub list: String,
    pub id: String,
    pub name: String,
    pub ruling: ReviewerRuling,
}

impl SanctionsClearance {
    pub fn key(principal: &PrincipalId, counterparty: &str) -> Key<Self> {
        Self::key_for_id(&Self::id(principal, counterparty))
    }

    /// Whether `hit` has been cleared. A list may later reuse an id for another party, so the name
    /// must also be the one that was reviewed.
    pub fn covers(&self, hit: &ScreeningHit) -> bool {
        let mut entries = self.entries.iter();
        entries.any(|it| it.list == hit.list && it.id == hit.id && it.name == hit.name)
    }

    /// The id of a principal's clearance for a counterparty. It ignores case and spacing in the
    /// name, and nothing else.
    pub fn id(principal: &PrincipalId, counterparty: &str) -> String {
        let words: Vec<_> = counterparty.split_whitespace().collect();
        let name = words.join(" ").to_lowercase();
        crypto::base64url(crypto::sha256(format!("{principal}\n{name}")))
    }

    pub fn key_for_id(id: &str) -> Key<Self> {
        Key::new("clearance", id)
    }

    /// The name of the index of a principal's clearances.
    pub fn index_name(principal: &PrincipalId) -> String {
        format!("clearances:{principal}")
    }
}

#[cfg(test)]
mod tests {
    use super::super::manager::Manager;
    use super::*;

    #[test]
    fn a_clearance_does_not_pass_to_another_party_under_the_same_id() {
        let cleared = ClearedEntry {
            list: "own.csv".into(),
            id: "7".into(),
            name: "Zoe Vorpal".into(),
            ruling: ReviewerRuling {
                by: Manager::Operator("ops".into()),
                at: crate::clock::Time::default(),
                reason: None,
            },
        };
        let clearance = SanctionsClearance {
            counterparty: "Z. Vorpal".into(),
            entries: vec![cleared],
        };
        let hit = |name: &str| ScreeningHit {
            list: "own.csv".into(),
            id: "7".into(),
            name: name.into(),
            score: 80,
        };
        assert!(clearance.covers(&hit("Zoe Vorpal")));
        assert!(!clearance.covers(&hit("Zed Vorpal")));
    }
}
