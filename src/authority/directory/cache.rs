//! This replica's cache of agent owners, which is invalidated on all replicas when an id is
//! released.
//!
//! The store holds one *epoch*, which changes with each release. A cached owner is valid only in
//! the epoch in which it was read, and a replica trusts its copy of the epoch only for a short
//! lease.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use quick_cache::sync::Cache;

use crate::audit::SYSTEM_CHAIN;
use crate::crypto;
use crate::error::Error;
use crate::ids::AgentId;
use crate::model::directory::{AgentOwner, directory_epoch_key};
use crate::txn::Transactions;

const MAX_CACHED_OWNERS: usize = 100_000;
const LEASE_MS: u64 = 2_000;

#[derive(Clone, Copy, PartialEq)]
pub struct CacheEpoch(u64);

pub struct OwnerCache {
    transactions: Arc<Transactions>,
    /// Whether other replicas use the store. If not, this one sees every release and needs no
    /// lease.
    shares_store: bool,
    owners: Cache<AgentId, (CacheEpoch, Arc<AgentOwner>)>,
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
            owners: Cache::new(MAX_CACHED_OWNERS),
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
        let (epoch, owner) = self.owners.get(agent_id)?;
        (epoch == self.epoch()).then_some(owner)
    }

    pub fn epoch(&self) -> CacheEpoch {
        CacheEpoch(self.epoch.load(Ordering::Acquire))
    }

    /// The caller must get `epoch` before it reads `owner` from the store.
    pub fn insert(&self, agent_id: &AgentId, owner: Arc<AgentOwner>, epoch: CacheEpoch) {
        self.owners.insert(agent_id.to_owned(), (epoch, owner));
    }

    /// Starts a new epoch, and returns once no replica can use an owner cached before this call.
    pub async fn invalidate_everywhere(&self) -> Result<(), Error> {
        let epoch = u64::from_le_bytes(crypto::random());
        if !self.shares_store {
            self.epoch.store(epoch, Ordering::Release);
            return Ok(());
        }
        let replaced = self
            .transactions
            .transact(SYSTEM_CHAIN, Vec::new(), move |txn| {
                txn.put(directory_epoch_key(), epoch);
                txn.await_replica();
                Ok(())
            });
        replaced.await?;
        tokio::time::sleep(Duration::from_millis(LEASE_MS)).await;
        Ok(())
    }

    /// Whether the lease is still valid. Once half of it has passed, this starts a renewal in the
    /// background, so that no request waits for one.
    fn holds_lease(self: &Arc<Self>) -> bool {
        let end_ms = self.lease_end_ms.load(Ordering::Acquire);
        let remaining_ms = end_ms.saturating_sub(self.elapsed_ms());
        if remaining_ms < LEASE_MS / 2 && !self.is_renewing.swap(true, Ordering::AcqRel) {
            tokio::spawn(self.clone().renew_lease());
        }
        remaining_ms > 0
    }

    /// Reads the epoch again. If that fails, the lease expires and every lookup goes to the store.
    async fn renew_lease(self: Arc<Self>) {
        let requested_at_ms = self.elapsed_ms();
        if let Ok(epoch) = self
            .transactions
            .get(SYSTEM_CHAIN, &directory_epoch_key())
            .await
        {
            self.epoch.store(epoch.unwrap_or(0), Ordering::Release);
            self.lease_end_ms
                .store(requested_at_ms + LEASE_MS, Ordering::Release);
        }
        self.is_renewing.store(false, Ordering::Release);
    }

    fn elapsed_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }
}
