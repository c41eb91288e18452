//! Lists, rotates and revokes signing keys.

use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::Serialize;
use serde_json::json;

use super::loaded_ring::SigningKey;
use super::{MAX_RING_AGE, SigningKeyService};
use crate::audit::{AuditEntryType, SYSTEM_CHAIN};
use crate::clock::{SECOND_MS, Time};
use crate::error::{Error, ErrorKind};
use crate::model::key_ring::{KeyRing, KeyRingEntry};
use crate::model::manager::Manager;
use crate::txn::Txn;

/// The allowed time between publishing a key and signing with it. The minimum is longer than
/// [`MAX_RING_AGE`], so that every replica knows a key before any replica signs with it.
pub const PUBLISH_SECONDS_RANGE: RangeInclusive<u32> = 3..=30 * 86_400;

#[derive(Serialize, utoipa::ToSchema)]
pub struct KeyList {
    /// Newest first.
    pub keys: Vec<SigningKey>,
}

impl SigningKeyService {
    pub async fn list_keys(&self) -> Result<KeyList, Error> {
        self.refresh_keys().await?;
        let keys = self.with_ring(|loaded| loaded.list(self.clock.now()))?;
        Ok(KeyList { keys })
    }

    /// Publishes a new key, which takes over after `publish_seconds`.
    pub async fn rotate_signing_key(
        &self,
        by: Manager,
        publish_seconds: Option<u32>,
        reason: Option<String>,
    ) -> Result<KeyList, Error> {
        let seconds = publish_seconds.unwrap_or(self.settings.publish_seconds);
        if !PUBLISH_SECONDS_RANGE.contains(&seconds) {
            return Err(Error::invalid(
                "publishSeconds: must be from 3 to 2592000 (30 days)",
            ));
        }
        // Check before generating the key too, so that a refused rotation leaves no unused key in a
        // PKCS#11 token.
        self.refresh_keys().await?;
        self.with_ring(|loaded| check_no_pending_key(&loaded.ring, self.clock.now()))??;
        let key = self.generate_signing_key()?;
        let rotated = self.update_ring(move |txn, ring| {
            check_no_pending_key(ring, txn.now())?;
            let signs_from = txn.now().plus_ms(i64::from(seconds) * SECOND_MS);
            ring.add(key.clone(), signs_from);
            let entry = AuditEntryType::KeyPublished.with(json!({
                "kid": key.kid, "signsFrom": signs_from,
                "by": by, "reason": reason,
            }));
            txn.audit(None, &entry).map(drop)
        });
        rotated.await?;
        self.list_keys().await
    }

    /// Revokes a key, which invalidates every token that it signed. If it is the active key, the
    /// next key or a newly generated one takes over at once.
    pub async fn revoke_signing_key(
        &self,
        by: Manager,
        kid: String,
        reason: Option<String>,
    ) -> Result<KeyList, Error> {
        self.refresh_keys().await?;
        let now = self.clock.now();
        let is_only_signer = self.with_ring(|loaded| loaded.ring.is_last_usable_key(&kid, now))?;
        let replacement = is_only_signer
            .then(|| self.generate_signing_key())
            .transpose()?;
        let revoked = self.update_ring(move |txn, ring| {
            let (now, key) = (txn.now(), ring.find(&kid));
            let unknown =
                || Error::new(ErrorKind::NotFound, "there is no signing key with this kid");
            if key.ok_or_else(unknown)?.revoked_at.is_some() {
                return Ok(());
            }
            if ring.is_last_usable_key(&kid, now) {
                let raced = || Error::conflict("the keys have just changed; try again");
                ring.keys.push(replacement.clone().ok_or_else(raced)?);
            }
            let entry =
                AuditEntryType::KeyRevoked.with(json!({"kid": kid, "by": by, "reason": reason}));
            txn.audit(None, &entry)?;
            if let Some(activated) = ring.revoke(&kid, now) {
                txn.audit(None, &activated)?;
            }
            Ok(())
        });
        revoked.await?;
        let list = self.list_keys().await?;
        if self.shares_store {
            tokio::time::sleep(MAX_RING_AGE).await;
        }
        Ok(list)
    }

    /// Once a new key has taken over, audits that and removes the old private key from the store.
    pub(super) async fn complete_due_rotation(&self) -> Result<(), Error> {
        let now = self.clock.now();
        if self.with_ring(|loaded| loaded.ring.has_expired_private_key(now))? {
            self.update_ring(|_, _| Ok(())).await?;
        }
        Ok(())
    }

    fn generate_signing_key(&self) -> Result<KeyRingEntry, Error> {
        let (key, custody) = self.vault.generate()?;
        let endorsement = self.vault.endorse(key.public_key())?;
        Ok(KeyRingEntry::new(&*key, custody, endorsement))
    }

    /// Applies `change` to the stored ring in one transaction, after completing any rotation that
    /// is due.
    async fn update_ring(
        &self,
        change: impl Fn(&mut Txn<'_>, &mut KeyRing) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        let root = Arc::clone(self.vault.root());
        let names = vec![KeyRing::key(&*root).into_name()];
        let changed = self
            .transactions
            .transact_urgent(SYSTEM_CHAIN, names, move |txn| {
                txn.await_replica();
                let stored = txn.get_cloned(&KeyRing::key(&*root))?;
                let mut ring = stored.unwrap_or_else(|| KeyRing::from_configured_key(&*root));
                if let Some(activated) = ring.drop_expired_private_key(txn.now()) {
                    txn.audit(None, &activated)?;
                }
                change(txn, &mut ring)?;
                txn.put(KeyRing::key(&*root), ring);
                Ok(())
            });
        changed.await
    }
}

/// Fails if a published key is still waiting to take over.
fn check_no_pending_key(ring: &KeyRing, now: Time) -> Result<(), Error> {
    match ring.current_and_next(now).nth(1) {
        None => Ok(()),
        Some(next) => Err(Error::conflict(format!(
            "the key {} is already published, and takes over at {}; wait for that, or revoke it",
            next.kid,
            next.signs_from.unwrap_or_default()
        ))),
    }
}
