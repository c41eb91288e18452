//! Screening with a cache of the results for recent names.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use serde::Serialize;

use super::screener::{Screener, ScreeningHit};
use super::source::ListVersion;

const CACHE_BYTES: u64 = 16 << 20;
const CACHE_NAMES: usize = 50_000;
/// Matches are not capped, because each must be cleared individually. Near misses are only
/// informational.
const MAX_NEAR_MISSES: usize = 5;

/// A screener and its result cache. Both are replaced when a list changes, so a cached result is
/// never stale.
pub struct CachedScreener {
    screener: Screener,
    threshold: u8,
    lists: Arc<[ListVersionRef]>,
    cache: Cache<String, ScreeningResult, ScreeningWeighter>,
}

/// The result of screening one name, as recorded in the audit entry.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ScreeningResult {
    lists: Arc<[ListVersionRef]>,
    pub matches: Vec<ScreeningHit>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cleared: Vec<ScreeningHit>,
    near_misses: Arc<[ScreeningHit]>,
}

#[derive(Debug, Serialize)]
struct ListVersionRef {
    source: String,
    version: String,
}

impl CachedScreener {
    pub fn new(loaded: &[(String, Arc<ListVersion>)], threshold: u8) -> Self {
        let versions = loaded.iter().map(|(label, list)| ListVersionRef {
            source: label.clone(),
            version: list.version.clone(),
        });
        Self {
            screener: Screener::new(loaded.iter().map(|it| (it.0.as_str(), &it.1.file))),
            threshold,
            lists: versions.collect(),
            cache: Cache::with_weighter(CACHE_NAMES, CACHE_BYTES, ScreeningWeighter),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.screener.is_empty()
    }

    pub fn cached(&self, name: &str) -> Option<ScreeningResult> {
        self.cache.get(name)
    }

    pub fn screen(&self, name: &str) -> ScreeningResult {
        let mut matches = self.screener.screen(name, self.threshold);
        let near = matches.split_off(matches.partition_point(|hit| hit.score >= self.threshold));
        matches.shrink_to_fit();
        let screening = ScreeningResult {
            lists: self.lists.clone(),
            matches,
            cleared: Vec::new(),
            near_misses: near.into_iter().take(MAX_NEAR_MISSES).collect(),
        };
        self.cache.insert(name.to_owned(), screening.clone());
        screening
    }
}

/// Estimates the size of a cache entry in bytes.
#[derive(Clone)]
struct ScreeningWeighter;

impl Weighter<String, ScreeningResult> for ScreeningWeighter {
    fn weight(&self, name: &String, screening: &ScreeningResult) -> u64 {
        let hits = screening.matches.iter().chain(&*screening.near_misses);
        let hits = hits
            .map(|hit| size_of::<ScreeningHit>() + hit.list.len() + hit.id.len() + hit.name.len());
        (2 * size_of::<ScreeningResult>() + name.len() + hits.sum::<usize>()) as u64
    }
}
