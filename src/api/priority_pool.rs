//! Capacity reserved for kill requests, the console and readiness probes during overload.
//!
//! A caller gets its permit only after authentication, and each operator and principal has a quota
//! of its own. So neither anonymous callers nor one principal can use up another's quota.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::Semaphore;

use crate::model::manager::Manager;
use crate::server::ConnectionState;

/// How many API keys and console sessions are looked up in the store at once.
const MAX_CONCURRENT_LOOKUPS: usize = 64;
/// How many lookups may be pending for connections that have several requests open. A connection's
/// only request may always queue, so that a flood over a few connections cannot fill the queue.
const MAX_PENDING_LOOKUPS: usize = 1_024;

pub struct PriorityPool {
    permits_in_use: Mutex<HashMap<QuotaKey, usize>>,
    lookups: Semaphore,
}

/// Whose quota a permit counts against.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum QuotaKey {
    Operator(String),
    Principal(String),
    /// All console requests without a valid session.
    Anonymous,
    /// All readiness probes.
    Probe,
    /// Requests whose credential has yet to be looked up. See [`MAX_PENDING_LOOKUPS`].
    PendingLookup,
}

/// Counts against a quota until it is dropped.
pub struct PriorityPermit<'a> {
    pool: &'a PriorityPool,
    key: QuotaKey,
}

impl PriorityPool {
    pub fn new() -> Self {
        Self {
            permits_in_use: Mutex::default(),
            lookups: Semaphore::new(MAX_CONCURRENT_LOOKUPS),
        }
    }

    /// `None` if the quota is used up.
    pub fn try_acquire(&self, key: QuotaKey) -> Option<PriorityPermit<'_>> {
        let quota = match key {
            QuotaKey::Operator(_) => 256,
            QuotaKey::Principal(_) => 16,
            QuotaKey::Anonymous | QuotaKey::Probe => 64,
            QuotaKey::PendingLookup => MAX_PENDING_LOOKUPS,
        };
        let mut in_use = self.permits_in_use();
        let count = in_use.entry(key.clone()).or_default();
        (*count < quota).then(|| {
            *count += 1;
            PriorityPermit { pool: self, key }
        })
    }

    /// Runs a credential lookup in the store, in order of arrival. `None` if the queue is full.
    pub async fn queue_lookup<T>(
        &self,
        connection: &ConnectionState,
        lookup: impl Future<Output = T>,
    ) -> Option<T> {
        let _pending = match connection.has_concurrent_requests() {
            true => Some(self.try_acquire(QuotaKey::PendingLookup)?),
            false => None,
        };
        let _running = self.lookups.acquire().await.ok()?;
        Some(lookup.await)
    }

    fn permits_in_use(&self) -> MutexGuard<'_, HashMap<QuotaKey, usize>> {
        (self.permits_in_use.lock()).unwrap_or_else(PoisonError::into_inner)
    }
}

impl From<Manager> for QuotaKey {
    fn from(manager: Manager) -> Self {
        match manager {
            Manager::Operator(id) => Self::Operator(id),
            Manager::Principal(id) => Self::Principal(id.to_string()),
        }
    }
}

impl Drop for PriorityPermit<'_> {
    fn drop(&mut self) {
        let mut in_use = self.pool.permits_in_use();
        match in_use.get_mut(&self.key) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(in_use.remove(&self.key)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_caller_uses_up_only_its_own_quota_and_gets_it_back() {
        let pool = PriorityPool::new();
        let principal = |id: &str| pool.try_acquire(QuotaKey::Principal(id.into()));
        let permits: Vec<_> = std::iter::from_fn(|| principal("a")).collect();
        assert_eq!(permits.len(), 16);
        assert!(principal("b").is_some());
        assert!(pool.try_acquire(QuotaKey::Operator("a".into())).is_some());
        drop(permits);
        assert!(pool.permits_in_use().is_empty());
    }
}
