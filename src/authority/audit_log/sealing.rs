//! Seals audit chains with signed checkpoints.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use super::AuditLogService;
use super::export::PAGE_SIZE;
use crate::error::Error;
use crate::model::totals::{add_to_totals, tally_keys};
use crate::txn::chain::{ChainHead, UNSEALED_INDEX, checkpoint_log};

const MAX_CONCURRENT_SEALS: usize = 16;
const PAUSE_BETWEEN_SEALS: Duration = Duration::from_millis(5);

impl AuditLogService {
    /// Stores a checkpoint for every chain that has grown since its last one, and adds the chain's
    /// pending tally to the totals. Until `pace_until`, it pauses before each chain, because a
    /// burst of commits would delay requests.
    pub async fn seal_chains(self: &Arc<Self>, pace_until: Instant) -> Result<(), Error> {
        let paced = move |chain| async move {
            if Instant::now() < pace_until {
                sleep(PAUSE_BETWEEN_SEALS).await;
            }
            chain
        };
        let (mut from, mut result) = (String::new(), Ok(()));
        loop {
            let chains = self
                .transactions
                .read_index_sequentially(UNSEALED_INDEX, &from, PAGE_SIZE)
                .await?;
            let Some(last) = chains.last() else {
                return result;
            };
            from = format!("{last}\0");
            let seals = stream::iter(chains)
                .then(paced)
                .map(|chain| self.seal_chain(chain));
            // One broken chain must not leave the others unsealed.
            let sealed: Vec<_> = seals.buffer_unordered(MAX_CONCURRENT_SEALS).collect().await;
            result = sealed.into_iter().fold(result, Result::and);
        }
    }

    async fn seal_chain(&self, chain: String) -> Result<(), Error> {
        let signer = self.signing_keys.signer()?;
        let sealed = self
            .transactions
            .transact(&chain, tally_keys(&chain), move |txn| {
                let chain = txn.partition_key().to_owned();
                let mut head = txn.get_cloned(&ChainHead::key(&chain))?.unwrap_or_default();
                if head.sealed < head.link.position {
                    let checkpoint = head.link.sign_checkpoint(&chain, txn.now(), &*signer)?;
                    txn.append_log(
                        checkpoint_log(&chain),
                        head.checkpoints,
                        checkpoint.to_string().into(),
                    );
                    head.sealed = head.link.position;
                    head.checkpoints += 1;
                }
                add_to_totals(txn, &std::mem::take(&mut head.tally))?;
                txn.set_index_member(UNSEALED_INDEX, &chain, false);
                txn.put(ChainHead::key(&chain), head);
                Ok(())
            });
        sealed.await
    }
}
