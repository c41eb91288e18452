//! Access to principal records on behalf of a manager.

use std::sync::Arc;

use crate::audit::SYSTEM_CHAIN;
use crate::authority::directory::visible_form;
use crate::authority::sources::IdentitySources;
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::model::manager::Manager;
use crate::model::principal::{Principal, load_or_create_principal, unknown_principal};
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

    /// Whether the principal has a record or is named in the configuration.
    pub async fn exists(&self, id: &PrincipalId) -> Result<bool, Error> {
        Ok(self.sources.find_by_principal(id).is_some()
            || self
                .transactions
                .get(id, &Principal::key(id))
                .await?
                .is_some())
    }

    /// Whether `id` is an existing principal's id with invisible characters added.
    pub async fn has_lookalike(&self, id: &PrincipalId) -> Result<bool, Error> {
        let visible = PrincipalId::new(visible_form(id));
        Ok(visible != *id && self.exists(&visible).await?)
    }

    /// The head of an audit chain that `by` can access.
    pub async fn chain_head(&self, by: &Manager, chain: &str) -> Result<ChainHead, Error> {
        let exists = chain == SYSTEM_CHAIN || self.exists(&PrincipalId::new(chain)).await?;
        if !exists || !by.can_access(chain) {
            return Err(unknown_principal(chain));
        }
        let head = self.transactions.get(chain, &ChainHead::key(chain)).await?;
        Ok(head.unwrap_or_default())
    }

    /// Updates a principal that `by` can access. A principal named in the configuration exists even
    /// before its first agent enrols, so that it can be stopped in advance.
    pub async fn update<T: Send + 'static>(
        &self,
        by: &Manager,
        id: &PrincipalId,
        change: impl Fn(&mut Txn<'_>, &mut Principal) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        if !by.can_access(id) {
            return Err(unknown_principal(id));
        }
        let configured = self.sources.find_by_principal(id).is_some();
        let changed = self.transactions.transact_urgent(
            id,
            vec![Principal::key(id).into_name()],
            move |txn| {
                let key = Principal::key(&txn.principal_id());
                if !configured && txn.get(&key)?.is_none() {
                    return Err(unknown_principal(txn.partition_key()));
                }
                let mut principal = load_or_create_principal(txn)?;
                let result = change(txn, &mut principal)?;
                txn.put(key, principal);
                Ok(result)
            },
        );
        changed.await
    }
}
