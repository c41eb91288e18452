//! The five trust levels (attp-01 section 5.4).

use std::fmt;

use serde::de::{self, Unexpected};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A trust level. It is serialised as an integer from 0 to 4.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Level {
    #[default]
    L0,
    L1,
    L2,
    L3,
    L4,
}

impl Level {
    pub const ALL: [Self; 5] = [Self::L0, Self::L1, Self::L2, Self::L3, Self::L4];

    pub fn from_number(number: u64) -> Option<Self> {
        Self::ALL.get(usize::try_from(number).ok()?).copied()
    }

    /// The highest level among the roles `attp-l0` to `attp-l4` and `mcps-l0` to `mcps-l4`.
    pub fn highest_in_roles(roles: &[String]) -> Option<Self> {
        roles.iter().filter_map(|role| Self::from_role(role)).max()
    }

    pub const fn number(self) -> u8 {
        self as u8
    }

    pub const fn label(self) -> &'static str {
        match self {
            Self::L0 => "L0 -- No Access",
            Self::L1 => "L1 -- Restricted",
            Self::L2 => "L2 -- Standard",
            Self::L3 => "L3 -- Elevated",
            Self::L4 => "L4 -- Full Access",
        }
    }

    pub fn next(self) -> Option<Self> {
        Self::from_number(u64::from(self.number()) + 1)
    }

    fn from_role(role: &str) -> Option<Self> {
        let digit = role
            .strip_prefix("attp-l")
            .or_else(|| role.strip_prefix("mcps-l"))?;
        match digit.as_bytes() {
            [digit @ b'0'..=b'4'] => Self::from_number(u64::from(digit - b'0')),
            _ => None,
        }
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "L{}", self.number())
    }
}

impl Serialize for Level {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u8(self.number())
    }
}

impl<'de> Deserialize<'de> for Level {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_u8(LevelVisitor)
    }
}

struct LevelVisitor;

impl de::Visitor<'_> for LevelVisitor {
    type Value = Level;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a trust level, a whole number from 0 to 4")
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Level, E> {
        Level::from_number(number)
            .ok_or_else(|| E::invalid_value(Unexpected::Unsigned(number), &self))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Level, E> {
        match u64::try_from(number) {
            Ok(number) => self.visit_u64(number),
            Err(_) => Err(E::invalid_value(Unexpected::Signed(number), &self)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_highest_role_of_either_spelling_wins() {
        let highest = |roles: &str| {
            Level::highest_in_roles(&roles.split(' ').map(Into::into).collect::<Vec<_>>())
        };
        assert_eq!(highest("admin attp-l1 mcps-l3 attp-l2"), Some(Level::L3));
        assert_eq!(highest("attp-l0"), Some(Level::L0));
        assert_eq!(highest("attp-l5 attp-l04 attp-l+4 xattp-l4 attp-l"), None);
    }

    #[test]
    fn only_the_integers_zero_to_four_are_levels() {
        assert_eq!(serde_json::from_str::<Level>("4").unwrap(), Level::L4);
        for bad in ["5", "-1", "1.5", "\"L2\""] {
            let error = serde_json::from_str::<Level>(bad).unwrap_err().to_string();
            assert!(error.contains("from 0 to 4"), "{error}");
        }
    }
}
