//! The authority's signing keys.
//!
//! The store holds one [`KeyRing`] of them. Each replica keeps a copy, which it reads again twice a
//! second, so a request reads no record and takes no lock for a key. A rotation is one commit that
//! names the time at which the new key takes over, and every replica then follows its own clock.

mod loaded_ring;
mod rotation;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwapOption, Guard};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use crate::audit::SYSTEM_CHAIN;
use crate::clock::{Clock, MINUTE_MS, SECOND_MS};
use crate::crypto::{KeyVault, Signer};
use crate::error::{Error, ErrorKind};
use crate::model::key_ring::KeyRing;
use crate::trust::Policy;
use crate::txn::Transactions;
use loaded_ring::KeyState;
pub use loaded_ring::LoadedRing;
pub use rotation::{KeyList, PUBLISH_SECONDS};

const READ_EVERY: Duration = Duration::from_millis(500);
/// No replica judges a token by a copy older than this, and a revocation is acknowledged only
/// this long after its commit. So an acknowledged revocation holds on every replica.
const LEASE: Duration = Duration::from_secs(2);
/// How far replicas' clocks may differ at a change of keys.
const SKEW_MS: i64 = MINUTE_MS;

pub struct KeySettings {
    /// How long a new key is published before it signs.
    pub publish_seconds: u32,
    /// A saved key set from before the configured key was replaced.
    pub former: FormerKeys,
}

/// JWKs that are published for what they signed, and accepted for nothing.
#[derive(Default)]
pub struct FormerKeys {
    pub retired: Vec<Value>,
    pub revoked: Vec<Value>,
}

/// Keeps this replica's copy of the key ring current, and rotates and revokes keys.
pub struct SigningKeyService {
    policy: Arc<Policy>,
    settings: KeySettings,
    shares_store: bool,
    clock: Clock,
    transactions: Arc<Transactions>,
    vault: KeyVault,
    /// Empty until the store has answered once.
    held: ArcSwapOption<LoadedRing>,
    started: Instant,
    /// In milliseconds since `started`.
    lease_end_ms: AtomicU64,
    /// Held during a read, so that an older ring never replaces a newer. It keeps the end and the
    /// error of the last read if that failed.
    reading: Mutex<Option<(Instant, Error)>>,
}

impl SigningKeyService {
    pub fn new(
        policy: Arc<Policy>,
        settings: KeySettings,
        shares_store: bool,
        clock: Clock,
        transactions: Arc<Transactions>,
        vault: KeyVault,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            settings,
            shares_store,
            clock,
            transactions,
            vault,
            held: ArcSwapOption::empty(),
            started: Instant::now(),
            lease_end_ms: AtomicU64::new(0),
            reading: Mutex::default(),
        })
    }

    /// Before the first read, even the configured key may have been revoked.
    pub fn with_ring<T>(&self, work: impl FnOnce(&LoadedRing) -> T) -> Result<T, Error> {
        let held: Guard<_> = self.held.load();
        held.as_deref().map(work).ok_or_else(|| {
            Error::new(
                ErrorKind::Unavailable,
                "the store has not yet said which keys are in use; try again shortly",
            )
        })
    }

    fn ms_at(&self, instant: Instant) -> u64 {
        instant.duration_since(self.started).as_millis() as u64
    }

    fn is_leased_at(&self, instant: Instant) -> bool {
        self.ms_at(instant) < self.lease_end_ms.load(Ordering::Acquire)
    }

    pub fn signer(&self) -> Result<Arc<dyn Signer>, Error> {
        self.with_ring(|held| held.signer(self.clock.now()))?
    }

    /// Every key that ever signed, or with `for_tokens` only those whose tokens can be alive.
    /// Revoked keys are set apart, where no JOSE library looks.
    pub fn key_set(&self, for_tokens: bool) -> Result<Value, Error> {
        use KeyState::{Active, Next, Retired, Retiring, Revoked};
        let (now, former) = (self.clock.now(), &self.settings.former);
        self.with_ring(|held| {
            let mut keys = held.jwks(&[Active, Next, Retiring], now);
            if for_tokens {
                return json!({"keys": keys});
            }
            let is_other = |jwk: &&Value| {
                let kid = jwk.get("kid").and_then(Value::as_str);
                kid.is_some_and(|kid| held.ring.find(kid).is_none())
            };
            keys.extend(held.jwks(&[Retired], now));
            keys.extend(former.retired.iter().filter(is_other).cloned());
            let mut revoked = held.jwks(&[Revoked], now);
            revoked.extend(former.revoked.iter().filter(is_other).cloned());
            if revoked.is_empty() {
                json!({"keys": keys})
            } else {
                json!({"keys": keys, "revoked": revoked})
            }
        })
    }

    /// The first read. A shared store may be away for now, but its keys must be ours to use.
    pub async fn load_keys(&self) -> Result<(), Error> {
        match self.read_keys().await {
            Err(error) if error.kind == ErrorKind::Unavailable && self.shares_store => Ok(()),
            read => read.and_then(|()| self.check_keys()),
        }
    }

    /// Comes before a request that may carry one of our tokens. It reads the store only if
    /// [`follow_keys`](Self::follow_keys) has fallen behind.
    pub async fn confirm_keys(&self) -> Result<(), Error> {
        if self.keys_are_confirmed() {
            return Ok(());
        }
        Box::pin(self.catch_up(Instant::now())).await
    }

    /// Whether [`confirm_keys`](Self::confirm_keys) has nothing to do.
    pub fn keys_are_confirmed(&self) -> bool {
        !self.shares_store || self.is_leased_at(Instant::now())
    }

    /// Keeps this replica's copy current. It never ends.
    pub async fn follow_keys(self: Arc<Self>) {
        let mut logged = None;
        loop {
            tokio::time::sleep(READ_EVERY).await;
            let followed = async {
                self.read_keys().await?;
                self.check_keys()?;
                self.settle_keys().await
            };
            let problem = followed.await.err();
            if let Some(error) = problem.as_ref().filter(|_| problem != logged) {
                tracing::error!(%error, "the signing keys cannot be kept up to date");
            }
            logged = problem;
        }
    }

    fn check_keys(&self) -> Result<(), Error> {
        let problem = self.with_ring(|held| held.problem(self.clock.now()))?;
        problem.map_or(Ok(()), |problem| Err(Error::internal(problem)))
    }

    /// Requests that wait together share one read, and its failure too.
    async fn catch_up(&self, asked: Instant) -> Result<(), Error> {
        let mut failure = self.reading.lock().await;
        match &*failure {
            _ if self.is_leased_at(asked) => Ok(()),
            Some((at, error)) if *at > asked => Err(error.clone()),
            _ => self.read_keys_locked(&mut failure).await,
        }
    }

    async fn read_keys(&self) -> Result<(), Error> {
        let mut failure = self.reading.lock().await;
        self.read_keys_locked(&mut failure).await
    }

    async fn read_keys_locked(&self, failure: &mut Option<(Instant, Error)>) -> Result<(), Error> {
        let begun = Instant::now();
        let root = &**self.vault.root();
        let stored = self
            .transactions
            .get(SYSTEM_CHAIN, &KeyRing::key(root))
            .await;
        let read =
            stored.and_then(|ring| self.install_ring(ring.unwrap_or_else(|| KeyRing::of(root))));
        *failure = read.clone().err().map(|error| (Instant::now(), error));
        read.map(|()| {
            let end = self.ms_at(begun + LEASE);
            self.lease_end_ms.store(end, Ordering::Release);
        })
    }

    fn install_ring(&self, ring: KeyRing) -> Result<(), Error> {
        let (before, now) = (self.held.load_full(), self.clock.now());
        let before = before.as_deref();
        // A key that could not be opened is tried again: a token's copy may come late.
        if before.is_none_or(|held| held.ring != ring || held.problem(now).is_some()) {
            let lifetime_ms = i64::from(self.policy.token_lifetime_seconds) * SECOND_MS;
            let held = LoadedRing::open(ring, &self.vault, before, lifetime_ms + SKEW_MS)?;
            self.held.store(Some(Arc::new(held)));
        }
        Ok(())
    }
}

/// For `attp check`: which key signs, if this replica can use it and any that is to follow.
pub async fn check_stored_keys(
    vault: &KeyVault,
    store: Arc<dyn crate::store::Store>,
    clock: crate::clock::Clock,
) -> Result<String, Error> {
    let (root, now) = (&**vault.root(), clock.now());
    let transactions = Transactions::new(store, clock);
    let ring = transactions.get(SYSTEM_CHAIN, &KeyRing::key(root)).await?;
    let held = LoadedRing::open(ring.unwrap_or_else(|| KeyRing::of(root)), vault, None, 0)?;
    match held.problem(now) {
        Some(problem) => Err(Error::internal(problem)),
        None => Ok(held.signer(now)?.kid().to_owned()),
    }
}
