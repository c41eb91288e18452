//! Measures parsing and matching accuracy on the official lists and on labelled name pairs.
//!
//! Run with `--nocapture` to see the figures. A debug build screens an evenly spaced sample of the
//! listed names, and a release build screens all of them.

use std::collections::BTreeSet;
use std::io::Read;
use std::sync::LazyLock;

use super::screener::{DEFAULT_THRESHOLD, Screener};
use crate::gates::lists::{self, ListFile, ListFormat, ListedParty};

const STRIDE: usize = if cfg!(debug_assertions) { 41 } else { 1 };

static OFAC_AND_UN: LazyLock<(Vec<ListedParty>, Screener)> = LazyLock::new(|| {
    load(&[
        "ofac/2024-05/sdn.csv.gz",
        "ofac/2021-07/alt.csv",
        "un/consolidated-2026-02.xml.gz",
    ])
});

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_lists_load_with_their_counts() {
    for (path, format, records) in [
        ("ofac/2021-07/sdn.csv.gz", ListFormat::OfacCsv, 8976),
        ("ofac/2021-07/alt.csv", ListFormat::OfacAliases, 11910),
        ("ofac/2021-07/add.csv", ListFormat::OfacAddresses, 13837),
        ("ofac/2021-07/sdn_comments.csv", ListFormat::OfacComments, 5),
        ("ofac/2024-05/sdn.csv.gz", ListFormat::OfacCsv, 14965),
        ("ofac/non-sdn/cons_prim.csv", ListFormat::OfacCsv, 442),
        ("ofac/non-sdn/cons_alt.csv", ListFormat::OfacAliases, 1073),
        ("ofac/non-sdn/cons_add.csv", ListFormat::OfacAddresses, 574),
        (
            "ofac/non-sdn/cons_comments.csv",
            ListFormat::OfacComments,
            10,
        ),
        (
            "ofac/non-sdn/consolidated-2024-05.xml",
            ListFormat::OfacXml,
            443,
        ),
        ("ofac/sdn-2020-04-excerpt.xml", ListFormat::OfacXml, 8),
        (
            "un/consolidated-2026-02.xml.gz",
            ListFormat::UnXml,
            730 + 273,
        ),
        (
            "un/consolidated-2024-05.xml.gz",
            ListFormat::UnXml,
            682 + 193,
        ),
        ("uk/ConList-2020-04.csv.gz", ListFormat::UkConList, 2114),
        (
            "uk/ConList-2022format-excerpt.csv",
            ListFormat::UkConList,
            6,
        ),
        ("uk/UK-Sanctions-List-assembled.csv", ListFormat::UkCsv, 2),
        ("uk/UK-Sanctions-List-retyped.xml", ListFormat::UkXml, 3),
        ("eu/fsf-1_1-2020-04-excerpt-a.xml", ListFormat::EuXml, 7),
        ("eu/fsf-1_1-2020-04-excerpt-b.xml", ListFormat::EuXml, 7),
        ("eu/fsf-1_1-excerpt.csv", ListFormat::EuCsv, 4),
    ] {
        let file = list(path);
        assert_eq!((file.format, file.records), (format, records), "{path}");
        let named = file.entries.iter().all(|entry| !entry.names.is_empty());
        assert!(named || format.record_noun() != "entries", "{path}");
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_wallets_match() {
    let (entries, screener) = &*OFAC_AND_UN;
    let holders: Vec<_> = entries.iter().filter(|it| !it.wallets.is_empty()).collect();
    assert_eq!(holders.len(), 55);
    for holder in holders {
        assert!(
            holder
                .wallets
                .iter()
                .all(|it| matches_entry(screener, it, holder))
        );
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_listed_names_match_as_they_are_and_mistyped() {
    let others = load(&[
        "derived/eu-names-2026-05.csv.gz",
        "derived/uk-names-2026-08.csv.gz",
    ]);
    for (title, (entries, screener)) in [("OFAC and UN", &*OFAC_AND_UN), ("EU and UK", &others)] {
        let names = (entries.iter()).flat_map(|it| it.names.iter().map(move |name| (it, name)));
        let (mut count, mut found) = (0, 0);
        let mut seed = 1;
        for (entry, name) in names.step_by(STRIDE) {
            assert!(matches_entry(screener, &name.text, entry), "{}", name.text);
            count += 1;
            found += usize::from(matches_entry(
                screener,
                &mistype(&name.text, &mut seed),
                entry,
            ));
        }
        let title = format!("{title}, reordered with a typo");
        assert!(percent(&title, found, count) >= 97.0);
    }
}

/// A line of a SWIFT message has 35 characters.
#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_names_match_when_cut_short() {
    let non_sdn = load(&["ofac/non-sdn/cons_prim.csv"]);
    for (title, (entries, screener), stride) in [
        ("OFAC non-SDN, cut", &non_sdn, 1),
        ("OFAC and UN, cut", &*OFAC_AND_UN, STRIDE),
    ] {
        let names = (entries.iter()).flat_map(|it| it.names.iter().map(move |name| (it, name)));
        let long = names.filter(|(_, name)| name.text.chars().count() > 35);
        let found: Vec<bool> = (long.step_by(stride))
            .map(|(entry, name)| {
                let cut: String = name.text.chars().take(35).collect();
                matches_entry(screener, cut.trim_end(), entry)
            })
            .collect();
        let count = found.iter().filter(|it| **it).count();
        assert!(percent(title, count, found.len()) >= 90.0);
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_unlisted_names_rarely_match() {
    let screener = &OFAC_AND_UN.1;
    let companies: BTreeSet<String> = rows("names/nasdaq-listed-symbols.csv")
        .filter(|row| &row[4] == "N" && &row[7] == "N")
        .map(|row| row[1].to_owned())
        .collect();
    assert_eq!(companies.len(), 3423);
    let matched = companies.iter().filter(|it| matches(screener, it)).count();
    assert!(percent("Nasdaq companies", matched, companies.len()) <= 2.0);

    let people = rows("names/negatives_us.csv").filter(|row| matches(screener, &row[0]));
    assert!(percent("synthetic people", people.count(), 1000) <= 3.0);
}

#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_labelled_pairs_are_classified() {
    let outcomes: Vec<(bool, bool)> = labelled_pairs()
        .iter()
        .map(|(label, query, listed)| (*label, matches(&screener_for(listed), query)))
        .collect();
    assert_eq!(outcomes.len(), 218);
    assert!(f1("all pairs", outcomes.iter()) >= 0.8);
}

/// Indexes only each person's primary name, and screens that person's alias in another script.
#[test]
#[ignore = "needs ../shared/data"]
fn shared_data_names_match_across_scripts() {
    let entries = list("derived/uk-names-2026-08.csv.gz").entries;
    for (script, letters, min_percent) in [
        ("Cyrillic", '\u{400}'..='\u{4ff}', 90.0),
        ("Arabic", '\u{600}'..='\u{6ff}', 60.0),
    ] {
        let pairs = entries.iter().filter_map(|entry| {
            let other = |name: &&str| name.chars().any(|c| letters.contains(&c));
            let mut names = entry.names.iter().map(|name| name.text.as_str());
            let person = entry.kind == crate::gates::names::PartyKind::Person;
            Some((names.next().filter(|_| person)?, names.find(other)?))
        });
        let found: Vec<bool> = pairs.map(|it| matches(&screener_for(it.0), it.1)).collect();
        let count = found.iter().filter(|it| **it).count();
        assert!(percent(script, count, found.len()) >= min_percent);
    }
}

fn read_data(path: &str) -> Vec<u8> {
    let path = format!("{}/../shared/data/{path}", env!("CARGO_MANIFEST_DIR"));
    let bytes = std::fs::read(&path).unwrap_or_else(|error| panic!("{path}: {error}"));
    if !path.ends_with(".gz") {
        return bytes;
    }
    let mut unpacked = Vec::new();
    let mut archive = flate2::read::GzDecoder::new(bytes.as_slice());
    archive.read_to_end(&mut unpacked).unwrap();
    unpacked
}

fn rows(path: &str) -> impl Iterator<Item = csv::StringRecord> + use<> {
    let reader = csv::Reader::from_reader(std::io::Cursor::new(read_data(path)));
    reader.into_records().map(Result::unwrap)
}

fn list(path: &str) -> ListFile {
    lists::parse(&read_data(&format!("lists/{path}")))
        .unwrap_or_else(|error| panic!("{path}: {error}"))
}

fn load(paths: &[&str]) -> (Vec<ListedParty>, Screener) {
    let files: Vec<_> = paths.iter().map(|path| list(path)).collect();
    let screener = Screener::new(paths.iter().copied().zip(&files));
    (lists::merge(files.iter()), screener)
}

fn screener_for(name: &str) -> Screener {
    let csv = format!("name\n\"{}\"\n", name.replace('"', "\"\""));
    Screener::new([("own", &lists::parse(csv.as_bytes()).unwrap())])
}

fn matches(screener: &Screener, name: &str) -> bool {
    let hits = screener.screen(name, DEFAULT_THRESHOLD);
    hits.iter().any(|hit| hit.score >= DEFAULT_THRESHOLD)
}

/// Whether `name` matches this particular entry.
fn matches_entry(screener: &Screener, name: &str, entry: &ListedParty) -> bool {
    let hits = screener.screen(name, DEFAULT_THRESHOLD);
    (hits.iter()).any(|hit| hit.score >= DEFAULT_THRESHOLD && hit.id == entry.id)
}

/// Shuffles the words, then changes, drops, adds or swaps one letter anywhere.
fn mistype(name: &str, seed: &mut u64) -> String {
    let mut random_below = |bound: usize| {
        *seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (*seed >> 33) as usize % bound
    };
    let mut words: Vec<&str> = name.split(' ').collect();
    for at in (1..words.len()).rev() {
        words.swap(at, random_below(at));
    }
    let mut text: Vec<char> = words.join(" ").chars().collect();
    let letters: Vec<usize> = (0..text.len())
        .filter(|at| text[*at].is_alphabetic())
        .collect();
    if !letters.is_empty() {
        let at = letters[random_below(letters.len())];
        let other = match text[at].is_ascii() {
            true => char::from(b'a' + random_below(26) as u8),
            false => text[letters[random_below(letters.len())]],
        };
        match random_below(4) {
            0 => text[at] = other,
            1 => text.insert(at, other),
            2 if letters.contains(&(at + 1)) => text.swap(at, at + 1),
            _ => drop(text.remove(at)),
        }
    }
    text.into_iter().collect()
}

/// The label, query and listed name of each check that gives nothing but two names. The file is
/// regular enough to need no YAML parser.
fn labelled_pairs() -> Vec<(bool, String, String)> {
    let text = String::from_utf8(read_data("names/checks.yml")).unwrap();
    let checks = text.split("  - match: ").skip(1);
    let pairs = checks.filter_map(|check| {
        let fields: Vec<&str> = check
            .lines()
            .filter(|it| it.starts_with("      "))
            .collect();
        let fields = fields.join("\n").replace("\n        ", " ");
        let names = fields.lines().map(|field| {
            let name = field.trim().strip_prefix("name: ")?;
            let quoted = |mark| name.strip_prefix(mark)?.strip_suffix(mark);
            Some(quoted('"').or(quoted('\'')).unwrap_or(name).to_owned())
        });
        let [query, listed] = names.collect::<Option<Vec<_>>>()?.try_into().ok()?;
        Some((check.starts_with("true"), query, listed))
    });
    pairs.collect()
}

fn percent(title: &str, count: usize, total: usize) -> f64 {
    let percent = 100.0 * count as f64 / total as f64;
    println!("{title}: {count} of {total} match, {percent:.2}%");
    percent
}

fn f1<'a>(title: &str, outcomes: impl Iterator<Item = &'a (bool, bool)> + Clone) -> f64 {
    let count = |wanted| outcomes.clone().filter(|it| **it == wanted).count() as f64;
    let true_positives = count((true, true));
    let precision = true_positives / (true_positives + count((false, true)));
    let recall = true_positives / (true_positives + count((true, false)));
    let f1 = 2.0 * precision * recall / (precision + recall);
    println!("{title}: precision {precision:.3}, recall {recall:.3}, F1 {f1:.3}");
    f1
}
