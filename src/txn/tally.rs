//! Counts for the overview.
//!
//! A request adds to the tally in its chain's head, which it writes anyway. Sealing the chain
//! moves that into the totals of the principal and of its partition.

use serde::{Deserialize, Serialize};

use crate::array_form::array_form;
use crate::clock::{HOUR_MS, Time};

pub const KEPT_HOURS: i64 = 7 * 24;
const KEPT_DENIALS: usize = 6;

/// Totals, or what is yet to be added to them, in which a number of agents may be negative.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tally {
    /// Agents at L0 to L4.
    pub levels: [i64; 5],
    pub stopped: i64,
    /// Only hours with a decision, oldest first.
    pub hours: Vec<HourlyCounts>,
    /// The latest, newest first.
    pub denials: Vec<RecentDenial>,
}

array_form! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
    #[serde(default)]
    pub struct HourlyCounts {
        /// Since the epoch.
        pub hour: i64,
        pub allowed: u64,
        pub held: u64,
        pub denied: u64,
        /// What the allowed ones were for.
        pub cents: u64,
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecentDenial {
    pub at: Time,
    /// Empty in a chain's own head.
    pub chain: String,
    pub position: u64,
}

impl Tally {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Adds `more`, whose denials are in `chain` unless they name another.
    pub fn add(&mut self, more: &Self, chain: &str) {
        for (count, more) in self.levels.iter_mut().zip(more.levels) {
            *count += more;
        }
        self.stopped += more.stopped;
        more.hours.iter().for_each(|hour| self.add_hour(*hour));
        for mut denial in more.denials.iter().rev().cloned() {
            if denial.chain.is_empty() {
                chain.clone_into(&mut denial.chain);
            }
            self.add_denial(denial);
        }
    }

    pub fn add_hour(&mut self, more: HourlyCounts) {
        let place = self.hours.partition_point(|held| held.hour < more.hour);
        match self
            .hours
            .get_mut(place)
            .filter(|held| held.hour == more.hour)
        {
            Some(held) => held.add(&more),
            None => {
                self.hours.insert(place, more);
                self.hours.retain(|held| held.hour > more.hour - KEPT_HOURS);
            }
        }
    }

    pub fn add_denial(&mut self, denial: RecentDenial) {
        let place = self.denials.partition_point(|held| held.at > denial.at);
        self.denials.insert(place, denial);
        self.denials.truncate(KEPT_DENIALS);
    }

    /// The sum of `count` hours that end with the one that holds `last`.
    pub fn sum(&self, count: i64, last: Time) -> HourlyCounts {
        let end = HourlyCounts::of(last).hour;
        let mut sum = HourlyCounts {
            hour: end + 1 - count,
            ..HourlyCounts::default()
        };
        let wanted = sum.hour..=end;
        let hours = self.hours.iter().filter(|it| wanted.contains(&it.hour));
        hours.for_each(|hour| sum.add(hour));
        sum
    }
}

impl HourlyCounts {
    pub fn of(at: Time) -> Self {
        Self {
            hour: at.ms().div_euclid(HOUR_MS),
            ..Self::default()
        }
    }

    pub fn start(&self) -> Time {
        Time::from_ms(self.hour * HOUR_MS)
    }

    pub fn decisions(&self) -> u64 {
        self.allowed + self.held + self.denied
    }

    fn add(&mut self, more: &Self) {
        self.allowed += more.allowed;
        self.held += more.held;
        self.denied += more.denied;
        self.cents = self.cents.saturating_add(more.cents);
    }
}
