//! Events that wait to be sent.
//!
//! An event is made from an audit entry, in that entry's commit, so no use case can forget one. Each
//! receiver gets a copy of its own in the entry's partition, and a line in an index ordered by time.

use std::sync::Arc;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Transactions;
use super::batch::{Batch, Txn};
use super::record::Key;
use crate::audit::{AuditEntryType, ChainLink, SYSTEM_CHAIN};
use crate::clock::Time;
use crate::crypto;
use crate::error::Error;
use crate::store::Partition;

const COUNT_AT_ONCE: usize = 1_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EventTopic {
    Stops,
    Levels,
    Anomalies,
    Reviews,
    Keys,
}

/// What one receiver is to be told.
#[derive(Clone)]
pub struct Subscription {
    pub receiver: String,
    pub topics: Vec<EventTopic>,
    /// `None` for all. What is on the system chain concerns every principal.
    pub principals: Option<Vec<String>>,
    pub keep_ms: i64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OutboxEvent {
    /// The same for every attempt and every receiver.
    pub id: String,
    pub at: Time,
    /// A JSON object: the audit entry, and where it stands.
    pub data: String,
    #[serde(default)]
    pub refusals: u32,
}

/// An event's line in a receiver's index.
#[derive(Clone, Debug)]
pub struct OutboxSlot {
    pub due: Time,
    position: u64,
    pub chain: String,
}

impl EventTopic {
    pub const ALL: [Self; 5] = [
        Self::Stops,
        Self::Levels,
        Self::Anomalies,
        Self::Reviews,
        Self::Keys,
    ];

    /// `None` for an entry that is not sent as an event. A new type has to be listed here.
    fn of(entry_type: AuditEntryType) -> Option<Self> {
        use AuditEntryType::*;
        match entry_type {
            Kill | Revoke | Quarantine | Suspend | Delete | Reactivate | FreezeRequested
            | Freeze | UnfreezeRequested | Unfreeze => Some(Self::Stops),
            Level => Some(Self::Levels),
            Anomaly | Dismissal => Some(Self::Anomalies),
            ReviewRequested | Review | Clearance => Some(Self::Reviews),
            KeyPublished | KeyActivated | KeyRevoked => Some(Self::Keys),
            Enrol | Token | TokenRevoked | Claim | Grant | Ceiling | Attestation | Approval
            | Penalty | Action | Evidence | Outcome | PrincipalCreated | PrincipalChanged
            | ApiKeyRotated | GrantRequested | ApprovalRequested | Passport | Code
            | AgentIdReleased | AgentKeyReleased | Challenge | Session | Settlement
            | PassportImported | Tier | TierReview | TierDemoted | TierReinstated => None,
        }
    }
}

impl Subscription {
    fn wants(&self, topic: EventTopic, chain: &str) -> bool {
        let is_named = |names: &Vec<String>| names.iter().any(|name| name == chain);
        self.topics.contains(&topic)
            && (chain == SYSTEM_CHAIN || self.principals.as_ref().is_none_or(is_named))
    }

    fn index(&self) -> String {
        format!("events:{}", self.receiver)
    }

    fn key(&self, slot: &OutboxSlot) -> Key<OutboxEvent> {
        let id = format!("{}\n{}\n{}", self.receiver, slot.position, slot.chain);
        Key::new("event", &id)
    }

    fn file(&self, txn: &mut Txn<'_>, slot: &OutboxSlot, event: OutboxEvent) {
        let until = event.at.plus_ms(self.keep_ms);
        txn.put_until(self.key(slot), event, until);
        txn.index(&self.index(), &slot.line(), true);
    }
}

impl OutboxSlot {
    fn line(&self) -> String {
        let (due, position) = (self.due.ms(), self.position);
        format!("{due:015}\n{position:020}\n{}", self.chain)
    }

    fn parse(line: &str) -> Option<Self> {
        let mut parts = line.splitn(3, '\n');
        Some(Self {
            due: Time::from_ms(parts.next()?.parse().ok()?),
            position: parts.next()?.parse().ok()?,
            chain: parts.next()?.to_owned(),
        })
    }
}

impl Txn<'_> {
    /// Files `entry`, which stands at `link`, for each receiver that wants its `type`.
    pub fn announce(
        &mut self,
        entry_type: AuditEntryType,
        link: ChainLink,
        entry: &[u8],
    ) -> Result<(), Error> {
        let (Some(topic), Some(subscriptions)) = (EventTopic::of(entry_type), self.subscriptions())
        else {
            return Ok(());
        };
        let (chain, at) = (self.partition_key().to_owned(), self.now());
        let mut data: Map<_, Value> = serde_json::from_slice(entry).map_err(Error::internal)?;
        data.insert("chain".into(), chain.as_str().into());
        data.insert("position".into(), link.position.into());
        let event = OutboxEvent {
            id: hex::encode(crypto::sha256_of_parts(&[&link.hash, chain.as_bytes()])),
            at,
            data: Value::Object(data).to_string(),
            refusals: 0,
        };
        let slot = OutboxSlot {
            due: at,
            position: link.position,
            chain,
        };
        for subscription in subscriptions.iter() {
            if subscription.wants(topic, &slot.chain) {
                subscription.file(self, &slot, event.clone());
            }
        }
        Ok(())
    }
}

impl Transactions {
    /// Before the first transaction. Without it, no event is written.
    pub fn subscribe(&self, subscriptions: Arc<[Subscription]>) {
        if !subscriptions.is_empty() {
            let _ = self.subscriptions.set(subscriptions);
        }
    }

    /// Those that are due first, of all or of those due `after` a time.
    pub async fn slots(
        &self,
        of: &Subscription,
        after: Option<Time>,
        limit: usize,
    ) -> Result<Vec<OutboxSlot>, Error> {
        let from = after.map(|at| format!("{:015}", at.ms() + 1));
        let lines = self
            .index(None, &of.index(), &from.unwrap_or_default(), limit)
            .await?;
        let unreadable = || Error::internal("the index of events has an unreadable line");
        let slots = lines.iter().map(|line| OutboxSlot::parse(line));
        slots.collect::<Option<_>>().ok_or_else(unreadable)
    }

    pub async fn count_slots(&self, of: &Subscription) -> Result<u64, Error> {
        let (index, mut count) = (of.index(), 0);
        for partition in Partition::all() {
            let mut from = String::new();
            loop {
                let lines = self.store.index(partition, &index, &from, COUNT_AT_ONCE);
                let lines = lines.await?;
                count += lines.len() as u64;
                match lines.last().filter(|_| lines.len() == COUNT_AT_ONCE) {
                    Some(last) => from = format!("{last}\0"),
                    None => break,
                }
                // The embedded store answers without ever yielding.
                tokio::task::yield_now().await;
            }
        }
        Ok(count)
    }

    /// `None` once the store has dropped it for its age.
    pub async fn event(
        &self,
        of: &Subscription,
        slot: &OutboxSlot,
    ) -> Result<Option<OutboxEvent>, Error> {
        self.get(&slot.chain, &of.key(slot)).await
    }

    /// Takes events off the list for good.
    pub async fn strike(&self, of: &Subscription, slots: &[OutboxSlot]) -> Result<(), Error> {
        let mut slots: Vec<_> = slots.iter().collect();
        slots.sort_by_key(|slot| &slot.chain);
        let chains = slots.chunk_by(|a, b| a.chain == b.chain);
        let commits = chains.filter_map(|slots| {
            Some(self.write_aside(&slots.first()?.chain, move |txn| {
                for slot in slots {
                    txn.delete(of.key(slot));
                    txn.index(&of.index(), &slot.line(), false);
                }
            }))
        });
        let commits: Vec<_> = commits.collect();
        try_join_all(commits).await.map(drop)
    }

    pub async fn postpone(
        &self,
        of: &Subscription,
        (slot, event): (OutboxSlot, OutboxEvent),
        due: Time,
    ) -> Result<(), Error> {
        let moved = self.write_aside(&slot.chain, |txn| {
            txn.index(&of.index(), &slot.line(), false);
            let later = OutboxSlot {
                due,
                ..slot.clone()
            };
            of.file(txn, &later, event);
        });
        moved.await
    }

    /// Commits outside the principal's queue and expects no version, so that it can neither hold up
    /// a request nor conflict with one.
    async fn write_aside(
        &self,
        partition_key: &str,
        write: impl FnOnce(&mut Txn<'_>),
    ) -> Result<(), Error> {
        let mut batch = Batch::new(partition_key, self.clock.now());
        batch.run(|txn| {
            write(txn);
            true
        });
        let commit = batch.into_commit(Partition::for_key(partition_key))?;
        self.store.commit(commit).await.map(drop)
    }
}
