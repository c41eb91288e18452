//! Strict JSON parsing, so that two parsers cannot disagree about a document: duplicate members are
//! rejected, and nesting is limited to 64 levels.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{
    DeserializeOwned, DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor,
};

use crate::text::printable;

const MAX_DEPTH: usize = 64;

/// Parses a JSON object. The error names the offending member.
pub fn parse_object<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    validate(bytes)?;
    // Serde would also read a struct from an array of its fields.
    if bytes.trim_ascii_start().first() != Some(&b'{') {
        return Err("a JSON object is expected".into());
    }
    serde_json::from_slice(bytes).or_else(|_| {
        // Tracking the path is slower, so it is done only in a second pass after an error.
        let reader = &mut serde_json::Deserializer::from_slice(bytes);
        serde_path_to_error::deserialize(reader).map_err(|error| printable(&error.to_string(), 400))
    })
}

/// Checks that `bytes` are one JSON value of any type, with no duplicate members or excess nesting.
pub fn validate(bytes: &[u8]) -> Result<(), String> {
    let mut reader = serde_json::Deserializer::from_slice(bytes);
    let checked = StrictVisitor(0)
        .deserialize(&mut reader)
        .and_then(|()| reader.end());
    checked.map_err(|error| format!("invalid JSON: {error}"))
}

/// A visitor that validates a value at this nesting depth.
#[derive(Clone, Copy)]
struct StrictVisitor(usize);

#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct MemberName<'a>(#[serde(borrow)] Cow<'a, str>);

impl StrictVisitor {
    fn deeper<E: Error>(self) -> Result<Self, E> {
        if self.0 == MAX_DEPTH {
            return Err(E::custom("nesting passes the depth limit of 64"));
        }
        Ok(Self(self.0 + 1))
    }
}

impl<'de> DeserializeSeed<'de> for StrictVisitor {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($method:ident($($type:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $type)?) -> Result<(), E> { Ok(()) })*
    };
}

impl<'de> Visitor<'de> for StrictVisitor {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let inner = self.deeper()?;
        while items.next_element_seed(inner)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let (inner, mut names) = (self.deeper()?, std::collections::BTreeSet::new());
        while let Some(name) = members.next_key::<MemberName<'de>>()? {
            if let Some(MemberName(duplicate)) = names.replace(name) {
                return Err(A::Error::custom(format!(
                    "duplicate member `{}`",
                    printable(&duplicate, 100)
                )));
            }
            members.next_value_seed(inner)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Deserialize)]
    struct Payment {
        magnitude: u64,
    }

    #[test]
    fn each_refusal_names_its_cause() {
        let nested = |depth| {
            format!(
                r#"{{"magnitude":1,"x":{}{}}}"#,
                "[".repeat(depth),
                "]".repeat(depth)
            )
        };
        assert_eq!(
            parse_object::<Payment>(nested(63).as_bytes())
                .unwrap()
                .magnitude,
            1
        );
        for (json, cause) in [
            (nested(64).as_str(), "depth limit of 64"),
            (
                r#"{"magnitude":1,"x":{"a":1,"\u0061":2}}"#,
                "duplicate member `a`",
            ),
            (r#"{"magnitude":-1}"#, "magnitude: invalid value"),
            (r#"{"magnitude":1} x"#, "trailing characters"),
            ("[1]", "object"),
        ] {
            let error = parse_object::<Payment>(json.as_bytes()).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
