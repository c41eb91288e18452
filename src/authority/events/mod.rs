//! Pushing events to the configured receivers. The ledger's outbox writes and keeps them.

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

/// The queue of leases, apart from every principal's.
const SCOPE: &str = "\nevents";
const LEASE_MS: i64 = 6 * SECOND_MS;
const RENEW_EVERY: Duration = Duration::from_secs(2);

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

    /// Sends events for as long as the process runs. With no receiver, it ends at once.
    pub async fn run(self: Arc<Self>) {
        let served = self.receivers.iter().map(|it| self.deliver_to(it));
        join_all(served).await;
    }

    async fn deliver_to(&self, receiver: &EventReceiver) {
        let is_ours = AtomicBool::new(!self.shares_store);
        let holder = crate::crypto::random();
        let leasing = async {
            if !self.shares_store {
                return;
            }
            loop {
                let leased = self.acquire_lease(receiver, holder).await;
                is_ours.store(leased == Ok(true), Ordering::Relaxed);
                tokio::time::sleep(RENEW_EVERY).await;
            }
        };
        tokio::join!(leasing, DeliveryWorker::new(self, receiver, &is_ours).run());
    }

    /// Takes or renews the lease, unless another replica has it.
    async fn acquire_lease(
        &self,
        receiver: &EventReceiver,
        holder: [u8; 8],
    ) -> Result<bool, Error> {
        let (name, backlog) = (receiver.name().to_owned(), receiver.backlog());
        let key = move || DeliveryLease::key(&name);
        let names = vec![key().into_name()];
        let leased = self.transactions.transact(SCOPE, names, move |txn| {
            let others = txn.get(&key())?.filter(|lease| lease.holder != holder);
            if others.is_none() {
                let until = txn.now().plus_ms(LEASE_MS);
                txn.put_until(key(), DeliveryLease { holder, backlog }, until);
            }
            Ok(others)
        });
        let others = leased.await?;
        if let Some(lease) = &others {
            receiver.set_backlog(lease.backlog);
        }
        Ok(others.is_none())
    }
}
