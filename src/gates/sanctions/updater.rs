//! Refreshes the sanctions lists in the background, and swaps in each new set atomically.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use tokio::sync::Mutex;

use super::cache::CachedScreener;
use super::feed::ListFeed;
use super::source::ListLocation;
use super::{NO_NAMES_ERROR, SanctionsSettings, run_blocking};
use crate::clock::{Clock, SECOND_MS, Time};

/// How often each source is checked for a changed file or a due refresh.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How long startup waits for lists that have no usable cached copy.
const FIRST_DOWNLOAD_WAIT: Duration = Duration::from_secs(10);

/// Holds the current lists and keeps them up to date. It is also the sanctions gate.
pub struct ListUpdater {
    settings: SanctionsSettings,
    clock: Clock,
    current: ArcSwap<ListSnapshot>,
    /// Serialises the read-modify-write of `current`.
    publish_lock: Mutex<()>,
}

/// An immutable view of all lists. A screening uses one snapshot throughout.
pub struct ListSnapshot {
    feeds: Vec<ListFeed>,
    pub screener: Arc<CachedScreener>,
}

/// The state of one configured list.
pub struct ListStatus {
    pub label: String,
    /// A description of the loaded version, and the seconds since it was last fetched.
    pub loaded: Option<(String, i64)>,
    /// Why the list could not be refreshed, or cannot be relied on.
    pub alarm: Option<String>,
}

impl ListUpdater {
    /// Loads the file sources and the downloads cached in `folder`. Downloads nothing.
    pub async fn open(
        settings: SanctionsSettings,
        folder: &Path,
        clock: Clock,
    ) -> Result<Self, String> {
        let mut feeds = Vec::new();
        for source in &settings.sources {
            let mut feed = ListFeed::new(source.clone(), folder);
            if matches!(source.location, ListLocation::File(_)) {
                feed.refresh(&settings, clock.now()).await;
            }
            feeds.push(feed);
        }
        let screener = build_screener(&feeds, settings.threshold).await?;
        Ok(Self {
            settings,
            clock,
            current: ArcSwap::from_pointee(ListSnapshot { feeds, screener }),
            publish_lock: Mutex::new(()),
        })
    }

    /// The first error from a file source. Unlike a failed download, it will not go away by
    /// waiting.
    pub fn file_error(&self) -> Option<String> {
        let snapshot = self.snapshot();
        let mut files = (snapshot.feeds.iter())
            .filter(|it| matches!(it.source.location, ListLocation::File(_)));
        files.find_map(|feed| feed.last_error.clone())
    }

    /// If a list is missing or too old, waits briefly for the downloads.
    pub async fn await_first_downloads(&self) {
        if self.unusable_reason(&self.snapshot()).is_some() {
            let _ = tokio::time::timeout(FIRST_DOWNLOAD_WAIT, self.refresh_due()).await;
        }
    }

    /// Refreshes the lists forever. Each source has its own loop, so a slow one delays no other.
    pub async fn run(&self) {
        let poll = async |at| loop {
            self.refresh(at).await;
            tokio::time::sleep(POLL_INTERVAL).await;
        };
        join_all((0..self.settings.sources.len()).map(poll)).await;
    }

    pub async fn refresh_due(&self) {
        join_all((0..self.settings.sources.len()).map(|at| self.refresh(at))).await;
    }

    pub fn statuses(&self) -> Vec<ListStatus> {
        let (snapshot, now) = (self.snapshot(), self.clock.now());
        let age = |at: Time| now.ms_since(at) / SECOND_MS;
        let statuses = snapshot.feeds.iter().map(|feed| ListStatus {
            label: feed.source.label.clone(),
            loaded: (feed.loaded.as_ref()).map(|(list, at)| (list.to_string(), age(*at))),
            alarm: (feed
                .last_error
                .clone()
                .or_else(|| feed.unusable_reason(&self.settings, now)))
            .or_else(|| snapshot.screener.is_empty().then(|| NO_NAMES_ERROR.into())),
        });
        statuses.collect()
    }

    pub(super) fn snapshot(&self) -> Arc<ListSnapshot> {
        self.current.load_full()
    }

    /// Returns why "no match" in `snapshot` cannot be trusted: a list is missing or too old, or no
    /// list has any name.
    pub(super) fn unusable_reason(&self, snapshot: &ListSnapshot) -> Option<String> {
        let now = self.clock.now();
        let from_feed = snapshot
            .feeds
            .iter()
            .find_map(|feed| feed.unusable_reason(&self.settings, now));
        from_feed.or_else(|| snapshot.screener.is_empty().then(|| NO_NAMES_ERROR.into()))
    }

    async fn refresh(&self, at: usize) {
        let now = self.clock.now();
        let due = self
            .snapshot()
            .feeds
            .get(at)
            .filter(|it| it.is_due(now))
            .cloned();
        let Some(mut feed) = due else { return };
        feed.refresh(&self.settings, now).await;
        if let Some(error) = &feed.last_error {
            let (list, kept) = (&feed.source.label, feed.loaded.is_some());
            tracing::error!(
                alarm = "sanctions_list",
                list,
                kept,
                error,
                "a sanctions list was not refreshed"
            );
        }
        if let Err(error) = self.publish(at, feed).await {
            tracing::error!(
                alarm = "sanctions_list",
                error,
                "the sanctions lists were not indexed"
            );
        }
    }

    async fn publish(&self, at: usize, feed: ListFeed) -> Result<(), String> {
        let _guard = self.publish_lock.lock().await;
        let current = self.snapshot();
        let mut feeds = current.feeds.clone();
        let Some(slot) = feeds.get_mut(at) else {
            return Ok(());
        };
        let version = |feed: &ListFeed| feed.loaded.as_ref().map(|loaded| loaded.0.version.clone());
        let is_new = version(slot) != version(&feed);
        *slot = feed;
        let screener = match is_new {
            true => build_screener(&feeds, self.settings.threshold).await?,
            false => current.screener.clone(),
        };
        self.current
            .store(Arc::new(ListSnapshot { feeds, screener }));
        Ok(())
    }
}

async fn build_screener(feeds: &[ListFeed], threshold: u8) -> Result<Arc<CachedScreener>, String> {
    let loaded = feeds.iter().filter_map(|feed| {
        let list = &feed.loaded.as_ref()?.0;
        tracing::info!(list = feed.source.label, holds = %list, "indexing a sanctions list");
        Some((feed.source.label.clone(), list.clone()))
    });
    let loaded: Vec<_> = loaded.collect();
    run_blocking(move || Arc::new(CachedScreener::new(&loaded, threshold))).await
}
