//! Trust tiers (section 3), and a platform's own above them (section 10.3).

use serde::{Deserialize, Serialize};

use super::Criteria;
use crate::text::printable;

const STANDARD_NAMES: [&str; 4] = ["UNVERIFIED", "BASIC", "VERIFIED", "TRUSTED"];

/// A tier by its number, which stays the same when a custom tier is renamed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Tier(pub u8);

/// The part of a track record that decisions read. It stays small.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rank {
    pub tier: Tier,
    /// Without this bound, the next finished session would undo a demotion.
    pub demoted_to: Option<Tier>,
    /// Sessions that were completed or failed.
    pub finished: u64,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub tier: Tier,
    pub name: String,
    pub criteria: Criteria,
}

/// The tiers above UNVERIFIED, lowest first.
#[derive(Clone, Debug)]
pub struct Ladder(pub Vec<Step>);

impl Tier {
    pub const UNVERIFIED: Self = Self(0);
    pub const BASIC: Self = Self(1);
    pub const VERIFIED: Self = Self(2);
    pub const TRUSTED: Self = Self(3);

    /// The schemas know only four names, so a custom tier is written as TRUSTED.
    pub fn standard_name(self) -> &'static str {
        let name = STANDARD_NAMES.get(usize::from(self.0));
        name.unwrap_or(&"TRUSTED")
    }

    pub fn of_standard_name(name: &str) -> Option<Self> {
        (0..=3).map(Self).find(|tier| tier.standard_name() == name)
    }
}

impl Rank {
    /// `tier`, as far as a demotion allows it.
    pub fn capped(&self, tier: Tier) -> Tier {
        self.demoted_to.map_or(tier, |cap| tier.min(cap))
    }
}

impl Ladder {
    /// With the sessions that BASIC, VERIFIED and TRUSTED need.
    pub fn standard(sessions: [u64; 3]) -> Self {
        let tiers = [Tier::BASIC, Tier::VERIFIED, Tier::TRUSTED];
        let steps = tiers
            .into_iter()
            .zip(sessions)
            .map(|(tier, sessions)| Step {
                tier,
                name: tier.standard_name().to_owned(),
                criteria: Criteria {
                    sessions,
                    key: tier == Tier::VERIFIED,
                    review: tier == Tier::TRUSTED,
                    ..Criteria::default()
                },
            });
        Self(steps.collect())
    }

    /// A custom tier that has left the configuration counts as the next one below.
    pub fn step(&self, tier: Tier) -> Option<&Step> {
        self.0.iter().rfind(|step| step.tier <= tier)
    }

    pub fn name(&self, tier: Tier) -> &str {
        self.step(tier)
            .map_or(Tier::UNVERIFIED.standard_name(), |step| &step.name)
    }

    pub fn find(&self, name: &str) -> Result<Tier, String> {
        let tiers = || std::iter::once(Tier::UNVERIFIED).chain(self.0.iter().map(|step| step.tier));
        tiers()
            .find(|tier| self.name(*tier) == name)
            .ok_or_else(|| {
                let known: Vec<_> = tiers().map(|tier| self.name(tier)).collect();
                let (name, known) = (printable(name, 100), known.join(", "));
                format!("'{name}' is not a tier; the tiers are {known}")
            })
    }

    /// The highest tier whose criteria, and those of all below it, pass the test.
    pub fn highest(&self, passes: impl Fn(&Criteria) -> bool) -> Tier {
        let reached = self.0.iter().take_while(|step| passes(&step.criteria));
        reached.last().map_or(Tier::UNVERIFIED, |step| step.tier)
    }
}
