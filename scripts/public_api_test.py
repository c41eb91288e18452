#!/usr/bin/env python3
"""Tests public_api.py with edits to a small crate: which of them break its API, and which do not."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

import public_api

SOURCE = """
mod inner {
    #[derive(Clone)]
    pub struct Opaque { secret: u8 }
    impl Opaque {
        pub fn get<K: Clone>(&self, key: K, name: impl Into<String>) -> Option<u8> { None }
        pub async fn close(self) {}
    }
    impl Iterator for Opaque { type Item = u16; fn next(&mut self) -> Option<Self::Item> { None } }
    pub struct Wrapper<S>(S);
    impl<S: Copy> Wrapper<S> { pub fn peek(&self) {} }
}
pub use inner::{Opaque, Wrapper};
pub struct Point { pub x: i32 }
pub struct Pair(pub i8);
#[non_exhaustive] pub struct Options { pub on: bool }
pub enum Closed { A, B { b: u8 } }
#[non_exhaustive] pub enum Open { C }
pub trait Hook { fn call(&self); }
pub const LIMIT: usize = 1;
pub type Callback = Box<dyn Fn(&[u8]) -> [u8; 4] + Send>;
"""

BREAKS = {
    "a removed item": ("pub const LIMIT", "const LIMIT"),
    "a removed method": ("pub async fn close", "async fn close"),
    "a removed re-export": ("{Opaque, Wrapper}", "Opaque"),
    "a changed argument": ("Into<String>", "AsRef<str>"),
    "a changed receiver": ("(&self, key", "(&mut self, key"),
    "a changed result": ("Option<u8>", "Option<u32>"),
    "a function that is no longer async": ("async fn", "fn"),
    "a new bound": ("K: Clone", "K: Clone + Send"),
    "a new bound on an impl": ("S: Copy", "S: Copy + Send"),
    "a changed alias": (" + Send>", ">"),
    "a lost trait impl": ("#[derive(Clone)]", ""),
    "a changed associated type": ("Item = u16", "Item = u32"),
    "a lost auto trait": ("secret: u8", "secret: std::rc::Rc<u8>"),
    "a narrower auto trait": ("Wrapper<S>(S)", "Wrapper<S>(std::sync::Arc<S>)"),
    "a changed field": ("x: i32", "x: i64"),
    "a new field of an exhaustive struct": ("pub x: i32", "pub x: i32, pub y: i32"),
    "a private field in an exhaustive struct": ("pub x: i32", "pub x: i32, y: i32"),
    "a new field of a tuple struct": ("pub i8", "pub i8, pub i8"),
    "a new variant of an exhaustive enum": ("{ A,", "{ A, Z,"),
    "a new field of a variant": ("b: u8", "b: u8, c: u8"),
    "an enum made non-exhaustive": ("pub enum Closed", "#[non_exhaustive] pub enum Closed"),
    "a new required method": ("fn call(&self);", "fn call(&self); fn more(&self);"),
}
ADDITIONS = {
    "a new function": ("pub const", "pub fn new() {} pub const"),
    "a new trait impl": ("derive(Clone)", "derive(Clone, Debug)"),
    "a new field of a non-exhaustive struct": ("pub on: bool", "pub on: bool, pub off: bool"),
    "a new variant of a non-exhaustive enum": ("{ C }", "{ C, D }"),
    "a new provided method": ("fn call(&self);", "fn call(&self); fn more(&self) {}"),
}
INVISIBLE = {
    "a renamed private module": ("inner", "hidden"),
    "a renamed argument": ("key:", "id:"),
    "a renamed type parameter": ("<K: Clone>(&self, key: K", "<Q: Clone>(&self, key: Q"),
    "a moved bound": ("impl<S: Copy> Wrapper<S>", "impl<S> Wrapper<S> where S: Copy"),
    "private fields made a tuple": ("Opaque { secret: u8 }", "Opaque(String);"),
    "a private method": ("pub async fn", "pub(crate) fn helper() {} pub async fn"),
}


def lines_of(source: str) -> set[str]:
    command = ["rustdoc", "-", "--crate-name=sample", "--crate-type=lib", "--edition=2024", "-o-"]
    output = subprocess.check_output(
        command + public_api.JSON_OPTIONS,
        input=source.encode(),
        env=os.environ | {"RUSTC_BOOTSTRAP": "1"},
    )
    return public_api.Crate(json.loads(output)).lines()


class PublicApi(unittest.TestCase):
    def assert_statuses(self, edits: dict[str, tuple[str, str]], expected: list[int]) -> None:
        """Compares the exit statuses of: a check, --update, a check, and --allow-breaks."""
        original = "\n".join(lines_of(SOURCE))
        steps = [(False, False), (True, False), (False, False), (True, True)]
        for name, (old, new) in edits.items():
            with self.subTest(name), tempfile.TemporaryDirectory() as folder:
                self.assertIn(old, SOURCE)
                edited = lines_of(SOURCE.replace(old, new))
                listing = Path(folder, "listing")
                listing.write_text(original)
                with contextlib.redirect_stdout(io.StringIO()) as output:
                    statuses = [public_api.compare(edited, listing, *step) for step in steps]
                self.assertEqual(statuses, expected, output.getvalue())

    def test_a_break_fails_until_it_is_allowed(self) -> None:
        self.assert_statuses(BREAKS, [1, 1, 1, 0])

    def test_an_addition_fails_until_it_is_recorded(self) -> None:
        self.assert_statuses(ADDITIONS, [1, 0, 0, 0])

    def test_a_private_change_passes(self) -> None:
        self.assert_statuses(INVISIBLE, [0, 0, 0, 0])


if __name__ == "__main__":
    try:
        lines_of("")
    except public_api.UnknownFormat:
        print("This needs the rustdoc of Rust 1.95.")
        sys.exit(public_api.SKIPPED)
    unittest.main()
