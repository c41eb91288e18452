//! The authority's signing keys.
//!
//! The store holds one [`KeyRing`]. Each replica keeps a copy and refreshes it twice a second, so a
//! request needs no store read and no lock to get a key. A rotation is one commit that sets the
//! time at which the new key takes over, and each replica switches by its own clock.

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
pub use loaded_ring::LoadedKeyRing;
pub use rotation::{KeyList, PUBLISH_SECONDS_RANGE};

const REFRESH_INTERVAL: Duration = Duration::from_millis(500);
/// No replica verifies a token against a copy of the ring older than this, and a revocation is
/// acknowledged only this long after its commit. So an acknowledged revocation is in force on every
/// replica.
const MAX_RING_AGE: Duration = Duration::from_secs(2);
/// How far replicas' clocks may differ when one key takes over from another.
const MAX_CLOCK_SKEW_MS: i64 = MINUTE_MS;

pub struct SigningKeySettings {
    /// How long a new key is published before it signs.
    pub publish_seconds: u32,
    /// Public keys from a key set that was saved before the configured key was replaced.
    pub former: FormerKeys,
}

/// JWKs that are published so that their past signatures can be checked. This authority accepts no
/// token signed with them.
#[derive(Default)]
pub struct FormerKeys {
    pub retired: Vec<Value>,
    pub revoked: Vec<Value>,
}

/// Keeps this replica's copy of the key ring current, and rotates and revokes keys.
pub struct SigningKeyService {
    policy: Arc<Policy>,
    settings: SigningKeySettings,
    shares_store: bool,
    clock: Clock,
    transactions: Arc<Transactions>,
    vault: KeyVault,
    /// This replica's copy of the ring. Empty until the first successful read from the store.
    loaded_ring: ArcSwapOption<LoadedKeyRing>,
    started: Instant,
    /// When the copy becomes too old to use, in milliseconds since `started`.
    fresh_until_ms: AtomicU64,
    /// Held during a refresh, so that an older ring never replaces a newer one. If the last refresh
    /// failed, it holds the time of the failure and the error.
    refresh_lock: Mutex<Option<(Instant, Error)>>,
}

impl SigningKeyService {
    pub fn new(
        policy: Arc<Policy>,
        settings: SigningKeySettings,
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
            loaded_ring: ArcSwapOption::empty(),
            started: Instant::now(),
            fresh_until_ms: AtomicU64::new(0),
            refresh_lock: Mutex::default(),
        })
    }

    /// Runs `work` on this replica's copy of the ring. Fails before the first refresh, because even
    /// the configured key may have been revoked.
    pub fn with_ring<T>(&self, work: impl FnOnce(&LoadedKeyRing) -> T) -> Result<T, Error> {
        let loaded: Guard<_> = self.loaded_ring.load();
        loaded.as_deref().map(work).ok_or_else(|| {
            Error::new(
                ErrorKind::Unavailable,
                "the store has not yet said which keys are in use; try again shortly",
            )
        })
    }

    /// The key to sign with now.
    pub fn signer(&self) -> Result<Arc<dyn Signer>, Error> {
        self.with_ring(|loaded| loaded.signer(self.clock.now()))?
    }

    /// The JWK Set: every key that has signed or is about to, or with `for_tokens` only those whose
    /// tokens can still be valid. Revoked keys are listed under `revoked`, which JOSE libraries
    /// ignore.
    pub fn key_set(&self, for_tokens: bool) -> Result<Value, Error> {
        use KeyState::{Active, Next, Retired, Retiring, Revoked};
        let (now, former) = (self.clock.now(), &self.settings.former);
        self.with_ring(|loaded| {
            let mut keys = loaded.jwks(&[Active, Next, Retiring], now);
            if for_tokens {
                return json!({"keys": keys});
            }
            let is_not_in_ring = |jwk: &&Value| {
                let kid = jwk.get("kid").and_then(Value::as_str);
                kid.is_some_and(|kid| loaded.ring.find(kid).is_none())
            };
            keys.extend(loaded.jwks(&[Retired], now));
            keys.extend(former.retired.iter().filter(is_not_in_ring).cloned());
            let mut revoked = loaded.jwks(&[Revoked], now);
            revoked.extend(former.revoked.iter().filter(is_not_in_ring).cloned());
            if revoked.is_empty() {
                json!({"keys": keys})
            } else {
                json!({"keys": keys, "revoked": revoked})
            }
        })
    }

    /// Loads the ring at startup. A shared store may be unavailable for now, but if the ring can be
    /// read, this replica must be able to use its keys.
    pub async fn load_keys(&self) -> Result<(), Error> {
        match self.refresh_keys().await {
            Err(error) if error.kind == ErrorKind::Unavailable && self.shares_store => Ok(()),
            result => result.and_then(|()| self.check_keys_usable()),
        }
    }

    /// Ensures that the copy of the ring is recent enough to verify tokens. Call it before handling
    /// a request that may carry one of this authority's tokens. It reads the store only if
    /// [`run_key_refresh`](Self::run_key_refresh) has fallen behind.
    pub async fn ensure_keys_fresh(&self) -> Result<(), Error> {
        if self.keys_are_fresh() {
            return Ok(());
        }
        Box::pin(self.refresh_if_stale(Instant::now())).await
    }

    /// Whether [`ensure_keys_fresh`](Self::ensure_keys_fresh) would return without a refresh.
    pub fn keys_are_fresh(&self) -> bool {
        !self.shares_store || self.is_fresh_at(Instant::now())
    }

    /// Refreshes this replica's copy forever, and completes rotations as they fall due.
    pub async fn run_key_refresh(self: Arc<Self>) {
        let mut logged = None;
        loop {
            tokio::time::sleep(REFRESH_INTERVAL).await;
            let refreshed = async {
                self.refresh_keys().await?;
                self.check_keys_usable()?;
                self.complete_due_rotation().await
            };
            let problem = refreshed.await.err();
            if let Some(error) = problem.as_ref().filter(|_| problem != logged) {
                tracing::error!(%error, "the signing keys cannot be kept up to date");
            }
            logged = problem;
        }
    }

    fn ms_since_start(&self, instant: Instant) -> u64 {
        instant.duration_since(self.started).as_millis() as u64
    }

    fn is_fresh_at(&self, instant: Instant) -> bool {
        self.ms_since_start(instant) < self.fresh_until_ms.load(Ordering::Acquire)
    }

    fn check_keys_usable(&self) -> Result<(), Error> {
        let problem = self.with_ring(|loaded| loaded.signing_problem(self.clock.now()))?;
        problem.map_or(Ok(()), |problem| Err(Error::internal(problem)))
    }

    /// Refreshes the ring for a request that found it stale at `requested_at`. Requests that wait
    /// at the same time share one read and its result, even a failure.
    async fn refresh_if_stale(&self, requested_at: Instant) -> Result<(), Error> {
        let mut last_failure = self.refresh_lock.lock().await;
        match &*last_failure {
            _ if self.is_fresh_at(requested_at) => Ok(()),
            Some((at, error)) if *at > requested_at => Err(error.clone()),
            _ => self.refresh_keys_locked(&mut last_failure).await,
        }
    }

    async fn refresh_keys(&self) -> Result<(), Error> {
        let mut last_failure = self.refresh_lock.lock().await;
        self.refresh_keys_locked(&mut last_failure).await
    }

    async fn refresh_keys_locked(
        &self,
        last_failure: &mut Option<(Instant, Error)>,
    ) -> Result<(), Error> {
        let read_started = Instant::now();
        let root = &**self.vault.root();
        let stored = self
            .transactions
            .get(SYSTEM_CHAIN, &KeyRing::key(root))
            .await;
        let result = stored.and_then(|ring| {
            self.install_ring(ring.unwrap_or_else(|| KeyRing::from_configured_key(root)))
        });
        *last_failure = result.clone().err().map(|error| (Instant::now(), error));
        result.map(|()| {
            let end = self.ms_since_start(read_started + MAX_RING_AGE);
            self.fresh_until_ms.store(end, Ordering::Release);
        })
    }

    fn install_ring(&self, ring: KeyRing) -> Result<(), Error> {
        let (previous, now) = (self.loaded_ring.load_full(), self.clock.now());
        let previous = previous.as_deref();
        // Retry a key that failed to load: it may reach this replica's PKCS#11 token late.
        if previous
            .is_none_or(|loaded| loaded.ring != ring || loaded.signing_problem(now).is_some())
        {
            let lifetime_ms = i64::from(self.policy.token_lifetime_seconds) * SECOND_MS;
            let loaded =
                LoadedKeyRing::load(ring, &self.vault, previous, lifetime_ms + MAX_CLOCK_SKEW_MS)?;
            self.loaded_ring.store(Some(Arc::new(loaded)));
        }
        Ok(())
    }
}

/// For `attp check`: returns the `kid` of the active key. Fails unless this replica can use both
/// that key and the next one, if any.
pub async fn check_stored_keys(
    vault: &KeyVault,
    store: Arc<dyn crate::store::Store>,
    clock: crate::clock::Clock,
) -> Result<String, Error> {
    let (root, now) = (&**vault.root(), clock.now());
    let transactions = Transactions::new(store, clock);
    let ring = transactions.get(SYSTEM_CHAIN, &KeyRing::key(root)).await?;
    let loaded = LoadedKeyRing::load(
        ring.unwrap_or_else(|| KeyRing::from_configured_key(root)),
        vault,
        None,
        0,
    )?;
    match loaded.signing_problem(now) {
        Some(problem) => Err(Error::internal(problem)),
        None => Ok(loaded.signer(now)?.kid().to_owned()),
    }
}
