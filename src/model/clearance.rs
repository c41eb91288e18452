//! Sanctions matches that a reviewer has cleared as false positives.

use serde::{Deserialize, Serialize};

use super::decision::Ruling;
use crate::crypto;
use crate::gates::sanctions::ScreeningHit;
use crate::ids::PrincipalId;
use crate::txn::Key;

/// All that is cleared for one counterparty.
#[derive(Clone, Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default)]
pub struct Clearance {
    pub counterparty: String,
    pub entries: Vec<ClearedEntry>,
}

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ClearedEntry {
    pub list: String,
    pub id: String,
    pub name: String,
    pub ruling: Ruling,
}

impl Clearance {
    pub fn key(principal: &PrincipalId, counterparty: &str) -> Key<Self> {
        Self::key_of(&Self::id(principal, counterparty))
    }

    /// An id may be given to another party later, so the name must be the one that was reviewed.
    pub fn covers(&self, hit: &ScreeningHit) -> bool {
        let mut entries = self.entries.iter();
        entries.any(|it| it.list == hit.list && it.id == hit.id && it.name == hit.name)
    }

    /// Case and spacing do not make another counterparty. Any other difference does.
    pub fn id(principal: &PrincipalId, counterparty: &str) -> String {
        let words: Vec<_> = counterparty.split_whitespace().collect();
        let name = words.join(" ").to_lowercase();
        crypto::base64url(crypto::sha256(format!("{principal}\n{name}")))
    }

    pub fn key_of(id: &str) -> Key<Self> {
        Key::new("clearance", id)
    }

    pub fn index(principal: &PrincipalId) -> String {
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
            ruling: Ruling {
                by: Manager::Operator("ops".into()),
                at: crate::clock::Time::default(),
                reason: None,
            },
        };
        let clearance = Clearance {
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
