//! Screening against one version of the lists, with the answers for recent names.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use serde::Serialize;

use super::screener::{Hit, Screener};
use super::source::Edition;

const CACHE_BYTES: u64 = 16 << 20;
const CACHE_NAMES: usize = 50_000;
/// Every match is recorded, because each must be cleared by itself. Near misses only inform.
const MAX_NEAR_MISSES: usize = 5;

/// The cache lives and dies with the lists that it was filled from.
pub struct Search {
    screener: Screener,
    threshold: u8,
    lists: Arc<[Version]>,
    recent: Cache<String, Screening, Size>,
}

/// What a screening found, as it goes into the audit entry.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Screening {
    lists: Arc<[Version]>,
    pub matches: Vec<Hit>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cleared: Vec<Hit>,
    near_misses: Arc<[Hit]>,
}

#[derive(Debug, Serialize)]
struct Version {
    source: String,
    version: String,
}

impl Search {
    pub fn new(editions: &[(String, Arc<Edition>)], threshold: u8) -> Self {
        let versions = editions.iter().map(|(label, edition)| Version {
            source: label.clone(),
            version: edition.version.clone(),
        });
        Self {
            screener: Screener::new(editions.iter().map(|it| (it.0.as_str(), &it.1.file))),
            threshold,
            lists: versions.collect(),
            recent: Cache::with_weighter(CACHE_NAMES, CACHE_BYTES, Size),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.screener.is_empty()
    }

    pub fn recall(&self, name: &str) -> Option<Screening> {
        self.recent.get(name)
    }

    pub fn screen(&self, name: &str) -> Screening {
        let mut matches = self.screener.screen(name, self.threshold);
        let near = matches.split_off(matches.partition_point(|hit| hit.score >= self.threshold));
        matches.shrink_to_fit();
        let screening = Screening {
            lists: self.lists.clone(),
            matches,
            cleared: Vec::new(),
            near_misses: near.into_iter().take(MAX_NEAR_MISSES).collect(),
        };
        self.recent.insert(name.to_owned(), screening.clone());
        screening
    }
}

#[derive(Clone)]
struct Size;

impl Weighter<String, Screening> for Size {
    fn weight(&self, name: &String, screening: &Screening) -> u64 {
        let hits = screening.matches.iter().chain(&*screening.near_misses);
        let hits =
            hits.map(|hit| size_of::<Hit>() + hit.list.len() + hit.id.len() + hit.name.len());
        (2 * size_of::<Screening>() + name.len() + hits.sum::<usize>()) as u64
    }
}
