//! Caches one source's keys, and decides when to reload them: on a schedule, and when a credential
//! matches no key.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::watch;
use tracing::Instrument;

use super::IdentityError;
use super::key_loader::KeyLoader;
use super::key_set::TrustedKeys;
use crate::clock::{Clock, HOUR_MS, MINUTE_MS, SECOND_MS, Time};

const REFRESH_MS: i64 = 5 * MINUTE_MS;
const LOCAL_REFRESH_MS: i64 = SECOND_MS;
const RETRY_MS: i64 = 5 * SECOND_MS;
/// The least time between reloads caused by a credential that matches no key. Anyone can send such
/// a credential, so this bounds the rate of our fetches.
const MISS_COOLDOWN_MS: i64 = 10 * SECOND_MS;
/// How long keys stay usable without a successful reload. It bounds how long a withdrawn key is
/// accepted during an outage.
const MAX_KEY_AGE_MS: i64 = HOUR_MS;
/// How long a request waits for a load. The load continues after that.
const LOAD_WAIT_TIMEOUT: Duration = Duration::from_secs(3);

pub struct KeyCache {
    source: String,
    loader: KeyLoader,
    clock: Clock,
    state: ArcSwap<KeyCacheState>,
    tracker: Mutex<LoadTracker>,
}

#[derive(Default)]
struct KeyCacheState {
    /// The latest keys that loaded, and when they did.
    last_good: Option<(Arc<TrustedKeys>, Time)>,
    /// Why and when the latest attempt failed, if it did.
    failure: Option<(String, Time)>,
}

/// Lets concurrent callers share one load, and rate-limits reloads after a miss.
#[derive(Default)]
struct LoadTracker {
    /// The channel closes when the current load ends.
    done: Option<watch::Receiver<()>>,
    last_miss: Option<Time>,
}

#[derive(Clone, Copy)]
enum LoadTrigger {
    Schedule,
    /// A credential arrived, and no keys are cached.
    NoKeys,
    /// A credential arrived that none of the cached keys verifies.
    Miss,
}

impl KeyCache {
    pub fn new(
        source: String,
        loader: Result<KeyLoader, String>,
        clock: &Clock,
    ) -> Result<Arc<Self>, String> {
        let loaded = loader.and_then(|loader| Ok((loader.load_at_start()?, loader)));
        let (set, loader) = loaded.map_err(|why| format!("{source}: {why}"))?;
        let last_good = set.map(|set| (Arc::new(set), clock.now()));
        Ok(Arc::new(Self {
            source,
            loader,
            clock: clock.clone(),
            state: ArcSwap::from_pointee(KeyCacheState {
                last_good,
                failure: None,
            }),
            tracker: Mutex::default(),
        }))
    }

    pub fn source_id(&self) -> &str {
        &self.source
    }

    pub fn current(&self) -> Option<Arc<TrustedKeys>> {
        self.current_at(self.clock.now())
    }

    /// The cached keys, unless they are too old at `now`.
    pub fn current_at(&self, now: Time) -> Option<Arc<TrustedKeys>> {
        let state = self.state.load();
        let (set, loaded_at) = state.last_good.as_ref()?;
        (now.ms_since(*loaded_at) < MAX_KEY_AGE_MS).then(|| set.clone())
    }

    /// Runs `check` on the cached keys. If there are none, or it fails and `fresh_keys_may_help`,
    /// reloads them and runs it again. The outer error means that there are no keys, or that they
    /// may be out of date.
    pub async fn check_with_reload<T, E>(
        self: &Arc<Self>,
        check: impl Fn(&TrustedKeys) -> Result<T, E>,
        fresh_keys_may_help: impl Fn(&E) -> bool,
    ) -> Result<Result<T, E>, IdentityError> {
        let cached = self.current();
        let result = cached.as_deref().map(&check);
        let result = match result {
            Some(Err(miss)) if fresh_keys_may_help(&miss) => Some(Err(miss)),
            Some(conclusive) => return Ok(conclusive),
            None => None,
        };
        if let Some(done) = self.start_or_join_load(if cached.is_some() {
            LoadTrigger::Miss
        } else {
            LoadTrigger::NoKeys
        }) && tokio::time::timeout(LOAD_WAIT_TIMEOUT, wait_for_load(done))
            .await
            .is_err()
        {
            return Err(self.unavailable(&format!("{} is slow to answer", self.loader)));
        }
        let result = match (self.current_at(self.clock.now()), cached) {
            (Some(fresh), Some(cached)) if Arc::ptr_eq(&fresh, &cached) => result,
            (fresh, _) => fresh.as_deref().map(&check),
        };
        match (result, &self.state.load().failure) {
            (Some(Ok(passed)), _) => Ok(Ok(passed)),
            (Some(refused), None) => Ok(refused),
            (_, Some((why, _))) => Err(self.unavailable(why)),
            (None, None) => Err(self.unavailable("they have expired")),
        }
    }

    /// Starts a load if one is due. The returned future completes when the load does, and need not
    /// be awaited.
    pub fn refresh_if_due(self: &Arc<Self>) -> Option<impl Future<Output = ()> + use<>> {
        self.is_due()
            .then(|| self.start_or_join_load(LoadTrigger::Schedule))
            .flatten()
            .map(wait_for_load)
    }

    /// Loads the keys now, and summarises them for a person to read.
    pub async fn load_and_describe(self: &Arc<Self>) -> Result<String, String> {
        if let Some(done) = self.start_or_join_load(LoadTrigger::Schedule) {
            wait_for_load(done).await;
        }
        let state = self.state.load();
        match (&state.failure, &state.last_good) {
            (Some((why, _)), _) => Err(why.clone()),
            (None, Some((set, _))) => match set.summary() {
                Ok(found) => Ok(format!("{found} from {}", self.loader)),
                Err(lack) => Err(format!("{} has {lack}", self.loader)),
            },
            (None, None) => Err(format!("{} was not read", self.loader)),
        }
    }

    fn is_due(&self) -> bool {
        let state = self.state.load();
        let (since, interval_ms) = match (&state.failure, &state.last_good) {
            (None, None) => return true,
            (Some((_, at)), _) | (_, Some((_, at))) if self.loader.is_local() => {
                (*at, LOCAL_REFRESH_MS)
            }
            (Some((_, at)), _) => (*at, RETRY_MS),
            (None, Some((set, at))) => {
                let hint = set.refresh_hint_seconds.filter(|seconds| *seconds > 0);
                let hint_ms = hint.map_or(REFRESH_MS, |seconds| seconds.saturating_mul(SECOND_MS));
                (*at, hint_ms.min(REFRESH_MS))
            }
        };
        has_passed(self.clock.now(), since, interval_ms)
    }

    /// Joins the load in progress or starts one. Returns `None` during a cooldown.
    fn start_or_join_load(self: &Arc<Self>, trigger: LoadTrigger) -> Option<watch::Receiver<()>> {
        let mut tracker = self.tracker.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(done) = tracker
            .done
            .as_ref()
            .filter(|done| done.has_changed().is_ok())
        {
            return Some(done.clone());
        }
        let now = self.clock.now();
        let (last, cooldown_ms) = match trigger {
            LoadTrigger::Schedule => (None, 0),
            LoadTrigger::NoKeys => (
                self.state.load().failure.as_ref().map(|(_, at)| *at),
                SECOND_MS,
            ),
            LoadTrigger::Miss if self.loader.is_local() => (tracker.last_miss, LOCAL_REFRESH_MS),
            LoadTrigger::Miss => (tracker.last_miss, MISS_COOLDOWN_MS),
        };
        if last.is_some_and(|at| !has_passed(now, at, cooldown_ms)) {
            return None;
        }
        if matches!(trigger, LoadTrigger::Miss) {
            tracker.last_miss = Some(now);
        }
        let (sender, done) = watch::channel(());
        let this = self.clone();
        // A separate task, so that one cancelled request does not cancel the load for the others.
        let load = async move {
            this.load().await;
            drop(sender);
        };
        tokio::spawn(load.in_current_span());
        tracker.done = Some(done.clone());
        Some(done)
    }

    async fn load(&self) {
        let before = self.state.load_full();
        let latest = before.last_good.as_ref().map(|(set, _)| set.clone());
        let loaded = self.loader.load(latest).await;
        let (now, source) = (self.clock.now(), &self.source);
        let after = match loaded {
            Ok(set) => {
                let summary = set.summary();
                let same = before
                    .last_good
                    .as_ref()
                    .is_some_and(|(old, _)| old.summary() == summary);
                match summary {
                    _ if same && before.failure.is_none() => {}
                    Ok(found) => tracing::info!(source, found, "loaded keys"),
                    Err(lack) => tracing::warn!(source, lack, "every credential will be refused"),
                }
                KeyCacheState {
                    last_good: Some((Arc::new(set), now)),
                    failure: None,
                }
            }
            Err(why) => {
                if before
                    .failure
                    .as_ref()
                    .is_none_or(|(known, _)| *known != why)
                {
                    tracing::warn!(source, why, "cannot load keys; will keep trying");
                }
                KeyCacheState {
                    last_good: before.last_good.clone(),
                    failure: Some((why, now)),
                }
            }
        };
        self.state.store(Arc::new(after));
    }

    fn unavailable(&self, why: &str) -> IdentityError {
        IdentityError::Unavailable(format!(
            "the keys of {} cannot be loaded: {why}",
            self.source
        ))
    }
}

async fn wait_for_load(mut done: watch::Receiver<()>) {
    while done.changed().await.is_ok() {}
}

/// Also true if the clock was set back, which must not delay a load.
fn has_passed(now: Time, since: Time, interval_ms: i64) -> bool {
    !(0..interval_ms).contains(&now.ms_since(since))
}
