//! Sums over a rolling period, in bounded space.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Level;
use crate::array_form::array_form;
use crate::clock::{DAY_MS, MINUTE_MS, SECOND_MS, Time};

/// Cents spent in the last 24 hours. Spend leaves it never early and at most a minute late.
pub type SpendWindow = Window<MINUTE_MS, DAY_MS>;

/// Calls made in the last minute.
pub(super) type CallWindow = Window<SECOND_MS, MINUTE_MS>;

array_form! {
    /// A sum over the last `SPAN_MS`, in buckets of `BUCKET_MS`.
    ///
    /// Closed buckets stay packed, so that loading a full window and adding to it is a copy of a
    /// few kilobytes and no parsing.
    #[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
    pub struct Window<const BUCKET_MS: i64, const SPAN_MS: i64> {
        total: u64,
        /// The number of the oldest bucket.
        first: i64,
        /// Each closed bucket, oldest first: its amount, and the distance to the next bucket.
        closed: Packed,
        /// The number of the open bucket, and its amount.
        last: i64,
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

impl<const BUCKET_MS: i64, const SPAN_MS: i64> Window<BUCKET_MS, SPAN_MS> {
    pub fn spent(&self, now: Time) -> u64 {
        self.expired(now)
            .map_or(0, |(amount, ..)| self.total.saturating_sub(amount))
    }

    /// When the sum will have fallen to `most`, if nothing is added.
    pub(super) fn falls_to(&self, most: u64, now: Time) -> Time {
        falls_to(self.expiries(), most, now)
    }

    /// When each bucket leaves the window, with its amount.
    fn expiries(&self) -> Vec<(Time, u64)> {
        let leaves = |bucket: i64| Time::from_ms(bucket.saturating_mul(BUCKET_MS)).plus_ms(SPAN_MS);
        let (mut rest, mut bucket) = (self.closed.0.as_slice(), self.first);
        let mut expiries = vec![(leaves(self.last), self.open)];
        while let (Some(held), Some(gap)) = (take(&mut rest), take(&mut rest)) {
            expiries.push((leaves(bucket), held));
            bucket = bucket.saturating_add_unsigned(gap);
        }
        expiries
    }

    /// The earliest time, from `now` on, that is not before the open bucket. A replica whose
    /// clock is behind books there, so that a refund finds the bucket again.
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

    /// Takes back what was added at `booked_at`, unless it has left the window.
    pub(super) fn refund(&mut self, amount: u64, booked_at: Time) {
        let wanted = Self::bucket(booked_at);
        let mut refunded = 0;
        let mut reduce = |bucket: i64, held: u64| {
            let taken = if bucket == wanted {
                amount.min(held)
            } else {
                0
            };
            refunded += taken;
            held - taken
        };
        let (mut rest, mut bucket) = (self.closed.0.as_slice(), self.first);
        let mut closed = Packed::default();
        while let (Some(held), Some(gap)) = (take(&mut rest), take(&mut rest)) {
            closed.push(reduce(bucket, held));
            closed.push(gap);
            bucket = bucket.saturating_add_unsigned(gap);
        }
        self.open = reduce(self.last, self.open);
        self.closed = closed;
        self.total = self.total.saturating_sub(refunded);
    }

    /// The sum that has left the window, the first bucket that has not, and its offset in
    /// `closed`. `None` if nothing is left.
    fn expired(&self, now: Time) -> Option<(u64, i64, usize)> {
        let newest_expired = now.plus_ms(-SPAN_MS).ms().div_euclid(BUCKET_MS);
        if self.total == 0 || self.last <= newest_expired {
            return None;
        }
        let (mut rest, mut bucket, mut sum) = (self.closed.0.as_slice(), self.first, 0_u64);
        while bucket <= newest_expired
            && let (Some(held), Some(gap)) = (take(&mut rest), take(&mut rest))
        {
            sum = sum.saturating_add(held);
            bucket = bucket.saturating_add_unsigned(gap);
        }
        Some((sum, bucket, self.closed.0.len() - rest.len()))
    }

    /// A bucket is numbered by its end, so that nothing in it leaves early.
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

    /// When the total across levels will have fallen to `most`, if nothing is added.
    pub(super) fn falls_to(&self, most: u64, now: Time) -> Time {
        let windows = [&self.l1, &self.l2, &self.l3, &self.l4];
        falls_to(windows.map(Window::expiries).concat(), most, now)
    }

    pub fn spent_at(&self, level: Level, now: Time) -> u64 {
        match level {
            Level::L0 => 0,
            Level::L1 => self.l1.spent(now),
            Level::L2 => self.l2.spent(now),
            Level::L3 => self.l3.spent(now),
            Level::L4 => self.l4.spent(now),
        }
    }

    /// L0 never spends, and has no window of its own.
    pub(super) fn at(&mut self, level: Level) -> &mut SpendWindow {
        match level {
            Level::L0 | Level::L1 => &mut self.l1,
            Level::L2 => &mut self.l2,
            Level::L3 => &mut self.l3,
            Level::L4 => &mut self.l4,
        }
    }
}

fn falls_to(mut expiries: Vec<(Time, u64)>, most: u64, now: Time) -> Time {
    expiries.sort_unstable();
    let mut kept = 0_u64;
    let last_to_leave = expiries.into_iter().rev().find(|(_, amount)| {
        kept = kept.saturating_add(*amount);
        kept > most
    });
    last_to_leave.map_or(now, |(at, _)| at.max(now))
}

/// Unsigned LEB128 numbers, stored as one byte string.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Packed(Vec<u8>);

impl Packed {
    fn push(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
    }
}

fn take(bytes: &mut &[u8]) -> Option<u64> {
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

impl Serialize for Packed {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Packed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Bytes;

        impl serde::de::Visitor<'_> for Bytes {
            type Value = Packed;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a byte string")
            }

            fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Packed, E> {
                Ok(Packed(bytes.to_vec()))
            }
        }

        deserializer.deserialize_bytes(Bytes)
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
        assert_eq!(window.falls_to(331, now), now);
        for most in [330, 231, 230, 201, 200, 1, 0] {
            let fallen = window.falls_to(most, now);
            assert!(window.spent(fallen) <= most, "{most}");
            assert!(window.spent(fallen.plus_ms(-1)) > most, "{most}");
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
