//! Keyed hashes of callers' addresses, by which agents that share an address are noticed.

use std::net::IpAddr;
use std::sync::Arc;

use aws_lc_rs::hmac;
use tokio::sync::OnceCell;

use crate::audit::SYSTEM_CHAIN;
use crate::crypto;
use crate::error::Error;
use crate::model::rate_count::network_of;
use crate::model::sybil_signals::{OriginHash, origin_secret_key, shortened};
use crate::txn::Transactions;

/// Hashes callers' addresses with a secret that all replicas share.
pub struct OriginHasher {
    transactions: Arc<Transactions>,
    /// Made at random by the first replica that needs it, and read once by each.
    key: OnceCell<hmac::Key>,
}

impl OriginHasher {
    pub fn new(transactions: Arc<Transactions>) -> Arc<Self> {
        Arc::new(Self {
            transactions,
            key: OnceCell::new(),
        })
    }

    pub async fn hash(&self, address: IpAddr) -> Result<OriginHash, Error> {
        let key = match self.key.get() {
            Some(key) => key,
            None => Box::pin(self.key.get_or_try_init(|| self.load_shared_key())).await?,
        };
        Ok(OriginHash(shortened(
            hmac::sign(key, network_of(address).as_bytes()).as_ref(),
        )))
    }

    async fn load_shared_key(&self) -> Result<hmac::Key, Error> {
        let secret = self
            .transactions
            .get_or_create(SYSTEM_CHAIN, origin_secret_key(), crypto::random())
            .await?;
        Ok(hmac::Key::new(hmac::HMAC_SHA256, &secret))
    }
}
