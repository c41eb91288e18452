//! Each check on its seeds in fuzz/seeds, whole and damaged. Whatever the fuzzer finds becomes a seed.

use std::fs;
use std::path::{Path, PathBuf};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

/// What means something to one parser or another.
#[rustfmt::skip]
const MARKS: &[&str] = &[
    "", "\"", "\\", "\n", "\r\n", "\0", " ", ",", ";", ":", "=", ".", "..", "/", "%", "%2e", "%00", "&",
    "*", "{", "}", "[", "]", "<", ">", "-", "0", "1e999", "18446744073709551616", "null", "\u{feff}",
    "\u{e9}", "\u{202e}", "\u{fdfa}", "\u{1f600}", "\\ud800",
];

macro_rules! targets {
    ($($name:ident),*) => {
        $(#[test]
        fn $name() {
            run(stringify!($name), super::$name);
        })*

        #[test]
        fn every_check_is_a_fuzz_target() {
            let manifest = fs::read_to_string(folder().join("Cargo.toml.in")).unwrap();
            let names = [$(stringify!($name)),*];
            assert_eq!(manifest.matches("fuzz_targets/").count(), names.len());
            for name in names {
                let file = format!("fuzz_targets/{name}.rs");
                let source = fs::read_to_string(folder().join(&file)).unwrap();
                assert!(manifest.contains(&file) && source.contains(&format!("fuzzing::{name}(")));
            }
        }
    };
}

targets!(
    audit, calls, config, grpc, headers, json, keys, lists, names, passports, relayed, routes,
    stored, text, tokens
);

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz")
}

fn run(name: &str, check: fn(&[u8])) {
    let files = fs::read_dir(folder().join("seeds").join(name)).unwrap();
    let mut seeds: Vec<_> = files
        .map(|file| fs::read(file.unwrap().path()).unwrap())
        .collect();
    seeds.sort();
    seeds.iter().for_each(|seed| check(seed));

    let piece =
        (select(seeds.clone()), any::<Index>(), 0..40_usize).prop_map(|(seed, at, most)| {
            let rest = seed.iter().skip(at.index(seed.len() + 1));
            rest.take(most).copied().collect()
        });
    let mark = select(MARKS).prop_map(|mark| mark.as_bytes().to_vec());
    let new = prop_oneof![3 => mark, 1 => vec(any::<u8>(), 1..4), 1 => piece];
    let edits = vec((any::<Index>(), 0..4_usize, new), 1..4);
    let damaged = (select(seeds), edits).prop_map(|(mut bytes, edits)| {
        for (at, length, new) in edits {
            let start = at.index(bytes.len() + 1);
            bytes.splice(start..bytes.len().min(start + length), new);
        }
        bytes
    });
    let mut runner = TestRunner::new(Config {
        cases: 1_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    });
    let outcome = runner.run(&damaged, |bytes| {
        check(&bytes);
        Ok(())
    });
    if let Err(proptest::test_runner::TestError::Fail(why, bytes)) = &outcome {
        panic!("{why}\non b\"{}\"", bytes.escape_ascii());
    }
    outcome.unwrap();
}
