//! Works off one receiver's backlog.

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
use crate::txn::outbox::{OutboxEvent, OutboxSlot};

const PAGE: usize = 128;
const SENDS_AT_ONCE: usize = 8;
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// While a receiver is down, its backlog is still measured and trimmed.
const TEND_EVERY: Duration = Duration::from_secs(4);
/// A backlog of more than a page is costly to count.
const COUNT_EVERY: Duration = Duration::from_secs(15);

pub struct DeliveryWorker<'a> {
    service: &'a EventService,
    receiver: &'a EventReceiver,
    /// Whether this replica is the one to send.
    is_ours: &'a AtomicBool,
    /// Rounds in a row that found the receiver down, and when to try again.
    failures: u32,
    resume_at: Instant,
    count_at: Instant,
}

/// What came of sending the events of one subject.
#[derive(Default)]
struct SendResults {
    delivered: Vec<OutboxSlot>,
    refused: Vec<(OutboxSlot, OutboxEvent)>,
}

impl<'a> DeliveryWorker<'a> {
    pub fn new(
        service: &'a EventService,
        receiver: &'a EventReceiver,
        is_ours: &'a AtomicBool,
    ) -> Self {
        Self {
            service,
            receiver,
            is_ours,
            failures: 0,
            resume_at: Instant::now(),
            count_at: Instant::now(),
        }
    }

    pub async fn run(mut self) {
        loop {
            let wait = if self.is_ours.load(Ordering::Relaxed) {
                self.round().await.unwrap_or_else(|error| {
                    let receiver = self.receiver.name();
                    tracing::warn!(receiver, %error, "events cannot be sent for now");
                    TEND_EVERY
                })
            } else {
                LOOK_EVERY
            };
            tokio::time::sleep(wait).await;
        }
    }

    /// Gives the time until the next round.
    async fn round(&mut self) -> Result<Duration, Error> {
        let subscription = &self.receiver.subscription;
        let mut slots = self
            .service
            .transactions
            .slots(subscription, None, PAGE)
            .await?;
        if self.trim(&slots).await? {
            return Ok(Duration::ZERO);
        }
        let pause = self.resume_at.saturating_duration_since(Instant::now());
        if !pause.is_zero() {
            return Ok(pause.min(TEND_EVERY));
        }
        let now = self.service.clock.now();
        slots.retain(|slot| slot.due <= now);
        if slots.is_empty() {
            return Ok(LOOK_EVERY);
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

    /// Measures the backlog, and gives up on those of its `first` that are too old or too many.
    /// True if there were any.
    async fn trim(&mut self, first: &[OutboxSlot]) -> Result<bool, Error> {
        let (receiver, transactions) = (self.receiver, &self.service.transactions);
        if first.len() < PAGE {
            receiver.set_backlog(first.len() as u64);
        } else if Instant::now() >= self.count_at {
            receiver.set_backlog(transactions.count_slots(&receiver.subscription).await?);
            self.count_at = Instant::now() + COUNT_EVERY;
        }
        let excess = receiver.backlog().saturating_sub(receiver.max_backlog);
        let now = self.service.clock.now();
        if excess > 0 {
            // Those that wait for another try stand last, behind a kill that has had none.
            let most = usize::try_from(excess).map_or(PAGE, |excess| excess.min(PAGE));
            let refused = transactions
                .slots(&receiver.subscription, Some(now), most)
                .await?;
            if !refused.is_empty() {
                return self.give_up(&refused).await.map(|()| true);
            }
        }
        let oldest = now.plus_ms(-receiver.subscription.keep_ms);
        let lost = (first.iter().zip(0..))
            .take_while(|(slot, place)| *place < excess || slot.due <= oldest)
            .map(|(slot, _)| slot.clone());
        let lost: Vec<_> = lost.collect();
        self.give_up(&lost).await?;
        Ok(!lost.is_empty())
    }

    async fn give_up(&self, slots: &[OutboxSlot]) -> Result<(), Error> {
        if !slots.is_empty() {
            self.strike(slots).await?;
            self.receiver.count(DeliveryOutcome::Dropped, slots.len());
            let (receiver, events) = (self.receiver.name(), slots.len());
            tracing::error!(receiver, events, "events were dropped undelivered");
        }
        Ok(())
    }

    async fn strike(&self, slots: &[OutboxSlot]) -> Result<(), Error> {
        let (receiver, transactions) = (self.receiver, &self.service.transactions);
        transactions.strike(&receiver.subscription, slots).await?;
        receiver.set_backlog(receiver.backlog().saturating_sub(slots.len() as u64));
        Ok(())
    }

    /// False if the receiver is down.
    async fn deliver(&self, slots: Vec<OutboxSlot>) -> Result<bool, Error> {
        let (transactions, subscription) =
            (&self.service.transactions, &self.receiver.subscription);
        if slots.iter().any(|slot| slot.chain == SYSTEM_CHAIN) {
            // A freeze is not told of before it holds everywhere.
            self.service.freeze.finish_freeze().await?;
        }
        let reads = slots
            .iter()
            .map(|slot| transactions.event(subscription, slot));
        let events = try_join_all(reads.collect::<Vec<_>>()).await?;
        let (mut subjects, mut places, mut gone) = (Vec::new(), HashMap::new(), Vec::new());
        for (slot, event) in slots.into_iter().zip(events) {
            let Some(event) = event else {
                gone.push(slot);
                continue;
            };
            let subject = (slot.chain.clone(), EventData::of(&event).agent_id());
            let place = *places.entry(subject).or_insert(subjects.len());
            subjects.resize_with(subjects.len().max(place + 1), Vec::new);
            if let Some(events) = subjects.get_mut(place) {
                events.push((slot, event));
            }
        }
        self.give_up(&gone).await?;

        let is_up = AtomicBool::new(true);
        let sends = subjects
            .into_iter()
            .map(|it| self.send_in_order(it, &is_up));
        let sends = stream::iter(sends.collect::<Vec<_>>()).buffer_unordered(SENDS_AT_ONCE);
        let (mut delivered, mut refused) = (Vec::new(), Vec::new());
        for sent in sends.collect::<Vec<_>>().await {
            delivered.extend(sent.delivered);
            refused.extend(sent.refused);
        }
        self.strike(&delivered).await?;
        let refuses_all = delivered.is_empty() && refused.len() >= SENDS_AT_ONCE;
        for (slot, mut event) in refused {
            let wait_ms = backoff_ms(event.refusals, 10 * MINUTE_MS);
            event.refusals = event.refusals.saturating_add(1);
            let due = self.service.clock.now().plus_ms(wait_ms);
            transactions
                .postpone(subscription, (slot, event), due)
                .await?;
        }
        Ok(is_up.into_inner() && !refuses_all)
    }

    async fn send_in_order(
        &self,
        events: Vec<(OutboxSlot, OutboxEvent)>,
        is_up: &AtomicBool,
    ) -> SendResults {
        let (mut sent, receiver) = (SendResults::default(), self.receiver.name());
        for (slot, event) in events {
            if !is_up.load(Ordering::Relaxed) || !self.is_ours.load(Ordering::Relaxed) {
                break;
            }
            let fate = match self.receiver.send(self.service, &event).await {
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
            self.receiver.count(fate, 1);
        }
        sent
    }
}

/// A second, doubled for each earlier failure.
fn backoff_ms(earlier: u32, most_ms: i64) -> i64 {
    (SECOND_MS << earlier.min(20)).min(most_ms)
}

#[cfg(test)]
mod tests {
    use super::super::formats::EventFormat;
    use super::*;
    use crate::authority::tests::World;
    use crate::authority::tests::operator;
    use crate::clock::HOUR_MS;
    use crate::txn::outbox::EventTopic;
    use crate::txn::outbox::Subscription;

    #[test]
    fn the_wait_doubles_up_to_its_limit() {
        let waits = [0, 1, 5, 6, u32::MAX].map(|earlier| backoff_ms(earlier, MINUTE_MS));
        assert_eq!(waits, [1_000, 2_000, 32_000, 60_000, 60_000]);
    }

    #[tokio::test]
    async fn a_backlog_of_many_pages_is_cut_to_its_limit_and_then_by_age() {
        let (world, _) = World::new().await;
        let subscription = Subscription {
            receiver: "r".into(),
            topics: vec![EventTopic::Stops],
            principals: None,
            keep_ms: HOUR_MS,
        };
        let (authority, transactions) = (&world.authority, &world.authority.transactions);
        transactions.subscribe([subscription.clone()].into());
        let kills = (0..1_100).map(|_| authority.stops.kill_agent(operator(1), "a".into(), None));
        try_join_all(kills).await.unwrap();
        assert_eq!(transactions.count_slots(&subscription).await, Ok(1_100));

        let refused = transactions
            .slots(&subscription, None, 1_100)
            .await
            .unwrap()
            .pop()
            .unwrap();
        let event = transactions
            .event(&subscription, &refused)
            .await
            .unwrap()
            .unwrap();
        let later = world.clock.now().plus_ms(MINUTE_MS);
        let postponed = transactions.postpone(&subscription, (refused.clone(), event), later);
        postponed.await.unwrap();

        let format = EventFormat::Set {
            audience: "x".into(),
        };
        let (url, is_ours) = ("http://127.0.0.1/".parse().unwrap(), AtomicBool::new(true));
        let receiver =
            EventReceiver::new(subscription.clone(), format, url, None, &[], 200).unwrap();
        let mut courier = DeliveryWorker::new(&authority.events, &receiver, &is_ours);
        // Paused, so that it sends nothing.
        courier.resume_at += Duration::from_secs(3_600);
        for left in [200, 0] {
            while courier.round().await.unwrap().is_zero() {}
            assert_eq!(transactions.count_slots(&subscription).await, Ok(left));
            assert!(
                transactions
                    .event(&subscription, &refused)
                    .await
                    .unwrap()
                    .is_none()
            );
            assert_eq!(receiver.backlog(), left);
            assert_eq!(receiver.counted(DeliveryOutcome::Dropped), 1_100 - left);
            world.clock.advance_ms(HOUR_MS);
        }
    }
}
