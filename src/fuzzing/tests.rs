//! Runs each fuzz check on its seeds in `fuzz/seeds`, and on mutated copies of them. Add any input
//! on which the fuzzer finds a failure to the seeds.

use std::fs;
use std::path::{Path, PathBuf};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

/// Strings that are special to at least one parser, for mutations to insert.
#[rustfmt::skip]
const DICTIONARY: &[&str] = &[
    "", "\"", "\\", "\n", "\r\n", "\0", " ", ",", ";", ":", "=", ".", "..", "/", "%", "%2e", "%00", "&",
    "*", "{", "}", "[", "]", "<", ">", "-", "0", "1e999", "18446744073709551616", "null", "\u{feff}",
    "\u{e9}", "\u{202e}", "\u{fdfa}", "\u{1f600}", "\\ud800",
];

macro_rules! targets {
    ($($name:ident),*) => {
        $(#[test]
        fn $name() {
            run_check(stringify!($name), super::$name);
        })*

        #[test]
        fn every_check_is_a_fuzz_target() {
            let manifest = fs::read_to_string(fuzz_dir().join("Cargo.toml.in")).unwrap();
            let names = [$(stringify!($name)),*];
            assert_eq!(manifest.matches("fuzz_targets/").count(), names.len());
            for name in names {
                let file = format!("fuzz_targets/{name}.rs");
                let source = fs::read_to_string(fuzz_dir().join(&file)).unwrap();
                assert!(manifest.contains(&file) && source.contains(&format!("fuzzing::{name}(")));
            }
        }
    };
}

targets!(
    audit, calls, config, grpc, headers, json, keys, lists, names, passports, relayed, routes,
    stored, text, tokens
);

fn fuzz_dir() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz")
}

fn run_check(name: &str, check: fn(&[u8])) {
    let files = fs::read_dir(fuzz_dir().join("seeds").join(name)).unwrap();
    let mut seeds: Vec<_> = files
        .map(|file| fs::read(file.unwrap().path()).unwrap())
        .collect();
    seeds.sort();
    seeds.iter().for_each(|seed| check(seed));

    let seed_fragment =
        (select(seeds.clone()), any::<Index>(), 0..40_usize).prop_map(|(seed, at, max_length)| {
            let rest = seed.iter().skip(at.index(seed.len() + 1));
            rest.take(max_length).copied().collect()
        });
    let word = select(DICTIONARY).prop_map(|word| word.as_bytes().to_vec());
    let replacement = prop_oneof![3 => word, 1 => vec(any::<u8>(), 1..4), 1 => seed_fragment];
    let edits = vec((any::<Index>(), 0..4_usize, replacement), 1..4);
    let mutated = (select(seeds), edits).prop_map(|(mut bytes, edits)| {
        for (at, length, replacement) in edits {
            let start = at.index(bytes.len() + 1);
            bytes.splice(start..bytes.len().min(start + length), replacement);
        }
        bytes
    });
    let mut runner = TestRunner::new(Config {
        cases: 1_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    });
    let result = runner.run(&mutated, |bytes| {
        check(&bytes);
        Ok(())
    });
    if let Err(proptest::test_runner::TestError::Fail(reason, bytes)) = &result {
        panic!("{reason}\non b\"{}\"", bytes.escape_ascii());
    }
    result.unwrap();
}
