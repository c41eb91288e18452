//! The transaction in which a manager changes an agent or a principal that it reaches.

use std::sync::Arc;

use crate::authority::deletion::even_if_deleted;
use crate::authority::directory::{unknown_agent, unknown_principal};
use crate::authority::enrol::principal_or_new;
use crate::authority::ledger::Txn;
use crate::authority::records::{Agent, Principal};
use crate::authority::{Authority, Error, Manager};
use crate::trust::Policy;

impl Authority {
    /// Changes an agent that `by` reaches, in one transaction. `id` may be a pseudonym.
    pub(in crate::authority) async fn change_agent<T: Send + 'static>(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        change: impl Fn(&mut Txn<'_>, &str, &mut Agent, &Policy) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.change(by, id, false, change).await
    }

    /// A deleted agent can enrol again, so its switch must stay within reach.
    pub(in crate::authority) async fn change_even_deleted<T: Send + 'static>(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        change: impl Fn(&mut Txn<'_>, &str, &mut Agent, &Policy) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.change(by, id, true, change).await
    }

    async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        by: &Manager,
        id: String,
        deleted_too: bool,
        change: impl Fn(&mut Txn<'_>, &str, &mut Agent, &Policy) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (id, home) = self.managed_agent(by, &id).await?;
        let (authority, keys) = (self.clone(), vec![Agent::key(&id).into_name()]);
        let changed = self
            .ledger
            .transact_first(&home.principal, keys, move |txn| {
                even_if_deleted(txn, deleted_too.then_some(&id).as_slice(), |txn| {
                    let mut agent = txn
                        .cloned(&Agent::key(&id))?
                        .ok_or_else(|| unknown_agent(&id))?;
                    let result = change(txn, &id, &mut agent, &authority.settings.policy)?;
                    authority.save_agent(txn, &id, agent)?;
                    Ok(result)
                })
            });
        changed.await
    }

    /// Changes a principal that `by` reaches. One that the configuration names exists even before
    /// its first agent, so that it can be stopped in advance.
    pub(in crate::authority) async fn change_principal<T: Send + 'static>(
        &self,
        by: &Manager,
        id: &str,
        change: impl Fn(&mut Txn<'_>, &mut Principal) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        if !by.reaches(id) {
            return Err(unknown_principal(id));
        }
        let configured = self.source_naming(id).is_some();
        let changed =
            self.ledger
                .transact_first(id, vec![Principal::key(id).into_name()], move |txn| {
                    let key = Principal::key(txn.scope());
                    if !configured && txn.get(&key)?.is_none() {
                        return Err(unknown_principal(txn.scope()));
                    }
                    let mut principal = principal_or_new(txn)?;
                    let result = change(txn, &mut principal)?;
                    txn.put(key, principal);
                    Ok(result)
                });
        changed.await
    }
}
