//! Pushes events to the configured receivers.
//!
//! The outbox in `txn` stores each event in the same commit as its audit entry. When replicas share
//! a store, a lease for each receiver decides which replica sends.

mod delivery;
mod formats;
mod receiver;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::join_all;

use crate::authority::signing_keys::SigningKeyService;
use crate::authority::stops::FreezeService;
use crate::clock::{Clock, SECOND_MS};
use crate::error::Error;
use crate::model::delivery_lease::DeliveryLease;
use crate::txn::Transactions;
use delivery::DeliveryWorker;
pub use formats::EventFormat;
pub use receiver::{DeliveryOutcome, EventReceiver};

/// The partition key of the delivery leases. It is no principal's id, so lease renewals have a
/// transaction queue of their own.
const LEASE_PARTITION_KEY: &str = "\nevents";
const LEASE_MS: i64 = 6 * SECOND_MS;
const LEASE_RENEWAL_INTERVAL: Duration = Duration::from_secs(2);

/// Delivers the events in the outbox to their receivers.
pub struct EventService {
    issuer: Arc<str>,
    receivers: Arc<[EventReceiver]>,
    shares_store: bool,
    clock: Clock,
    transactions: Arc<Transactions>,
    signing_keys: Arc<SigningKeyService>,
    freeze: Arc<FreezeService>,
}

impl EventService {
    pub fn new(
        issuer: Arc<str>,
        receivers: Arc<[EventReceiver]>,
        shares_store: bool,
        clock: Clock,
        transactions: Arc<Transactions>,
        signing_keys: Arc<SigningKeyService>,
        freeze: Arc<FreezeService>,
    ) -> Arc<Self> {
        Arc::new(Self {
            issuer,
            receivers,
            shares_store,
            clock,
            transactions,
            signing_keys,
            freeze,
        })
    }

    /// Sends events for as long as the process runs. Returns at once if there are no receivers.
    pub async fn run(self: Arc<Self>) {
        let workers = self.receivers.iter().map(|it| self.deliver_to(it));
        join_all(workers).await;
    }

    async fn deliver_to(&self, receiver: &EventReceiver) {
        let holds_lease = AtomicBool::new(!self.shares_store);
        let holder = crate::crypto::random();
        let renew_lease = async {
            if !self.shares_store {
                return;
            }
            loop {
                let leased = self.acquire_lease(receiver, holder).await;
                holds_lease.store(leased == Ok(true), Ordering::Relaxed);
                tokio::time::sleep(LEASE_RENEWAL_INTERVAL).await;
            }
        };
        tokio::join!(
            renew_lease,
            DeliveryWorker::new(self, receiver, &holds_lease).run()
        );
    }

    /// Takes or renews the receiver's delivery lease. Returns false if another replica holds it.
    /// The lease carries the backlog size, so that every replica can report it.
    async fn acquire_lease(
        &self,
        receiver: &EventReceiver,
        holder: [u8; 8],
    ) -> Result<bool, Error> {
        let (name, backlog) = (receiver.name().to_owned(), receiver.backlog());
        let key = move || DeliveryLease::key(&name);
        let names = vec![key().into_name()];
        let leased = self
            .transactions
            .transact(LEASE_PARTITION_KEY, names, move |txn| {
                let other_lease = txn.get(&key())?.filter(|lease| lease.holder != holder);
                if other_lease.is_none() {
                    let until = txn.now().plus_ms(LEASE_MS);
                    txn.put_until(key(), DeliveryLease { holder, backlog }, until);
                }
                Ok(other_lease)
            });
        let other_lease = leased.await?;
        if let Some(lease) = &other_lease {
            receiver.set_backlog(lease.backlog);
        }
        Ok(other_lease.is_none())
    }
}
