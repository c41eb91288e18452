//! Sums over a rolling period, in bounded space: 24-hour spend, and calls per minute.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Level;
use crate::array_form::array_form;
use crate::clock::{DAY_MS, MINUTE_MS, SECOND_MS, Time};

/// Cents spent in the last 24 hours. An amount expires never early, and at most a minute late.
pub type SpendWindow = RollingWindow<MINUTE_MS, DAY_MS>;

/// Calls made in the last minute.
pub(super) type CallWindow = RollingWindow<SECOND_MS, MINUTE_MS>;

array_form! {
    /// A sum over the last `SPAN_MS`, in buckets of `BUCKET_MS`.
    ///
    /// Closed buckets stay encoded in memory, so loading a full window and adding to it copies a
    /// few kilobytes instead of parsing every bucket.
    #[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
    pub struct RollingWindow<const BUCKET_MS: i64, const SPAN_MS: i64> {
        total: u64,
        /// The number of the oldest bucket.
        first: i64,
        /// Each closed bucket, oldest first: its amount, and the distance to the next bucket.
        closed: Leb128Buffer,
        /// The number of the newest bucket, which is still open.
        last: i64,
        /// The amount in the open bucket.
        open: u64,
    }
}

/// What all of a principal's agents have spent, by the level at which they spent it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SharedSpend {
    l1: SpendWindow,
    l2: SpendWindow,
    l3: SpendWindow,
    l4: SpendWindow,
}

impl<const BUCKET_MS: i64, const SPAN_MS: i64> RollingWindow<BUCKET_MS, SPAN_MS> {
    pub fn spent(&self, now: Time) -> u64 {
        self.expired(now)
            .map_or(0, |(amount, ..)| self.total.saturating_sub(amount))
    }

    /// When the sum will have fallen to `max`, if nothing is added.
    pub(super) fn time_when_at_most(&self, max: u64, now: Time) -> Time {
        time_when_at_most(self.expiries(), max, now)
    }

    /// When each bucket leaves the window, with its amount.
    fn expiries(&self) -> Vec<(Time, u64)> {
        let expires_at =
            |bucket: i64| Time::from_ms(bucket.saturating_mul(BUCKET_MS)).plus_ms(SPAN_MS);
        let (mut rest, mut bucket) = (self.closed.0.as_slice(), self.first);
        let mut expiries = vec![(expires_at(self.last), self.open)];
        while let (Some(bucket_amount), Some(gap)) =
            (read_leb128(&mut rest), read_leb128(&mut rest))
        {
            expiries.push((expires_at(bucket), bucket_amount));
            bucket = bucket.saturating_add_unsigned(gap);
        }
        expiries
    }

    /// The time at which to book an amount: `now`, or the open bucket's time if that is later. A
    /// replica whose clock is behind adds to the open bucket, and a refund must look in the same
    /// one.
    pub(super) fn booking_time(&self, now: Time) -> Time {
        if self.total == 0 || Self::bucket(now) >= self.last {
            return now;
        }
        Time::from_ms(self.last.saturating_mul(BUCKET_MS))
    }

    pub(super) fn add(&mut self, amount: u64, now: Time) {
        let bucket = Self::bucket(now);
        match self.expired(now) {
            None => {
                *self = Self {
                    first: bucket,
                    last: bucket,
                    ..Self::default()
                }
            }
            Some((expired, first, bytes)) => {
                self.total = self.total.saturating_sub(expired);
                self.first = first;
                self.closed.0.drain(..bytes);
            }
        }
        if bucket > self.last {
            self.closed.push(std::mem::take(&mut self.open));
            self.closed.push(bucket.abs_diff(self.last));
            self.last = bucket;
        }
        self.open = self.open.saturating_add(amount);
        self.total = self.total.saturating_add(amount);
    }

    /// Subtracts an amount that was added at `booked_at`, unless it has expired.
    pub(super) fn refund(&mut self, amount: u64, booked_at: Time) {
        let wanted = Self::bucket(booked_at);
        let mut refunded = 0;
        let mut reduce = |bucket: i64, bucket_amount: u64| {
            let taken = if bucket == wanted {
                amount.min(bucket_amount)
            } else {
                0
            };
            refunded += taken;
            bucket_amount - taken
        };
        let (mut rest, mut bucket) = (self.closed.0.as_slice(), self.first);
        let mut closed = Leb128Buffer::default();
        while let (Some(bucket_amount), Some(gap)) =
            (read_leb128(&mut rest), read_leb128(&mut rest))
        {
            closed.push(reduce(bucket, bucket_amount));
            closed.push(gap);
            bucket = bucket.saturating_add_unsigned(gap);
        }
        self.open = reduce(self.last, self.open);
        self.closed = closed;
        self.total = self.total.saturating_sub(refunded);
    }

    /// The expired sum, the number of the first unexpired bucket, and its byte offset in `closed`.
    /// `None` if the window is empty or has expired entirely.
    fn expired(&self, now: Time) -> Option<(u64, i64, usize)> {
        let newest_expired = now.plus_ms(-SPAN_MS).ms().div_euclid(BUCKET_MS);
        if self.total == 0 || self.last <= newest_expired {
            return None;
        }
        let (mut rest, mut bucket, mut sum) = (self.closed.0.as_slice(), self.first, 0_u64);
        while bucket <= newest_expired
            && let (Some(bucket_amount), Some(gap)) =
                (read_leb128(&mut rest), read_leb128(&mut rest))
        {
            sum = sum.saturating_add(bucket_amount);
            bucket = bucket.saturating_add_unsigned(gap);
        }
        Some((sum, bucket, self.closed.0.len() - rest.len()))
    }

    /// A bucket is numbered by its end time, so that no amount in it expires early.
    fn bucket(at: Time) -> i64 {
        at.plus_ms(BUCKET_MS - 1).ms().div_euclid(BUCKET_MS)
    }
}

impl SharedSpend {
    /// The total across levels.
    pub fn spent(&self, now: Time) -> u64 {
        let windows = [&self.l1, &self.l2, &self.l3, &self.l4];
        windows
            .iter()
            .fold(0, |sum, window| sum.saturating_add(window.spent(now)))
    }

    /// When the total across levels will have fallen to `max`, if nothing is added.
    pub(super) fn time_when_at_most(&self, max: u64, now: Time) -> Time {
        let windows = [&self.l1, &self.l2, &self.l3, &self.l4];
        time_when_at_most(windows.map(RollingWindow::expiries).concat(), max, now)
    }

    pub fn spent_at_level(&self, level: Level, now: Time) -> u64 {
        match level {
            Level::L0 => 0,
            Level::L1 => self.l1.spent(now),
            Level::L2 => self.l2.spent(now),
            Level::L3 => self.l3.spent(now),
            Level::L4 => self.l4.spent(now),
        }
    }

    /// The window of `level`. L0 never spends, so it has no window of its own.
    pub(super) fn window_mut(&mut self, level: Level) -> &mut SpendWindow {
        match level {
            Level::L0 | Level::L1 => &mut self.l1,
            Level::L2 => &mut self.l2,
            Level::L3 => &mut self.l3,
            Level::L4 => &mut self.l4,
        }
    }
}

fn time_when_at_most(mut expiries: Vec<(Time, u64)>, max: u64, now: Time) -> Time {
    expiries.sort_unstable();
    let mut kept = 0_u64;
    let last_to_expire = expiries.into_iter().rev().find(|(_, amount)| {
        kept = kept.saturating_add(*amount);
        kept > max
    });
    last_to_expire.map_or(now, |(at, _)| at.max(now))
}

/// Unsigned LEB128 numbers, stored as one byte string.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Leb128Buffer(Vec<u8>);

impl Leb128Buffer {
    fn push(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
    }
}

fn read_leb128(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
    }
    Some(number)
}

impl Serialize for Leb128Buffer {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Leb128Buffer {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct BytesVisitor;

        impl serde::de::Visitor<'_> for BytesVisitor {
            type Value = Leb128Buffer;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a byte string")
            }

            fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Leb128Buffer, E> {
                Ok(Leb128Buffer(bytes.to_vec()))
            }
        }

        deserializer.deserialize_bytes(BytesVisitor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spend_leaves_never_early_and_at_most_a_minute_late() {
        for offset in [0, 1, 30_000, 59_999] {
            let at = Time::from_ms(20_000 * DAY_MS + offset);
            let mut window = SpendWindow::default();
            window.add(3, at);
            window.add(4, at);
            window.add(500, at.plus_ms(2 * MINUTE_MS));
            assert_eq!(window.spent(at.plus_ms(DAY_MS - 1)), 507);
            assert_eq!(window.spent(at.plus_ms(DAY_MS + MINUTE_MS)), 500);
            assert_eq!(window.spent(at.plus_ms(2 * DAY_MS)), 0);
        }
    }

    #[test]
    fn a_refund_comes_only_from_where_the_spend_was_counted() {
        let (mut window, at) = (SpendWindow::default(), Time::from_ms(DAY_MS));
        window.add(1_000, at);
        window.add(200, at.plus_ms(DAY_MS / 2));
        window.add(30, at.plus_ms(DAY_MS));
        window.refund(1_000, at);
        assert_eq!(window.spent(at.plus_ms(DAY_MS)), 230);
        window.refund(200, at.plus_ms(DAY_MS / 2));
        assert_eq!(window.spent(at.plus_ms(DAY_MS)), 30);
    }

    #[test]
    fn the_time_at_which_a_sum_has_fallen_is_exact() {
        let (mut window, at) = (SpendWindow::default(), Time::from_ms(DAY_MS + 7));
        for (minutes, amount) in [(0, 100), (5, 30), (90, 200), (91, 1)] {
            window.add(amount, at.plus_ms(minutes * MINUTE_MS));
        }
        let now = at.plus_ms(100 * MINUTE_MS);
        assert_eq!(window.time_when_at_most(331, now), now);
        for max in [330, 231, 230, 201, 200, 1, 0] {
            let fallen = window.time_when_at_most(max, now);
            assert!(window.spent(fallen) <= max, "{max}");
            assert!(window.spent(fallen.plus_ms(-1)) > max, "{max}");
        }
    }

    #[test]
    fn a_full_window_stays_small() {
        let mut window = SpendWindow::default();
        for minute in 0..5_000 {
            window.add(10_000, Time::from_ms(minute * MINUTE_MS));
        }
        assert_eq!(
            window.spent(Time::from_ms(4_999 * MINUTE_MS)),
            1_440 * 10_000
        );
        let stored = rmp_serde::to_vec_named(&window).unwrap();
        assert!(stored.len() < 4_500, "{}", stored.len());
        assert_eq!(
            rmp_serde::from_slice::<SpendWindow>(&stored).unwrap(),
            window
        );
    }
}
