//! The transactional outbox: events that are waiting to be delivered.
//!
//! An event is created from an audit entry, in the same commit, so no service can forget to emit
//! one. Each receiver gets its own copy in the entry's partition, and a member in an index that is
//! ordered by due time.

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

const COUNT_PAGE_SIZE: usize = 1_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EventTopic {
    Stops,
    Levels,
    Anomalies,
    Reviews,
    Keys,
}

/// The events that one receiver wants.
#[derive(Clone)]
pub struct EventSubscription {
    pub receiver: String,
    pub topics: Vec<EventTopic>,
    /// `None` for all principals. Events on the system chain concern every principal, so they
    /// always pass this filter.
    pub principals: Option<Vec<String>>,
    /// How long an undelivered event is kept.
    pub keep_ms: i64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OutboxEvent {
    /// The same for every delivery attempt and every receiver.
    pub id: String,
    pub at: Time,
    /// A JSON object: the audit entry, with its `chain` and `position` added.
    pub data: String,
    /// How many times the receiver has refused the event, which sets the retry backoff.
    #[serde(default)]
    pub refusals: u32,
}

/// A member of a receiver's outbox index: when an event is due, and which audit entry it is for.
#[derive(Clone, Debug)]
pub struct OutboxEntry {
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

    /// `None` for an entry type that is not sent as an event. The match is exhaustive, so that each
    /// new type has to be classified.
    fn for_entry_type(entry_type: AuditEntryType) -> Option<Self> {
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

impl EventSubscription {
    fn wants(&self, topic: EventTopic, chain: &str) -> bool {
        let is_named = |names: &Vec<String>| names.iter().any(|name| name == chain);
        self.topics.contains(&topic)
            && (chain == SYSTEM_CHAIN || self.principals.as_ref().is_none_or(is_named))
    }

    fn index_name(&self) -> String {
        format!("events:{}", self.receiver)
    }

    fn key(&self, entry: &OutboxEntry) -> Key<OutboxEvent> {
        let id = format!("{}\n{}\n{}", self.receiver, entry.position, entry.chain);
        Key::new("event", &id)
    }

    fn enqueue(&self, txn: &mut Txn<'_>, entry: &OutboxEntry, event: OutboxEvent) {
        let until = event.at.plus_ms(self.keep_ms);
        txn.put_until(self.key(entry), event, until);
        txn.set_index_member(&self.index_name(), &entry.index_member(), true);
    }
}

impl OutboxEntry {
    fn index_member(&self) -> String {
        let (due, position) = (self.due.ms(), self.position);
        format!("{due:015}\n{position:020}\n{}", self.chain)
    }

    fn parse(member: &str) -> Option<Self> {
        let mut parts = member.splitn(3, '\n');
        Some(Self {
            due: Time::from_ms(parts.next()?.parse().ok()?),
            position: parts.next()?.parse().ok()?,
            chain: parts.next()?.to_owned(),
        })
    }
}

impl Txn<'_> {
    /// Puts `audit_entry`, at `link`, in the outbox of each receiver that subscribes to it.
    pub fn enqueue_event(
        &mut self,
        entry_type: AuditEntryType,
        link: ChainLink,
        audit_entry: &[u8],
    ) -> Result<(), Error> {
        let (Some(topic), Some(subscriptions)) =
            (EventTopic::for_entry_type(entry_type), self.subscriptions())
        else {
            return Ok(());
        };
        let (chain, at) = (self.partition_key().to_owned(), self.now());
        let mut data: Map<_, Value> =
            serde_json::from_slice(audit_entry).map_err(Error::internal)?;
        data.insert("chain".into(), chain.as_str().into());
        data.insert("position".into(), link.position.into());
        let event = OutboxEvent {
            id: hex::encode(crypto::sha256_of_parts(&[&link.hash, chain.as_bytes()])),
            at,
            data: Value::Object(data).to_string(),
            refusals: 0,
        };
        let entry = OutboxEntry {
            due: at,
            position: link.position,
            chain,
        };
        for subscription in subscriptions.iter() {
            if subscription.wants(topic, &entry.chain) {
                subscription.enqueue(self, &entry, event.clone());
            }
        }
        Ok(())
    }
}

impl Transactions {
    /// Sets the subscriptions. Call it before the first transaction: until then, no event is
    /// written.
    pub fn subscribe(&self, subscriptions: Arc<[EventSubscription]>) {
        if !subscriptions.is_empty() {
            let _ = self.subscriptions.set(subscriptions);
        }
    }

    /// Lists up to `limit` of a receiver's events, earliest due first. With `after`, lists only
    /// those that are due later than that.
    pub async fn list_outbox(
        &self,
        subscription: &EventSubscription,
        after: Option<Time>,
        limit: usize,
    ) -> Result<Vec<OutboxEntry>, Error> {
        let from = after.map(|at| format!("{:015}", at.ms() + 1));
        let members = self
            .read_index(
                None,
                &subscription.index_name(),
                &from.unwrap_or_default(),
                limit,
            )
            .await?;
        let unreadable = || Error::internal("the index of events has an unreadable line");
        let entries = members.iter().map(|member| OutboxEntry::parse(member));
        entries.collect::<Option<_>>().ok_or_else(unreadable)
    }

    /// Counts a receiver's undelivered events in all partitions.
    pub async fn count_outbox(&self, subscription: &EventSubscription) -> Result<u64, Error> {
        let (index, mut count) = (subscription.index_name(), 0);
        for partition in Partition::all() {
            let mut from = String::new();
            loop {
                let members = self
                    .store
                    .read_index(partition, &index, &from, COUNT_PAGE_SIZE);
                let members = members.await?;
                count += members.len() as u64;
                match members.last().filter(|_| members.len() == COUNT_PAGE_SIZE) {
                    Some(last) => from = format!("{last}\0"),
                    None => break,
                }
                // The embedded store's reads never yield, so let other tasks run.
                tokio::task::yield_now().await;
            }
        }
        Ok(count)
    }

    /// Returns `None` if the event has expired from the store.
    pub async fn read_event(
        &self,
        subscription: &EventSubscription,
        entry: &OutboxEntry,
    ) -> Result<Option<OutboxEvent>, Error> {
        self.get(&entry.chain, &subscription.key(entry)).await
    }

    /// Removes events from a receiver's outbox permanently.
    pub async fn remove_events(
        &self,
        subscription: &EventSubscription,
        entries: &[OutboxEntry],
    ) -> Result<(), Error> {
        let mut entries: Vec<_> = entries.iter().collect();
        entries.sort_by_key(|entry| &entry.chain);
        let chains = entries.chunk_by(|a, b| a.chain == b.chain);
        let commits = chains.filter_map(|entries| {
            Some(self.commit_unqueued(&entries.first()?.chain, move |txn| {
                for entry in entries {
                    txn.delete(subscription.key(entry));
                    txn.set_index_member(&subscription.index_name(), &entry.index_member(), false);
                }
            }))
        });
        let commits: Vec<_> = commits.collect();
        try_join_all(commits).await.map(drop)
    }

    /// Stores `event` again with a new due time.
    pub async fn postpone_event(
        &self,
        subscription: &EventSubscription,
        (entry, event): (OutboxEntry, OutboxEvent),
        due: Time,
    ) -> Result<(), Error> {
        let moved = self.commit_unqueued(&entry.chain, |txn| {
            txn.set_index_member(&subscription.index_name(), &entry.index_member(), false);
            let later = OutboxEntry {
                due,
                ..entry.clone()
            };
            subscription.enqueue(txn, &later, event);
        });
        moved.await
    }

    /// Commits outside the principal's queue and checks no version, so it can neither delay a
    /// request nor conflict with one.
    async fn commit_unqueued(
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
