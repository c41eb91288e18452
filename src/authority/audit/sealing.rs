//! Sealing audit chains with signed checkpoints.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use super::PAGE;
use crate::authority::ledger::chain::{self, Head};
use crate::authority::{Authority, Error, fleet};

const SEAL_AT_ONCE: usize = 16;
const PAUSE: Duration = Duration::from_millis(5);

impl Authority {
    /// Stores a checkpoint for every chain that has grown since its last, and settles its counts.
    /// Until `hurry_at` it pauses before each, since a burst of them would hold up requests.
    pub(in crate::authority) async fn seal_chains(
        self: &Arc<Self>,
        hurry_at: Instant,
    ) -> Result<(), Error> {
        let paced = move |chain| async move {
            if Instant::now() < hurry_at {
                sleep(PAUSE).await;
            }
            chain
        };
        let (mut from, mut result) = (String::new(), Ok(()));
        loop {
            let chains = self
                .ledger
                .index(None, chain::UNSEALED_INDEX, &from, PAGE)
                .await?;
            let Some(last) = chains.last() else {
                return result;
            };
            from = format!("{last}\0");
            let seals = stream::iter(chains)
                .then(paced)
                .map(|chain| self.seal(chain));
            // One broken chain must not leave the others unsealed.
            let sealed: Vec<_> = seals.buffer_unordered(SEAL_AT_ONCE).collect().await;
            result = sealed.into_iter().fold(result, Result::and);
        }
    }

    async fn seal(&self, chain: String) -> Result<(), Error> {
        let signer = self.signer()?;
        let sealed = self
            .ledger
            .transact(&chain, fleet::tally_keys(&chain), move |txn| {
                let chain = txn.scope().to_owned();
                let mut head = txn.cloned(&Head::key(&chain))?.unwrap_or_default();
                if head.sealed < head.link.position {
                    let checkpoint = head.link.checkpoint(&chain, txn.now(), &*signer)?;
                    txn.append(
                        chain::checkpoint_log(&chain),
                        head.checkpoints,
                        checkpoint.to_string().into(),
                    );
                    head.sealed = head.link.position;
                    head.checkpoints += 1;
                }
                fleet::settle_tally(txn, &std::mem::take(&mut head.tally))?;
                txn.index(chain::UNSEALED_INDEX, &chain, false);
                txn.put(Head::key(&chain), head);
                Ok(())
            });
        sealed.await
    }
}
