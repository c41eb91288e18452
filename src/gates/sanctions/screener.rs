//! One version of all lists together, ready to be searched.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use crate::gates::lists::{self, Entry, ListFile};
use crate::gates::names::{Index, IndexBuilder};

/// The score at which a name is a match, unless it is configured.
pub const DEFAULT_THRESHOLD: u8 = 70;
/// How far under the threshold a result is still reported.
const NEAR_MISS_POINTS: u8 = 15;

/// A list entry that is like the name screened.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hit {
    pub list: String,
    pub id: String,
    /// The entry's name or wallet address that is most alike.
    pub name: String,
    pub score: u8,
}

pub struct Screener {
    lists: Vec<String>,
    /// Each with the position of its list, in the order that the index numbers them.
    entries: Vec<(usize, Entry)>,
    wallets: HashMap<String, Vec<usize>>,
    index: Index,
}

impl Screener {
    /// Each file comes with what its list is called if it is not a publisher's.
    pub fn new<'a>(files: impl IntoIterator<Item = (&'a str, &'a ListFile)>) -> Self {
        let mut by_list = BTreeMap::<_, Vec<_>>::new();
        for (label, file) in files {
            let list = file.format.publisher().unwrap_or(label);
            by_list.entry(list).or_default().push(file);
        }
        let mut entries = Vec::new();
        let mut wallets = HashMap::<_, Vec<_>>::new();
        let mut index = IndexBuilder::default();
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

    /// Every entry that scores `threshold` or nearly, best first.
    pub fn screen(&self, text: &str, threshold: u8) -> Vec<Hit> {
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
        let by_wallet = found.len();
        let floor = threshold.saturating_sub(NEAR_MISS_POINTS).max(1);
        for it in self.index.search(text, floor) {
            let name = (self.entries.get(it.party)).and_then(|(_, entry)| entry.names.get(it.name));
            if let Some(name) = name
                && found
                    .iter()
                    .take(by_wallet)
                    .all(|known| known.0 != it.party)
            {
                found.push((it.party, &name.text, it.score));
            }
        }
        let hits = found.into_iter().filter_map(|(party, name, score)| {
            let (list, entry) = self.entries.get(party)?;
            Some(Hit {
                list: self.lists.get(*list)?.clone(),
                id: entry.id.clone(),
                name: name.to_owned(),
                score,
            })
        });
        hits.collect()
    }
}

/// Hexadecimal and Bech32 addresses are the same in either case; Base58 ones are not.
fn canonical_wallet(address: &str) -> String {
    let lower = address.to_ascii_lowercase();
    let caseless = ["0x", "bc1", "ltc1", "bnb1"];
    match caseless.iter().any(|prefix| lower.starts_with(prefix)) {
        true => lower,
        false => address.to_owned(),
    }
}
