//! The homes that this replica remembers, and how a release makes every replica forget them.
//!
//! The store holds one *epoch*, which each release of an id replaces. A cached home counts only under
//! the epoch in which it was read, and a replica trusts its copy of the epoch only for a short lease.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use quick_cache::sync::Cache;

use crate::audit::SYSTEM_CHAIN;
use crate::crypto;
use crate::error::Error;
use crate::ids::AgentId;
use crate::model::directory::{AgentOwner, epoch_key};
use crate::txn::Transactions;

const CACHED_HOMES: usize = 100_000;
const LEASE_MS: u64 = 2_000;

#[derive(Clone, Copy, PartialEq)]
pub struct Epoch(u64);

pub struct OwnerCache {
    transactions: Arc<Transactions>,
    /// Without other replicas, no release happens unseen, and no lease is needed.
    shares_store: bool,
    homes: Cache<AgentId, (Epoch, Arc<AgentOwner>)>,
    epoch: AtomicU64,
    started: Instant,
    /// In milliseconds since `started`.
    lease_end_ms: AtomicU64,
    is_renewing: AtomicBool,
}

impl OwnerCache {
    pub fn new(transactions: Arc<Transactions>, shares_store: bool) -> Arc<Self> {
        Arc::new(Self {
            transactions,
            shares_store,
            homes: Cache::new(CACHED_HOMES),
            epoch: AtomicU64::new(0),
            started: Instant::now(),
            lease_end_ms: AtomicU64::new(0),
            is_renewing: AtomicBool::new(false),
        })
    }

    pub fn get(self: &Arc<Self>, agent_id: &AgentId) -> Option<Arc<AgentOwner>> {
        if self.shares_store && !self.holds_lease() {
            return None;
        }
        let (epoch, home) = self.homes.get(agent_id)?;
        (epoch == self.epoch()).then_some(home)
    }

    pub fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Ordering::Acquire))
    }

    /// `epoch` must have been taken before `home` was read from the store.
    pub fn insert(&self, agent_id: &AgentId, home: Arc<AgentOwner>, epoch: Epoch) {
        self.homes.insert(agent_id.to_owned(), (epoch, home));
    }

    /// Returns once no replica uses a home that it read before this call.
    pub async fn invalidate_everywhere(&self) -> Result<(), Error> {
        let epoch = u64::from_le_bytes(crypto::random());
        if !self.shares_store {
            self.epoch.store(epoch, Ordering::Release);
            return Ok(());
        }
        let replaced = self
            .transactions
            .transact(SYSTEM_CHAIN, Vec::new(), move |txn| {
                txn.put(epoch_key(), epoch);
                txn.await_replica();
                Ok(())
            });
        replaced.await?;
        tokio::time::sleep(Duration::from_millis(LEASE_MS)).await;
        Ok(())
    }

    /// The lease is renewed in the background from halfway through, so no request waits for it.
    fn holds_lease(self: &Arc<Self>) -> bool {
        let end_ms = self.lease_end_ms.load(Ordering::Acquire);
        let left_ms = end_ms.saturating_sub(self.elapsed_ms());
        if left_ms < LEASE_MS / 2 && !self.is_renewing.swap(true, Ordering::AcqRel) {
            tokio::spawn(self.clone().renew_lease());
        }
        left_ms > 0
    }

    /// If this fails, the lease runs out, and each request reads its home from the store.
    async fn renew_lease(self: Arc<Self>) {
        let asked_ms = self.elapsed_ms();
        if let Ok(epoch) = self.transactions.get(SYSTEM_CHAIN, &epoch_key()).await {
            self.epoch.store(epoch.unwrap_or(0), Ordering::Release);
            self.lease_end_ms
                .store(asked_ms + LEASE_MS, Ordering::Release);
        }
        self.is_renewing.store(false, Ordering::Release);
    }

    fn elapsed_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }
}
