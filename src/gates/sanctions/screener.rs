//! Screens a name or wallet address against a fixed set of lists.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use crate::gates::lists::{self, ListFile, ListedParty};
use crate::gates::names::{NameIndex, NameIndexBuilder};

/// The default minimum score of a match.
pub const DEFAULT_THRESHOLD: u8 = 70;
/// How many points below the threshold a result is still reported, as a near miss.
const NEAR_MISS_POINTS: u8 = 15;

/// A list entry that resembles the screened name: a match or a near miss.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScreeningHit {
    pub list: String,
    pub id: String,
    /// The entry's best-matching name or wallet address.
    pub name: String,
    pub score: u8,
}

pub struct Screener {
    lists: Vec<String>,
    /// Each entry with its list's position in `lists`, in the order of the index's party numbers.
    entries: Vec<(usize, ListedParty)>,
    wallets: HashMap<String, Vec<usize>>,
    index: NameIndex,
}

impl Screener {
    /// Takes each file with its label. The label names a custom list; an official list is named
    /// after its publisher.
    pub fn new<'a>(files: impl IntoIterator<Item = (&'a str, &'a ListFile)>) -> Self {
        let mut by_list = BTreeMap::<_, Vec<_>>::new();
        for (label, file) in files {
            let list = file.format.publisher().unwrap_or(label);
            by_list.entry(list).or_default().push(file);
        }
        let mut entries = Vec::new();
        let mut wallets = HashMap::<_, Vec<_>>::new();
        let mut index = NameIndexBuilder::default();
        for (list, files) in by_list.values().enumerate() {
            for entry in lists::merge(files.iter().copied()) {
                index.add_party(entry.kind, &entry.names);
                for wallet in &entry.wallets {
                    let holders = wallets.entry(canonical_wallet(wallet)).or_default();
                    holders.push(entries.len());
                }
                entries.push((list, entry));
            }
        }
        Self {
            lists: by_list.into_keys().map(str::to_owned).collect(),
            entries,
            wallets,
            index: index.build(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Returns the matches and near misses for `text`, best first.
    pub fn screen(&self, text: &str, threshold: u8) -> Vec<ScreeningHit> {
        let mut found: Vec<(usize, &str, u8)> = Vec::new();
        for word in text.split(|c: char| !c.is_ascii_alphanumeric()) {
            for party in self
                .wallets
                .get(&canonical_wallet(word))
                .into_iter()
                .flatten()
            {
                if found.iter().all(|known| known.0 != *party) {
                    found.push((*party, word, 100));
                }
            }
        }
        let wallet_hits = found.len();
        let min_score = threshold.saturating_sub(NEAR_MISS_POINTS).max(1);
        for it in self.index.search(text, min_score) {
            let name = (self.entries.get(it.party)).and_then(|(_, entry)| entry.names.get(it.name));
            if let Some(name) = name
                && found
                    .iter()
                    .take(wallet_hits)
                    .all(|known| known.0 != it.party)
            {
                found.push((it.party, &name.text, it.score));
            }
        }
        let hits = found.into_iter().filter_map(|(party, name, score)| {
            let (list, entry) = self.entries.get(party)?;
            Some(ScreeningHit {
                list: self.lists.get(*list)?.clone(),
                id: entry.id.clone(),
                name: name.to_owned(),
                score,
            })
        });
        hits.collect()
    }
}

/// Hexadecimal and Bech32 addresses are case-insensitive; Base58 addresses are not.
fn canonical_wallet(address: &str) -> String {
    let lower = address.to_ascii_lowercase();
    let case_insensitive = ["0x", "bc1", "ltc1", "bnb1"];
    match case_insensitive
        .iter()
        .any(|prefix| lower.starts_with(prefix))
    {
        true => lower,
        false => address.to_owned(),
    }
}
