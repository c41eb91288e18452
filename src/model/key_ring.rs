//! The stored list of signing keys, and the rules by which one follows another.

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::audit::{AuditEntryType, AuditEvent};
use crate::clock::Time;
use crate::crypto::{KeyStorage, Signer, base64url};
use crate::txn::Key;

/// Oldest first. It is in the system scope, and is stored only from the first change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRing {
    pub keys: Vec<KeyRingEntry>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRingEntry {
    pub kid: String,
    /// The SubjectPublicKeyInfo, in base64url.
    pub public_key: String,
    pub endorsement: String,
    /// Dropped once the key will never sign again.
    pub custody: Option<KeyStorage>,
    /// Absent for the configured key.
    pub signs_from: Option<Time>,
    pub signs_until: Option<Time>,
    pub revoked_at: Option<Time>,
}

impl KeyRing {
    /// Each configured key has a ring of its own, so replacing that key starts afresh.
    pub fn key(root: &dyn Signer) -> Key<Self> {
        Key::new("signing-keys", root.kid())
    }

    pub fn of(root: &dyn Signer) -> Self {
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

    /// The key that signs at `now`, and then the one that is to follow it, if any.
    pub fn live(&self, now: Time) -> impl Iterator<Item = &KeyRingEntry> {
        self.keys.iter().filter(move |key| key.is_live(now))
    }

    /// Whether revoking `kid` would leave no key to sign with.
    pub fn depends_on(&self, kid: &str, now: Time) -> bool {
        self.live(now).all(|key| key.kid == kid)
    }

    pub fn is_unsettled(&self, now: Time) -> bool {
        let is_over = |key: &KeyRingEntry| key.custody.is_some() && !key.is_live(now);
        self.keys.iter().any(is_over)
    }

    /// Forgets the private key whose time is over. Gives the audit entry if there was one.
    pub fn settle(&mut self, now: Time) -> Option<AuditEvent> {
        let successor = self.live(now).next()?.kid.clone();
        let mut held = self.keys.iter_mut().filter(|key| key.custody.is_some());
        let over = held.find(|key| !key.is_live(now))?;
        over.custody = None;
        Some(activated(&successor, &over.kid, over.signs_until))
    }

    pub fn add(&mut self, mut key: KeyRingEntry, signs_from: Time) {
        self.end_last_at(Some(signs_from));
        key.signs_from = Some(signs_from);
        self.keys.push(key);
    }

    /// If the key was signing, the next takes over now, and this gives the audit entry for that.
    pub fn revoke(&mut self, kid: &str, now: Time) -> Option<AuditEvent> {
        let was_signing = self.live(now).next()?.kid == kid;
        let key = self.keys.iter_mut().find(|key| key.kid == kid)?;
        key.revoked_at = Some(now);
        key.custody.take()?;
        if !was_signing {
            key.signs_from = None;
            self.end_last_at(None);
            return None;
        }
        key.signs_until = Some(now);
        let next = self.keys.iter_mut().find(|key| key.is_live(now))?;
        next.signs_from = Some(now);
        Some(activated(&next.kid, kid, Some(now)))
    }

    fn end_last_at(&mut self, until: Option<Time>) {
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

    pub fn is_live(&self, now: Time) -> bool {
        self.custody.is_some() && self.signs_until.is_none_or(|until| now < until)
    }
}

fn activated(kid: &str, replaces: &str, at: Option<Time>) -> AuditEvent {
    AuditEntryType::KeyActivated.with(json!({"kid": kid, "replaces": replaces, "at": at}))
}
