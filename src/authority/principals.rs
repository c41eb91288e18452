//! Access to principal records on behalf of a manager.

use std::sync::Arc;

use crate::audit::SYSTEM_CHAIN;
use crate::authority::directory::visible_form;
use crate::authority::sources::IdentitySources;
use crate::error::Error;
use crate::model::manager::Manager;
use crate::model::principal::{Principal, principal_or_new, unknown_principal};
use crate::txn::chain::ChainHead;
use crate::txn::{Transactions, Txn};

/// Finds and updates the principals that a manager may access.
pub struct PrincipalRepository {
    sources: Arc<IdentitySources>,
    transactions: Arc<Transactions>,
}

impl PrincipalRepository {
    pub fn new(sources: Arc<IdentitySources>, transactions: Arc<Transactions>) -> Arc<Self> {
        Arc::new(Self {
            sources,
            transactions,
        })
    }

    /// Whether `id` is that of a principal with invisible characters added.
    pub async fn has_lookalike(&self, id: &str) -> Result<bool, Error> {
        let visible = visible_form(id);
        Ok(visible != id
            && (self.sources.find_by_principal(&visible).is_some()
                || self
                    .transactions
                    .get(&visible, &Principal::key(&visible))
                    .await?
                    .is_some()))
    }

    /// The head of a chain that `by` reaches.
    pub async fn chain_head(&self, by: &Manager, chain: &str) -> Result<ChainHead, Error> {
        let (head, principal) = (ChainHead::key(chain), Principal::key(chain));
        let read = self
            .transactions
            .read(chain, vec![head.name().into(), principal.name().into()])
            .await?;
        let exists = chain == SYSTEM_CHAIN
            || self.sources.find_by_principal(chain).is_some()
            || read.get(&principal)?.is_some();
        if !exists || !by.reaches(chain) {
            return Err(unknown_principal(chain));
        }
        Ok(read.get(&head)?.unwrap_or_default())
    }

    /// Changes a principal that `by` reaches. One that the configuration names exists even before
    /// its first agent, so that it can be stopped in advance.
    pub async fn update<T: Send + 'static>(
        &self,
        by: &Manager,
        id: &str,
        change: impl Fn(&mut Txn<'_>, &mut Principal) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        if !by.reaches(id) {
            return Err(unknown_principal(id));
        }
        let configured = self.sources.find_by_principal(id).is_some();
        let changed = self.transactions.transact_first(
            id,
            vec![Principal::key(id).into_name()],
            move |txn| {
                let key = Principal::key(txn.partition_key());
                if !configured && txn.get(&key)?.is_none() {
                    return Err(unknown_principal(txn.partition_key()));
                }
                let mut principal = principal_or_new(txn)?;
                let result = change(txn, &mut principal)?;
                txn.put(key, principal);
                Ok(result)
            },
        );
        changed.await
    }
}
