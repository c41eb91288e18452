//! Rotating and revoking signing keys.

use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::Serialize;
use serde_json::json;

use super::LEASE;
use super::held::SigningKey;
use super::ring::{Entry, Ring};
use crate::audit::SYSTEM_CHAIN;
use crate::authority::ledger::Txn;
use crate::authority::{Authority, Error, Kind, Manager};
use crate::clock::{SECOND_MS, Time};

/// The least is longer than [`LEASE`], so that every replica knows a key before any signs with it.
pub const PUBLISH_SECONDS: RangeInclusive<u32> = 3..=30 * 86_400;

#[derive(Serialize, utoipa::ToSchema)]
pub struct KeyList {
    /// Newest first.
    pub keys: Vec<SigningKey>,
}

impl Authority {
    pub async fn list_keys(&self) -> Result<KeyList, Error> {
        self.read_keys().await?;
        let keys = self.keys.with(|held| held.list(self.clock.now()))?;
        Ok(KeyList { keys })
    }

    /// Publishes a new key, which takes over after `publish_seconds`.
    pub async fn rotate_signing_key(
        &self,
        by: Manager,
        publish_seconds: Option<u32>,
        reason: Option<String>,
    ) -> Result<KeyList, Error> {
        let seconds = publish_seconds.unwrap_or(self.settings.keys.publish_seconds);
        if !PUBLISH_SECONDS.contains(&seconds) {
            return Err(Error::invalid(
                "publishSeconds: must be from 3 to 2592000 (30 days)",
            ));
        }
        // Asked first too, so that a refusal leaves no stray key in a token.
        self.read_keys().await?;
        self.keys
            .with(|held| check_none_waits(&held.ring, self.clock.now()))??;
        let key = self.new_signing_key()?;
        let rotated = self.change_ring(move |txn, ring| {
            check_none_waits(ring, txn.now())?;
            let signs_from = txn.now().plus_ms(i64::from(seconds) * SECOND_MS);
            ring.add(key.clone(), signs_from);
            let entry = json!({
                "type": "keyPublished", "kid": key.kid, "signsFrom": signs_from,
                "by": by, "reason": reason,
            });
            txn.audit(None, &entry).map(drop)
        });
        rotated.await?;
        self.list_keys().await
    }

    /// Ends every token of a key. If it is signing, the next key or a new one takes over at once.
    pub async fn revoke_signing_key(
        &self,
        by: Manager,
        kid: String,
        reason: Option<String>,
    ) -> Result<KeyList, Error> {
        self.read_keys().await?;
        let now = self.clock.now();
        let is_only = self.keys.with(|held| held.ring.depends_on(&kid, now))?;
        let spare = is_only.then(|| self.new_signing_key()).transpose()?;
        let revoked = self.change_ring(move |txn, ring| {
            let (now, key) = (txn.now(), ring.find(&kid));
            let unknown = || Error::new(Kind::NotFound, "there is no signing key with this kid");
            if key.ok_or_else(unknown)?.revoked_at.is_some() {
                return Ok(());
            }
            if ring.depends_on(&kid, now) {
                let raced = || Error::new(Kind::Conflict, "the keys have just changed; try again");
                ring.keys.push(spare.clone().ok_or_else(raced)?);
            }
            let entry = json!({"type": "keyRevoked", "kid": kid, "by": by, "reason": reason});
            txn.audit(None, &entry)?;
            if let Some(activated) = ring.revoke(&kid, now) {
                txn.audit(None, &activated)?;
            }
            Ok(())
        });
        revoked.await?;
        let list = self.list_keys().await?;
        if self.settings.shares_store {
            tokio::time::sleep(LEASE).await;
        }
        Ok(list)
    }

    /// Audits that a new key has taken over, and drops the old private key from the store.
    pub(super) async fn settle_keys(&self) -> Result<(), Error> {
        let now = self.clock.now();
        if self.keys.with(|held| held.ring.is_unsettled(now))? {
            self.change_ring(|_, _| Ok(())).await?;
        }
        Ok(())
    }

    fn new_signing_key(&self) -> Result<Entry, Error> {
        let (key, custody) = self.keys.vault.generate()?;
        let endorsement = self.keys.vault.endorse(key.public_key())?;
        Ok(Entry::new(&*key, custody, endorsement))
    }

    async fn change_ring(
        &self,
        change: impl Fn(&mut Txn<'_>, &mut Ring) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        let root = Arc::clone(self.keys.vault.root());
        let names = vec![Ring::key(&*root).into_name()];
        let changed = self.ledger.transact_first(SYSTEM_CHAIN, names, move |txn| {
            txn.await_replica();
            let stored = txn.cloned(&Ring::key(&*root))?;
            let mut ring = stored.unwrap_or_else(|| Ring::of(&*root));
            if let Some(activated) = ring.settle(txn.now()) {
                txn.audit(None, &activated)?;
            }
            change(txn, &mut ring)?;
            txn.put(Ring::key(&*root), ring);
            Ok(())
        });
        changed.await
    }
}

fn check_none_waits(ring: &Ring, now: Time) -> Result<(), Error> {
    match ring.live(now).nth(1) {
        None => Ok(()),
        Some(next) => Err(Error::new(
            Kind::Conflict,
            format!(
                "the key {} is already published, and takes over at {}; wait for that, or revoke it",
                next.kid,
                next.signs_from.unwrap_or_default()
            ),
        )),
    }
}
