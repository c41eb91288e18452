//! Keeps the lists current, and swaps each new set in whole.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use tokio::sync::Mutex;

use super::feed::Feed;
use super::search::Search;
use super::source::Location;
use super::{NO_NAMES, Settings, blocking};
use crate::clock::{Clock, SECOND_MS, Time};

/// How soon a changed file is noticed.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// How long a start waits for lists of which there is no usable copy.
const FIRST_DOWNLOAD_WAIT: Duration = Duration::from_secs(10);

pub struct Keeper {
    settings: Settings,
    clock: Clock,
    current: ArcSwap<Snapshot>,
    /// Held while the next snapshot is made from the current one.
    publishing: Mutex<()>,
}

/// The lists at one moment. A screening sees one snapshot from start to end.
pub struct Snapshot {
    feeds: Vec<Feed>,
    pub search: Arc<Search>,
}

/// The state of one configured list.
pub struct Status {
    pub label: String,
    /// What is loaded, and for how many seconds the source has not confirmed it.
    pub loaded: Option<(String, i64)>,
    /// Why it could not be refreshed, or cannot be relied on.
    pub alarm: Option<String>,
}

impl Keeper {
    /// Reads the files and the copies kept in `folder`. It downloads nothing.
    pub async fn open(settings: Settings, folder: &Path, clock: Clock) -> Result<Self, String> {
        let mut feeds = Vec::new();
        for source in &settings.sources {
            let mut feed = Feed::new(source.clone(), folder);
            if matches!(source.location, Location::File(_)) {
                feed.refresh(&settings, clock.now()).await;
            }
            feeds.push(feed);
        }
        let search = search(&feeds, settings.threshold).await?;
        Ok(Self {
            settings,
            clock,
            current: ArcSwap::from_pointee(Snapshot { feeds, search }),
            publishing: Mutex::new(()),
        })
    }

    /// Why a file could not be read. Unlike a download, waiting will not mend it.
    pub fn unreadable_file(&self) -> Option<String> {
        let snapshot = self.snapshot();
        let mut files =
            (snapshot.feeds.iter()).filter(|it| matches!(it.source.location, Location::File(_)));
        files.find_map(|feed| feed.alarm.clone())
    }

    /// Gives the lists that are missing or too old a short time to arrive.
    pub async fn await_first_downloads(&self) {
        if self.lack(&self.snapshot()).is_some() {
            let _ = tokio::time::timeout(FIRST_DOWNLOAD_WAIT, self.refresh_due()).await;
        }
    }

    /// Never ends. Each source has its own loop, so that a slow one holds up no other.
    pub async fn run(&self) {
        let follow = async |at| loop {
            self.refresh(at).await;
            tokio::time::sleep(LOOK_EVERY).await;
        };
        join_all((0..self.settings.sources.len()).map(follow)).await;
    }

    pub async fn refresh_due(&self) {
        join_all((0..self.settings.sources.len()).map(|at| self.refresh(at))).await;
    }

    pub fn statuses(&self) -> Vec<Status> {
        let (snapshot, now) = (self.snapshot(), self.clock.now());
        let age = |at: Time| now.ms_since(at) / SECOND_MS;
        let statuses = snapshot.feeds.iter().map(|feed| Status {
            label: feed.source.label.clone(),
            loaded: (feed.held.as_ref()).map(|(edition, at)| (edition.to_string(), age(*at))),
            alarm: (feed
                .alarm
                .clone()
                .or_else(|| feed.lack(&self.settings, now)))
            .or_else(|| snapshot.search.is_empty().then(|| NO_NAMES.into())),
        });
        statuses.collect()
    }

    pub(super) fn snapshot(&self) -> Arc<Snapshot> {
        self.current.load_full()
    }

    /// Why a name that `snapshot` does not know may yet be listed.
    pub(super) fn lack(&self, snapshot: &Snapshot) -> Option<String> {
        let now = self.clock.now();
        let of_feed = snapshot
            .feeds
            .iter()
            .find_map(|feed| feed.lack(&self.settings, now));
        of_feed.or_else(|| snapshot.search.is_empty().then(|| NO_NAMES.into()))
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
        if let Some(error) = &feed.alarm {
            let (list, kept) = (&feed.source.label, feed.held.is_some());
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

    async fn publish(&self, at: usize, feed: Feed) -> Result<(), String> {
        let _publishing = self.publishing.lock().await;
        let current = self.snapshot();
        let mut feeds = current.feeds.clone();
        let Some(slot) = feeds.get_mut(at) else {
            return Ok(());
        };
        let version = |feed: &Feed| feed.held.as_ref().map(|held| held.0.version.clone());
        let is_new = version(slot) != version(&feed);
        *slot = feed;
        let search = match is_new {
            true => search(&feeds, self.settings.threshold).await?,
            false => current.search.clone(),
        };
        self.current.store(Arc::new(Snapshot { feeds, search }));
        Ok(())
    }
}

async fn search(feeds: &[Feed], threshold: u8) -> Result<Arc<Search>, String> {
    let editions = feeds.iter().filter_map(|feed| {
        let edition = &feed.held.as_ref()?.0;
        tracing::info!(list = feed.source.label, holds = %edition, "indexing a sanctions list");
        Some((feed.source.label.clone(), edition.clone()))
    });
    let editions: Vec<_> = editions.collect();
    blocking(move || Arc::new(Search::new(&editions, threshold))).await
}
