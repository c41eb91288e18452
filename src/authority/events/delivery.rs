//! Sends one receiver's backlog of events, with retries, and drops events that exceed its limits.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use futures_util::{StreamExt, stream};

use super::EventService;
use super::formats::EventData;
use super::receiver::{DeliveryError, DeliveryOutcome, EventReceiver};
use crate::audit::SYSTEM_CHAIN;
use crate::clock::{MINUTE_MS, SECOND_MS};
use crate::error::Error;
use crate::txn::outbox::{OutboxEntry, OutboxEvent};

const PAGE_SIZE: usize = 128;
const MAX_CONCURRENT_SENDS: usize = 8;
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// The longest wait between passes, so that the backlog is still measured and trimmed while the
/// receiver is down.
const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(4);
/// How often a backlog of a page or more is counted, because counting it is costly.
const BACKLOG_COUNT_INTERVAL: Duration = Duration::from_secs(15);

/// The delivery loop of one receiver.
pub struct DeliveryWorker<'a> {
    service: &'a EventService,
    receiver: &'a EventReceiver,
    /// Whether this replica holds the receiver's delivery lease. Only the holder sends.
    holds_lease: &'a AtomicBool,
    /// The number of consecutive passes that found the receiver down.
    failures: u32,
    /// Nothing is sent before this time.
    resume_at: Instant,
    /// When a large backlog is next counted.
    next_count_at: Instant,
}

/// The results of sending one subject's events.
#[derive(Default)]
struct SendResults {
    delivered: Vec<OutboxEntry>,
    refused: Vec<(OutboxEntry, OutboxEvent)>,
}

impl<'a> DeliveryWorker<'a> {
    pub fn new(
        service: &'a EventService,
        receiver: &'a EventReceiver,
        holds_lease: &'a AtomicBool,
    ) -> Self {
        Self {
            service,
            receiver,
            holds_lease,
            failures: 0,
            resume_at: Instant::now(),
            next_count_at: Instant::now(),
        }
    }

    pub async fn run(mut self) {
        loop {
            let wait = if self.holds_lease.load(Ordering::Relaxed) {
                self.run_once().await.unwrap_or_else(|error| {
                    let receiver = self.receiver.name();
                    tracing::warn!(receiver, %error, "events cannot be sent for now");
                    MAINTENANCE_INTERVAL
                })
            } else {
                POLL_INTERVAL
            };
            tokio::time::sleep(wait).await;
        }
    }

    /// Trims the backlog, or else sends one page of due events. Returns how long to wait before the
    /// next pass.
    async fn run_once(&mut self) -> Result<Duration, Error> {
        let subscription = &self.receiver.subscription;
        let mut slots = self
            .service
            .transactions
            .list_outbox(subscription, None, PAGE_SIZE)
            .await?;
        if self.trim_backlog(&slots).await? {
            return Ok(Duration::ZERO);
        }
        let pause = self.resume_at.saturating_duration_since(Instant::now());
        if !pause.is_zero() {
            return Ok(pause.min(MAINTENANCE_INTERVAL));
        }
        let now = self.service.clock.now();
        slots.retain(|slot| slot.due <= now);
        if slots.is_empty() {
            return Ok(POLL_INTERVAL);
        }
        if self.deliver(slots).await? {
            self.failures = 0;
        } else {
            let pause = backoff_ms(self.failures, MINUTE_MS).cast_unsigned();
            self.resume_at = Instant::now() + Duration::from_millis(pause);
            self.failures = self.failures.saturating_add(1);
        }
        Ok(Duration::ZERO)
    }

    /// Measures the backlog, and drops up to a page of events that are too old or exceed
    /// `max_backlog`. `first_page` is the front of the backlog. Returns whether any were dropped.
    async fn trim_backlog(&mut self, first_page: &[OutboxEntry]) -> Result<bool, Error> {
        let (receiver, transactions) = (self.receiver, &self.service.transactions);
        if first_page.len() < PAGE_SIZE {
            receiver.set_backlog(first_page.len() as u64);
        } else if Instant::now() >= self.next_count_at {
            receiver.set_backlog(transactions.count_outbox(&receiver.subscription).await?);
            self.next_count_at = Instant::now() + BACKLOG_COUNT_INTERVAL;
        }
        let excess = receiver.backlog().saturating_sub(receiver.max_backlog);
        let now = self.service.clock.now();
        if excess > 0 {
            // Drop refused events that await a retry first. They sort last, so dropping from the
            // front would lose an event, such as a kill, that has not been tried at all.
            let limit = usize::try_from(excess).map_or(PAGE_SIZE, |excess| excess.min(PAGE_SIZE));
            let refused = transactions
                .list_outbox(&receiver.subscription, Some(now), limit)
                .await?;
            if !refused.is_empty() {
                return self.drop_undelivered(&refused).await.map(|()| true);
            }
        }
        let oldest = now.plus_ms(-receiver.subscription.keep_ms);
        let to_drop = (first_page.iter().zip(0..))
            .take_while(|(slot, index)| *index < excess || slot.due <= oldest)
            .map(|(slot, _)| slot.clone());
        let to_drop: Vec<_> = to_drop.collect();
        self.drop_undelivered(&to_drop).await?;
        Ok(!to_drop.is_empty())
    }

    async fn drop_undelivered(&self, slots: &[OutboxEntry]) -> Result<(), Error> {
        if !slots.is_empty() {
            self.remove_from_outbox(slots).await?;
            self.receiver
                .record_outcome(DeliveryOutcome::Dropped, slots.len());
            let (receiver, events) = (self.receiver.name(), slots.len());
            tracing::error!(receiver, events, "events were dropped undelivered");
        }
        Ok(())
    }

    async fn remove_from_outbox(&self, slots: &[OutboxEntry]) -> Result<(), Error> {
        let (receiver, transactions) = (self.receiver, &self.service.transactions);
        transactions
            .remove_events(&receiver.subscription, slots)
            .await?;
        receiver.set_backlog(receiver.backlog().saturating_sub(slots.len() as u64));
        Ok(())
    }

    /// Sends the events of `slots`: in order for each subject (a chain and an agent), and
    /// concurrently across subjects. Refused events are postponed. Returns false if the receiver is
    /// down or appears to refuse everything.
    async fn deliver(&self, slots: Vec<OutboxEntry>) -> Result<bool, Error> {
        let (transactions, subscription) =
            (&self.service.transactions, &self.receiver.subscription);
        if slots.iter().any(|slot| slot.chain == SYSTEM_CHAIN) {
            // Do not announce a freeze before it is in force in every partition.
            self.service.freeze.finish_freeze().await?;
        }
        let reads = slots
            .iter()
            .map(|slot| transactions.read_event(subscription, slot));
        let events = try_join_all(reads.collect::<Vec<_>>()).await?;
        let (mut subjects, mut subject_indexes, mut expired) =
            (Vec::new(), HashMap::new(), Vec::new());
        for (slot, event) in slots.into_iter().zip(events) {
            let Some(event) = event else {
                expired.push(slot);
                continue;
            };
            let subject = (slot.chain.clone(), EventData::parse(&event).agent_id());
            let index = *subject_indexes.entry(subject).or_insert(subjects.len());
            subjects.resize_with(subjects.len().max(index + 1), Vec::new);
            if let Some(events) = subjects.get_mut(index) {
                events.push((slot, event));
            }
        }
        self.drop_undelivered(&expired).await?;

        let is_up = AtomicBool::new(true);
        let sends = subjects
            .into_iter()
            .map(|it| self.send_in_order(it, &is_up));
        let sends = stream::iter(sends.collect::<Vec<_>>()).buffer_unordered(MAX_CONCURRENT_SENDS);
        let (mut delivered, mut refused) = (Vec::new(), Vec::new());
        for sent in sends.collect::<Vec<_>>().await {
            delivered.extend(sent.delivered);
            refused.extend(sent.refused);
        }
        self.remove_from_outbox(&delivered).await?;
        let refuses_all = delivered.is_empty() && refused.len() >= MAX_CONCURRENT_SENDS;
        for (slot, mut event) in refused {
            let wait_ms = backoff_ms(event.refusals, 10 * MINUTE_MS);
            event.refusals = event.refusals.saturating_add(1);
            let due = self.service.clock.now().plus_ms(wait_ms);
            transactions
                .postpone_event(subscription, (slot, event), due)
                .await?;
        }
        Ok(is_up.into_inner() && !refuses_all)
    }

    /// Sends one subject's events. Stops early if the receiver is down or the lease is lost.
    async fn send_in_order(
        &self,
        events: Vec<(OutboxEntry, OutboxEvent)>,
        is_up: &AtomicBool,
    ) -> SendResults {
        let (mut sent, receiver) = (SendResults::default(), self.receiver.name());
        for (slot, event) in events {
            if !is_up.load(Ordering::Relaxed) || !self.holds_lease.load(Ordering::Relaxed) {
                break;
            }
            let outcome = match self.receiver.send(self.service, &event).await {
                Ok(()) => {
                    sent.delivered.push(slot);
                    DeliveryOutcome::Delivered
                }
                Err(DeliveryError::Refused(cause)) => {
                    tracing::warn!(receiver, event = event.id, cause, "an event was refused");
                    sent.refused.push((slot, event));
                    DeliveryOutcome::Refused
                }
                Err(DeliveryError::Failed(cause)) => {
                    tracing::warn!(receiver, cause, "an event could not be delivered");
                    is_up.store(false, Ordering::Relaxed);
                    DeliveryOutcome::Failed
                }
            };
            self.receiver.record_outcome(outcome, 1);
        }
        sent
    }
}

/// Exponential backoff: one second, doubled for each earlier failure, up to `max_ms`.
fn backoff_ms(earlier_failures: u32, max_ms: i64) -> i64 {
    (SECOND_MS << earlier_failures.min(20)).min(max_ms)
}

#[cfg(test)]
mod tests {
    use super::super::formats::EventFormat;
    use super::*;
    use crate::authority::tests::{TestAuthority, operator};
    use crate::clock::HOUR_MS;
    use crate::txn::outbox::{EventSubscription, EventTopic};

    #[test]
    fn the_wait_doubles_up_to_its_limit() {
        let waits = [0, 1, 5, 6, u32::MAX].map(|failures| backoff_ms(failures, MINUTE_MS));
        assert_eq!(waits, [1_000, 2_000, 32_000, 60_000, 60_000]);
    }

    #[tokio::test]
    async fn a_backlog_of_many_pages_is_cut_to_its_limit_and_then_by_age() {
        let (fixture, _) = TestAuthority::new().await;
        let subscription = EventSubscription {
            receiver: "r".into(),
            topics: vec![EventTopic::Stops],
            principals: None,
            keep_ms: HOUR_MS,
        };
        let (authority, transactions) = (&fixture.authority, &fixture.authority.transactions);
        transactions.subscribe([subscription.clone()].into());
        let kills = (0..1_100).map(|_| authority.stops.kill_agent(operator(1), "a".into(), None));
        try_join_all(kills).await.unwrap();
        assert_eq!(transactions.count_outbox(&subscription).await, Ok(1_100));

        let refused = transactions
            .list_outbox(&subscription, None, 1_100)
            .await
            .unwrap()
            .pop()
            .unwrap();
        let event = transactions
            .read_event(&subscription, &refused)
            .await
            .unwrap()
            .unwrap();
        let later = fixture.clock.now().plus_ms(MINUTE_MS);
        let postponed = transactions.postpone_event(&subscription, (refused.clone(), event), later);
        postponed.await.unwrap();

        let format = EventFormat::Set {
            audience: "x".into(),
        };
        let (url, holds_lease) = ("http://127.0.0.1/".parse().unwrap(), AtomicBool::new(true));
        let receiver =
            EventReceiver::new(subscription.clone(), format, url, None, &[], 200).unwrap();
        let mut worker = DeliveryWorker::new(&authority.events, &receiver, &holds_lease);
        // Pause the worker, so that it trims but sends nothing.
        worker.resume_at += Duration::from_secs(3_600);
        for remaining in [200, 0] {
            while worker.run_once().await.unwrap().is_zero() {}
            assert_eq!(
                transactions.count_outbox(&subscription).await,
                Ok(remaining)
            );
            assert!(
                transactions
                    .read_event(&subscription, &refused)
                    .await
                    .unwrap()
                    .is_none()
            );
            assert_eq!(receiver.backlog(), remaining);
            assert_eq!(
                receiver.outcome_count(DeliveryOutcome::Dropped),
                1_100 - remaining
            );
            fixture.clock.advance_ms(HOUR_MS);
        }
    }
}
