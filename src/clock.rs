//! Timestamps, and the only code that reads the wall clock.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub const SECOND_MS: i64 = 1_000;
pub const MINUTE_MS: i64 = 60 * SECOND_MS;
pub const HOUR_MS: i64 = 60 * MINUTE_MS;
pub const DAY_MS: i64 = 24 * HOUR_MS;
/// The sentinel value of a manual clock that has been switched to the wall clock.
const FOLLOWS_WALL_CLOCK: i64 = i64::MIN;

/// An instant, in milliseconds since the Unix epoch.
///
/// It is RFC 3339 text in JSON and an integer in stored records. Both keep exactly the
/// millisecond, so what is hashed is what is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

impl Time {
    pub const fn from_ms(ms: i64) -> Self {
        Self(ms)
    }

    pub const fn from_seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(SECOND_MS))
    }

    pub const fn ms(self) -> i64 {
        self.0
    }

    /// Whole seconds since the epoch, as in a JWT.
    pub const fn seconds(self) -> i64 {
        self.0.div_euclid(SECOND_MS)
    }

    pub const fn plus_ms(self, ms: i64) -> Self {
        Self(self.0.saturating_add(ms))
    }

    /// Negative when `earlier` is in fact later.
    pub const fn ms_since(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nearest = if self.0 < 0 {
            jiff::Timestamp::MIN
        } else {
            jiff::Timestamp::MAX
        };
        let at = jiff::Timestamp::from_millisecond(self.0).unwrap_or(nearest);
        write!(f, "{at:.3}")
    }
}

impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse::<jiff::Timestamp>()
            .map(|at| Self(at.as_millisecond()))
            .map_err(|_| format!("{text:?} is not an RFC 3339 time such as 2026-01-31T09:00:00Z"))
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_i64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            let text = String::deserialize(deserializer)?;
            text.parse().map_err(serde::de::Error::custom)
        } else {
            i64::deserialize(deserializer).map(Self)
        }
    }
}

/// The source of the current time: the wall clock, or a manual clock for tests and the demo.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    manual_ms: Option<Arc<AtomicI64>>,
}

impl Clock {
    pub fn system() -> Self {
        Self::default()
    }

    /// A clock that stays at `start` until it is advanced. Its clones share its time.
    pub fn manual(start: Time) -> Self {
        Self {
            manual_ms: Some(Arc::new(AtomicI64::new(start.0))),
        }
    }

    /// Moves a manual clock; the wall clock is unaffected.
    pub fn advance_ms(&self, ms: i64) {
        if let Some(manual) = &self.manual_ms {
            manual.fetch_add(ms, Ordering::SeqCst);
        }
    }

    /// Makes a manual clock, and its clones, follow the wall clock from now on.
    pub fn follow_wall_clock(&self) {
        if let Some(manual) = &self.manual_ms {
            manual.store(FOLLOWS_WALL_CLOCK, Ordering::SeqCst);
        }
    }

    #[expect(clippy::disallowed_methods, reason = "this is the clock")]
    pub fn now(&self) -> Time {
        match self.manual_ms.as_ref().map(|it| it.load(Ordering::SeqCst)) {
            None | Some(FOLLOWS_WALL_CLOCK) => Time(jiff::Timestamp::now().as_millisecond()),
            Some(ms) => Time(ms),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_and_records_keep_the_same_millisecond() {
        let at: Time = "2026-01-31T10:00:00.123456789+01:00".parse().unwrap();
        let json = serde_json::to_string(&at).unwrap();
        assert_eq!(json, r#""2026-01-31T09:00:00.123Z""#);
        assert_eq!(serde_json::from_str::<Time>(&json).unwrap(), at);
        let stored = rmp_serde::to_vec(&at).unwrap();
        assert_eq!(rmp_serde::from_slice::<Time>(&stored).unwrap(), at);
    }
}
