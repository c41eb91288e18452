//! The stored list of signing keys, and the rules for rotating and revoking them.

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::audit::{AuditEntryType, AuditEvent};
use crate::clock::Time;
use crate::crypto::{KeyStorage, Signer, base64url};
use crate::txn::Key;

/// The signing keys, oldest first. The record is in the system partition, and is not stored until
/// the keys first change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRing {
    pub keys: Vec<KeyRingEntry>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRingEntry {
    pub kid: String,
    /// The SubjectPublicKeyInfo, in base64url.
    pub public_key: String,
    /// The configured key's signature over this public key, in base64url. Empty for the configured
    /// key itself.
    pub endorsement: String,
    /// Where or how the private key is kept. `None` once the key will never sign again.
    pub custody: Option<KeyStorage>,
    /// When the key starts signing. `None` for the configured key, and for a key that was revoked
    /// before it started.
    pub signs_from: Option<Time>,
    /// When the key stops signing. `None` while it has no successor.
    pub signs_until: Option<Time>,
    pub revoked_at: Option<Time>,
}

impl KeyRing {
    /// Each configured key has its own ring, so replacing the configured key starts a new ring.
    pub fn key(root: &dyn Signer) -> Key<Self> {
        Key::new("signing-keys", root.kid())
    }

    /// A ring that has only the configured key.
    pub fn from_configured_key(root: &dyn Signer) -> Self {
        Self {
            keys: vec![KeyRingEntry::new(
                root,
                KeyStorage::Configured,
                String::new(),
            )],
        }
    }

    pub fn find(&self, kid: &str) -> Option<&KeyRingEntry> {
        self.keys.iter().find(|key| key.kid == kid)
    }

    /// The key that signs at `now`, followed by its successor if there is one.
    pub fn current_and_next(&self, now: Time) -> impl Iterator<Item = &KeyRingEntry> {
        self.keys
            .iter()
            .filter(move |key| key.is_current_or_next(now))
    }

    /// Whether revoking `kid` would leave no key to sign with.
    pub fn is_last_usable_key(&self, kid: &str, now: Time) -> bool {
        self.current_and_next(now).all(|key| key.kid == kid)
    }

    /// Whether a key's signing period has ended while its private key is still stored.
    pub fn has_expired_private_key(&self, now: Time) -> bool {
        let is_expired = |key: &KeyRingEntry| key.custody.is_some() && !key.is_current_or_next(now);
        self.keys.iter().any(is_expired)
    }

    /// Drops the private key whose signing period has ended, if there is one, and returns the audit
    /// event for its successor's activation.
    pub fn drop_expired_private_key(&mut self, now: Time) -> Option<AuditEvent> {
        let successor = self.current_and_next(now).next()?.kid.clone();
        let mut with_private_key = self.keys.iter_mut().filter(|key| key.custody.is_some());
        let expired = with_private_key.find(|key| !key.is_current_or_next(now))?;
        expired.custody = None;
        Some(key_activated_event(
            &successor,
            &expired.kid,
            expired.signs_until,
        ))
    }

    /// Adds a key that takes over from the newest one at `signs_from`.
    pub fn add(&mut self, mut key: KeyRingEntry, signs_from: Time) {
        self.set_newest_signs_until(Some(signs_from));
        key.signs_from = Some(signs_from);
        self.keys.push(key);
    }

    /// Revokes a key. If it was the one signing, its successor takes over at once, and the audit
    /// event for that activation is returned.
    pub fn revoke(&mut self, kid: &str, now: Time) -> Option<AuditEvent> {
        let was_signing = self.current_and_next(now).next()?.kid == kid;
        let key = self.keys.iter_mut().find(|key| key.kid == kid)?;
        key.revoked_at = Some(now);
        key.custody.take()?;
        if !was_signing {
            key.signs_from = None;
            self.set_newest_signs_until(None);
            return None;
        }
        key.signs_until = Some(now);
        let next = self
            .keys
            .iter_mut()
            .find(|key| key.is_current_or_next(now))?;
        next.signs_from = Some(now);
        Some(key_activated_event(&next.kid, kid, Some(now)))
    }

    /// Sets `signs_until` on the newest key that still has its private key.
    fn set_newest_signs_until(&mut self, until: Option<Time>) {
        if let Some(last) = self.keys.iter_mut().rfind(|key| key.custody.is_some()) {
            last.signs_until = until;
        }
    }
}

impl KeyRingEntry {
    pub fn new(key: &dyn Signer, custody: KeyStorage, endorsement: String) -> Self {
        Self {
            kid: key.kid().to_owned(),
            public_key: base64url(key.public_key().spki()),
            endorsement,
            custody: Some(custody),
            signs_from: None,
            signs_until: None,
            revoked_at: None,
        }
    }

    /// Whether the key signs at `now` or is scheduled to.
    pub fn is_current_or_next(&self, now: Time) -> bool {
        self.custody.is_some() && self.signs_until.is_none_or(|until| now < until)
    }
}

fn key_activated_event(kid: &str, replaces: &str, at: Option<Time>) -> AuditEvent {
    AuditEntryType::KeyActivated.with(json!({"kid": kid, "replaces": replaces, "at": at}))
}
