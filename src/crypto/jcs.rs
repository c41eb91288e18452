//! The JSON Canonicalization Scheme (JCS, RFC 8785).
//!
//! A principal's audit entries are canonicalized one at a time, so this cost limits its request
//! rate. In most entries every number is a small integer and every member name is ASCII. The
//! canonical form of such a value is `serde_json`'s output with the members sorted (sections
//! 3.2.2.3 and 3.2.3), and a fast path produces that several times faster. All other values go to
//! `serde_json_canonicalizer`.

use std::cell::RefCell;
use std::io::{self, Write};
use std::ops::Range;

use serde::Serialize;
use serde_json::ser::{CompactFormatter, Formatter};

use super::CryptoError;

const MAX_EXACT_INTEGER: u64 = 1 << 53;

/// The canonical form of `value`. Integers above 2^53 lose precision, so callers must bound them.
pub fn canonical(value: &impl Serialize) -> Result<Vec<u8>, CryptoError> {
    match fast_path(value) {
        Some(written) => Ok(written),
        None => serde_json::to_value(value)
            .and_then(|value| serde_json_canonicalizer::to_vec(&value))
            .map_err(|error| CryptoError::new(error.to_string())),
    }
}

fn fast_path(value: &impl Serialize) -> Option<Vec<u8>> {
    let written = RefCell::new(Vec::with_capacity(1024));
    let sorter = SortingFormatter {
        written: &written,
        members: Vec::with_capacity(32),
        objects: Vec::new(),
    };
    let mut serializer = serde_json::Serializer::with_formatter(SharedBuffer(&written), sorter);
    value.serialize(&mut serializer).ok()?;
    Some(written.take())
}

/// The output buffer, shared with the formatter so that it can reorder what has been written.
struct SharedBuffer<'a>(&'a RefCell<Vec<u8>>);

/// Sorts each object's members when the object ends. Fails on any value that the fast path does not
/// support.
struct SortingFormatter<'a> {
    written: &'a RefCell<Vec<u8>>,
    /// The members of all objects that are still open.
    members: Vec<MemberSpan>,
    /// For each open object, the index of its first member in `members`.
    objects: Vec<usize>,
}

struct MemberSpan {
    /// From the name's opening quote to the end of the value.
    whole: Range<usize>,
    /// The name, without its quotes.
    name: Range<usize>,
}

impl Write for SharedBuffer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.borrow_mut().extend_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

macro_rules! unsupported {
    ($($method:ident($type:ty)),*) => {
        $(fn $method<W: ?Sized + Write>(&mut self, _: &mut W, _: $type) -> io::Result<()> {
            require(false)
        })*
    };
}

impl Formatter for SortingFormatter<'_> {
    unsupported!(
        write_f32(f32),
        write_f64(f64),
        write_i128(i128),
        write_u128(u128),
        write_number_str(&str),
        write_raw_fragment(&str)
    );

    fn write_i64<W: ?Sized + Write>(&mut self, writer: &mut W, value: i64) -> io::Result<()> {
        require(value.unsigned_abs() <= MAX_EXACT_INTEGER)?;
        CompactFormatter.write_i64(writer, value)
    }

    fn write_u64<W: ?Sized + Write>(&mut self, writer: &mut W, value: u64) -> io::Result<()> {
        require(value <= MAX_EXACT_INTEGER)?;
        CompactFormatter.write_u64(writer, value)
    }

    fn begin_object<W: ?Sized + Write>(&mut self, writer: &mut W) -> io::Result<()> {
        self.objects.push(self.members.len());
        writer.write_all(b"{")
    }

    fn begin_object_key<W: ?Sized + Write>(&mut self, out: &mut W, first: bool) -> io::Result<()> {
        CompactFormatter.begin_object_key(out, first)?;
        let start = self.written.borrow().len();
        self.members.push(MemberSpan {
            whole: start..start,
            name: start + 1..start + 1,
        });
        Ok(())
    }

    fn end_object_key<W: ?Sized + Write>(&mut self, _: &mut W) -> io::Result<()> {
        let written = self.written.borrow();
        let name = self.members.last_mut().and_then(|member| {
            member.name.end = written.len().checked_sub(1)?;
            written.get(member.name.clone())
        });
        // An escaped character would wrongly sort as a backslash.
        require(name.is_some_and(|name| name.iter().all(|c| c.is_ascii() && *c != b'\\')))
    }

    fn end_object_value<W: ?Sized + Write>(&mut self, _: &mut W) -> io::Result<()> {
        if let Some(member) = self.members.last_mut() {
            member.whole.end = self.written.borrow().len();
        }
        Ok(())
    }

    fn end_object<W: ?Sized + Write>(&mut self, writer: &mut W) -> io::Result<()> {
        let first = self.objects.pop().unwrap_or(0);
        let members = self.members.get_mut(first..).unwrap_or_default();
        sort_members(&mut self.written.borrow_mut(), members)?;
        self.members.truncate(first);
        writer.write_all(b"}")
    }
}

/// Sorts `members` in place. They must be the last bytes in `written`.
fn sort_members(written: &mut Vec<u8>, members: &mut [MemberSpan]) -> io::Result<()> {
    let name = |member: &MemberSpan| written.get(member.name.clone());
    let is_ascending = |members: &[MemberSpan]| members.is_sorted_by(|a, b| name(a) < name(b));
    if is_ascending(members) {
        return Ok(());
    }
    let (start, end) = (
        members.first().map_or(0, |first| first.whole.start),
        written.len(),
    );
    members.sort_unstable_by_key(name);
    // Flattened structs can produce duplicate names, which the fast path does not handle.
    require(is_ascending(members))?;
    for member in members {
        written.extend_from_within(member.whole.clone());
        written.push(b',');
    }
    written.pop();
    written.drain(start..end);
    Ok(())
}

fn require(supported: bool) -> io::Result<()> {
    supported
        .then_some(())
        .ok_or(io::ErrorKind::InvalidData.into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::{Value, json};

    use super::*;

    /// Unlike a `Value`, it keeps its members in the order given, repeats included.
    #[derive(Clone, Debug)]
    enum Tree {
        Leaf(Value),
        Array(Vec<Tree>),
        Object(Vec<(String, Tree)>),
    }

    impl Serialize for Tree {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            match self {
                Self::Leaf(value) => value.serialize(serializer),
                Self::Array(items) => items.serialize(serializer),
                Self::Object(members) => {
                    serializer.collect_map(members.iter().map(|(name, value)| (name, value)))
                }
            }
        }
    }

    fn trees() -> impl Strategy<Value = Tree> {
        let leaf = prop_oneof![
            20 => any::<i32>().prop_map(Value::from),
            20 => any::<String>().prop_map(Value::from),
            1 => any::<i64>().prop_map(Value::from),
            1 => any::<f64>().prop_map(Value::from),
        ];
        leaf.prop_map(Tree::Leaf).prop_recursive(4, 40, 6, |inner| {
            let name = prop_oneof![30 => "[ !#a-cZ]{0,4}", 1 => any::<String>()];
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Tree::Array),
                prop::collection::vec((name, inner), 0..6).prop_map(Tree::Object),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(8785), ..ProptestConfig::with_cases(1_000) })]

        #[test]
        fn it_agrees_with_the_library(tree in trees()) {
            let value = serde_json::to_value(&tree).unwrap();
            prop_assert_eq!(canonical(&tree).unwrap(), serde_json_canonicalizer::to_vec(&value).unwrap());
        }
    }

    #[test]
    fn the_fast_path_takes_only_small_integers_and_ascii_names() {
        let every_kind: String = ('\0'..='\u{100}')
            .chain(['\u{2028}', '\u{fb33}', '\u{1f600}'])
            .collect();
        for (value, is_supported) in [
            (
                json!({"b": [every_kind, null, true], "a": {"z": -(1_i64 << 53), "": 0}}),
                true,
            ),
            (json!({"\n": 1, "A": 2}), false),
            (json!({"\u{fb33}": 1, "\u{1f600}": 2}), false),
            (json!([{"a": 2.0}]), false),
            (json!([(1_u64 << 53) + 1]), false),
        ] {
            assert_eq!(fast_path(&value).is_some(), is_supported, "{value}");
            let expected = serde_json_canonicalizer::to_vec(&value).unwrap();
            assert_eq!(canonical(&value).unwrap(), expected, "{value}");
        }
    }
}
