//! Pushing events to the configured receivers. The ledger's outbox writes and keeps them.

mod courier;
mod formats;
mod receiver;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::ledger::Key;
pub use super::ledger::outbox::{Subscription, Topic};
use super::{Authority, Error};
use crate::clock::SECOND_MS;
use courier::Courier;
pub use formats::Format;
pub use receiver::{Fate, Receiver};

/// The queue of leases, apart from every principal's.
const SCOPE: &str = "\nevents";
const LEASE_MS: i64 = 6 * SECOND_MS;
const RENEW_EVERY: Duration = Duration::from_secs(2);

/// Names the one replica that sends to a receiver, until the store drops it. Were two to send at
/// once, events would only be repeated.
#[derive(Serialize, Deserialize)]
struct Lease {
    holder: [u8; 8],
    /// For the other replicas' metrics.
    backlog: u64,
}

impl Authority {
    /// Sends events for as long as the process runs. With no receiver, it ends at once.
    pub async fn push_events(self: Arc<Self>) {
        let served = self.settings.receivers.iter().map(|it| self.serve(it));
        join_all(served).await;
    }

    async fn serve(&self, receiver: &Receiver) {
        let is_ours = AtomicBool::new(!self.settings.shares_store);
        let holder = crate::crypto::random();
        let leasing = async {
            if !self.settings.shares_store {
                return;
            }
            loop {
                let leased = self.lease(receiver, holder).await;
                is_ours.store(leased == Ok(true), Ordering::Relaxed);
                tokio::time::sleep(RENEW_EVERY).await;
            }
        };
        tokio::join!(leasing, Courier::new(self, receiver, &is_ours).run());
    }

    /// Takes or renews the lease, unless another replica has it.
    async fn lease(&self, receiver: &Receiver, holder: [u8; 8]) -> Result<bool, Error> {
        let (name, backlog) = (receiver.name().to_owned(), receiver.backlog());
        let key = move || Key::<Lease>::new("courier", &name);
        let names = vec![key().into_name()];
        let leased = self.ledger.transact(SCOPE, names, move |txn| {
            let others = txn.get(&key())?.filter(|lease| lease.holder != holder);
            if others.is_none() {
                let until = txn.now().plus_ms(LEASE_MS);
                txn.put_until(key(), Lease { holder, backlog }, until);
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
