//! The standard trust tiers (section 3), and a platform's custom tiers above them (section 10.3).

use serde::{Deserialize, Serialize};

use super::AwardCriteria;
use crate::text::printable;

const STANDARD_NAMES: [&str; 4] = ["UNVERIFIED", "BASIC", "VERIFIED", "TRUSTED"];

/// A tier by its number, which stays the same when a custom tier is renamed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Tier(pub u8);

/// The part of a track record that action decisions read. Its size is constant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct TierState {
    pub tier: Tier,
    /// The highest tier allowed after a demotion. Without this cap, the next finished session would
    /// undo the demotion.
    pub demoted_to: Option<Tier>,
    /// The number of completed or failed sessions.
    pub finished: u64,
}

#[derive(Clone, Debug)]
pub struct TierDefinition {
    pub tier: Tier,
    pub name: String,
    pub criteria: AwardCriteria,
}

/// The tiers above UNVERIFIED, lowest first.
#[derive(Clone, Debug)]
pub struct TierLadder(pub Vec<TierDefinition>);

impl Tier {
    pub const UNVERIFIED: Self = Self(0);
    pub const BASIC: Self = Self(1);
    pub const VERIFIED: Self = Self(2);
    pub const TRUSTED: Self = Self(3);

    /// The ATEP schemas allow only the four standard names, so a custom tier is written as TRUSTED.
    pub fn standard_name(self) -> &'static str {
        let name = STANDARD_NAMES.get(usize::from(self.0));
        name.unwrap_or(&"TRUSTED")
    }

    pub fn from_standard_name(name: &str) -> Option<Self> {
        (0..=3).map(Self).find(|tier| tier.standard_name() == name)
    }
}

impl TierState {
    /// Returns `tier`, lowered to `demoted_to` if that is set.
    pub fn apply_demotion_cap(&self, tier: Tier) -> Tier {
        self.demoted_to.map_or(tier, |cap| tier.min(cap))
    }
}

impl TierLadder {
    /// The standard tiers, given the session counts that BASIC, VERIFIED and TRUSTED require.
    pub fn standard(sessions: [u64; 3]) -> Self {
        let tiers = [Tier::BASIC, Tier::VERIFIED, Tier::TRUSTED];
        let definitions = tiers
            .into_iter()
            .zip(sessions)
            .map(|(tier, sessions)| TierDefinition {
                tier,
                name: tier.standard_name().to_owned(),
                criteria: AwardCriteria {
                    sessions,
                    key: tier == Tier::VERIFIED,
                    review: tier == Tier::TRUSTED,
                    ..AwardCriteria::default()
                },
            });
        Self(definitions.collect())
    }

    /// The definition of `tier`. A custom tier that is no longer configured falls back to the next
    /// lower one.
    pub fn definition(&self, tier: Tier) -> Option<&TierDefinition> {
        self.0.iter().rfind(|definition| definition.tier <= tier)
    }

    pub fn name(&self, tier: Tier) -> &str {
        self.definition(tier)
            .map_or(Tier::UNVERIFIED.standard_name(), |definition| {
                &definition.name
            })
    }

    pub fn find(&self, name: &str) -> Result<Tier, String> {
        let tiers = || {
            std::iter::once(Tier::UNVERIFIED).chain(self.0.iter().map(|definition| definition.tier))
        };
        tiers()
            .find(|tier| self.name(*tier) == name)
            .ok_or_else(|| {
                let known: Vec<_> = tiers().map(|tier| self.name(tier)).collect();
                let (name, known) = (printable(name, 100), known.join(", "));
                format!("'{name}' is not a tier; the tiers are {known}")
            })
    }

    /// The highest tier whose criteria, and those of every lower tier, satisfy `passes`.
    pub fn highest_satisfying(&self, passes: impl Fn(&AwardCriteria) -> bool) -> Tier {
        let reached = self
            .0
            .iter()
            .take_while(|definition| passes(&definition.criteria));
        reached
            .last()
            .map_or(Tier::UNVERIFIED, |definition| definition.tier)
    }
}
