//! One source's present keys, and when to load them again.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::watch;
use tracing::Instrument;

use super::IdentityError;
use super::key_set::KeySet;
use super::origin::Origin;
use crate::clock::{Clock, HOUR_MS, MINUTE_MS, SECOND_MS, Time};

const REFRESH_MS: i64 = 5 * MINUTE_MS;
const LOCAL_REFRESH_MS: i64 = SECOND_MS;
const RETRY_MS: i64 = 5 * SECOND_MS;
/// Strangers can send credentials that miss, so they must not set the pace of our fetches.
const MISS_COOLDOWN_MS: i64 = 10 * SECOND_MS;
/// How long keys outlive their source. Past it, we could have missed a withdrawal for too long.
const KEEP_MS: i64 = HOUR_MS;
/// How long a request waits for a load. The load itself goes on.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct KeyCache {
    source: String,
    origin: Origin,
    clock: Clock,
    state: ArcSwap<State>,
    flight: Mutex<Flight>,
}

#[derive(Default)]
struct State {
    good: Option<(Arc<KeySet>, Time)>,
    /// Why and when the latest attempt failed, if it did.
    failure: Option<(String, Time)>,
}

#[derive(Default)]
struct Flight {
    /// Closed when the load ends.
    done: Option<watch::Receiver<()>>,
    last_miss: Option<Time>,
}

#[derive(Clone, Copy)]
enum Cause {
    Schedule,
    /// A credential came, and there are no keys at all.
    NoKeys,
    /// A credential came that none of the keys accepts.
    Miss,
}

impl KeyCache {
    pub fn new(
        source: String,
        origin: Result<Origin, String>,
        clock: &Clock,
    ) -> Result<Arc<Self>, String> {
        let loaded = origin.and_then(|origin| Ok((origin.load_at_start()?, origin)));
        let (set, origin) = loaded.map_err(|why| format!("{source}: {why}"))?;
        let good = set.map(|set| (Arc::new(set), clock.now()));
        Ok(Arc::new(Self {
            source,
            origin,
            clock: clock.clone(),
            state: ArcSwap::from_pointee(State {
                good,
                failure: None,
            }),
            flight: Mutex::default(),
        }))
    }

    pub fn source(&self) -> &str {
        &self.source
    }

    pub fn held(&self) -> Option<Arc<KeySet>> {
        self.current(self.clock.now())
    }

    pub fn current(&self, now: Time) -> Option<Arc<KeySet>> {
        let state = self.state.load();
        let (set, loaded_at) = state.good.as_ref()?;
        (now.ms_since(*loaded_at) < KEEP_MS).then(|| set.clone())
    }

    /// Runs `check` on the present keys and, if it fails, once more on fresh ones. The outer error
    /// is for when there are no keys, or they may be out of date.
    pub async fn check<T, E>(
        self: &Arc<Self>,
        check: impl Fn(&KeySet) -> Result<T, E>,
        fresh_keys_may_help: impl Fn(&E) -> bool,
    ) -> Result<Result<T, E>, IdentityError> {
        let held = self.held();
        let verdict = held.as_deref().map(&check);
        let verdict = match verdict {
            Some(Err(miss)) if fresh_keys_may_help(&miss) => Some(Err(miss)),
            Some(settled) => return Ok(settled),
            None => None,
        };
        if let Some(done) = self.begin(if held.is_some() {
            Cause::Miss
        } else {
            Cause::NoKeys
        }) && tokio::time::timeout(PATIENCE, ended(done)).await.is_err()
        {
            return Err(self.unavailable(&format!("{} is slow to answer", self.origin)));
        }
        let verdict = match (self.current(self.clock.now()), held) {
            (Some(fresh), Some(held)) if Arc::ptr_eq(&fresh, &held) => verdict,
            (fresh, _) => fresh.as_deref().map(&check),
        };
        match (verdict, &self.state.load().failure) {
            (Some(Ok(passed)), _) => Ok(Ok(passed)),
            (Some(refused), None) => Ok(refused),
            (_, Some((why, _))) => Err(self.unavailable(why)),
            (None, None) => Err(self.unavailable("they have expired")),
        }
    }

    /// Starts a load if one is due. The future ends with it, and need not be awaited.
    pub fn refresh_if_due(self: &Arc<Self>) -> Option<impl Future<Output = ()> + use<>> {
        self.is_due()
            .then(|| self.begin(Cause::Schedule))
            .flatten()
            .map(ended)
    }

    /// Loads now, and says what was found.
    pub async fn report(self: &Arc<Self>) -> Result<String, String> {
        if let Some(done) = self.begin(Cause::Schedule) {
            ended(done).await;
        }
        let state = self.state.load();
        match (&state.failure, &state.good) {
            (Some((why, _)), _) => Err(why.clone()),
            (None, Some((set, _))) => match set.summary() {
                Ok(found) => Ok(format!("{found} from {}", self.origin)),
                Err(lack) => Err(format!("{} has {lack}", self.origin)),
            },
            (None, None) => Err(format!("{} was not read", self.origin)),
        }
    }

    fn is_due(&self) -> bool {
        let state = self.state.load();
        let (since, interval_ms) = match (&state.failure, &state.good) {
            (None, None) => return true,
            (Some((_, at)), _) | (_, Some((_, at))) if self.origin.is_local() => {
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

    /// Joins the load under way or starts one; `None` during a cooldown.
    fn begin(self: &Arc<Self>, cause: Cause) -> Option<watch::Receiver<()>> {
        let mut flight = self.flight.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(done) = flight
            .done
            .as_ref()
            .filter(|done| done.has_changed().is_ok())
        {
            return Some(done.clone());
        }
        let now = self.clock.now();
        let (last, cooldown_ms) = match cause {
            Cause::Schedule => (None, 0),
            Cause::NoKeys => (
                self.state.load().failure.as_ref().map(|(_, at)| *at),
                SECOND_MS,
            ),
            Cause::Miss if self.origin.is_local() => (flight.last_miss, LOCAL_REFRESH_MS),
            Cause::Miss => (flight.last_miss, MISS_COOLDOWN_MS),
        };
        if last.is_some_and(|at| !has_passed(now, at, cooldown_ms)) {
            return None;
        }
        if matches!(cause, Cause::Miss) {
            flight.last_miss = Some(now);
        }
        let (sender, done) = watch::channel(());
        let this = self.clone();
        // A task of its own, so that a caller who hangs up does not cancel it for the others.
        let load = async move {
            this.load().await;
            drop(sender);
        };
        tokio::spawn(load.in_current_span());
        flight.done = Some(done.clone());
        Some(done)
    }

    async fn load(&self) {
        let before = self.state.load_full();
        let latest = before.good.as_ref().map(|(set, _)| set.clone());
        let loaded = self.origin.load(latest).await;
        let (now, source) = (self.clock.now(), &self.source);
        let after = match loaded {
            Ok(set) => {
                let summary = set.summary();
                let same = before
                    .good
                    .as_ref()
                    .is_some_and(|(old, _)| old.summary() == summary);
                match summary {
                    _ if same && before.failure.is_none() => {}
                    Ok(found) => tracing::info!(source, found, "loaded keys"),
                    Err(lack) => tracing::warn!(source, lack, "every credential will be refused"),
                }
                State {
                    good: Some((Arc::new(set), now)),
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
                State {
                    good: before.good.clone(),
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

async fn ended(mut done: watch::Receiver<()>) {
    while done.changed().await.is_ok() {}
}

/// True too when the clock was set back, which must not put off a load.
fn has_passed(now: Time, since: Time, interval_ms: i64) -> bool {
    !(0..interval_ms).contains(&now.ms_since(since))
}
