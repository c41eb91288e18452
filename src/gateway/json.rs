//! A lossless JSON value, which keeps the digits of numbers and the order of members, and JSON
//! Pointers into it.

use std::fmt;
use std::str::FromStr;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;
use unicode_normalization::UnicodeNormalization;

use crate::guard::Refusal;
use crate::strict_json;
use crate::text::printable;

#[derive(Clone, Debug, Default, PartialEq)]
pub enum LosslessJson {
    #[default]
    Null,
    Bool(bool),
    Number(String),
    Text(String),
    List(Vec<LosslessJson>),
    Object(Vec<(String, LosslessJson)>),
}

/// An RFC 6901 JSON Pointer.
#[derive(Clone, Debug, PartialEq)]
pub struct JsonPointer {
    text: String,
    pub steps: Vec<String>,
}

/// A request payload that a rule's JSON Pointers can read from.
pub trait FieldSource: Sync {
    /// The string, or the digits of the number, at `pointer`. `None` if it is absent or null.
    fn scalar_at(&self, pointer: &JsonPointer) -> Result<Option<String>, Refusal>;

    /// The whole payload as JSON.
    fn as_json(&self) -> &LosslessJson;
}

impl LosslessJson {
    pub fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        strict_json::validate(bytes).map_err(Refusal::invalid)?;
        let parsed = serde_json::from_slice(bytes).and_then(Self::from_raw);
        parsed.map_err(|error| Refusal::invalid(format!("invalid JSON: {error}")))
    }

    /// Looks up a member, treating null as absent. Fails if the object has a look-alike name that
    /// the upstream might read instead: Go's decoder ignores case, and protobuf's reads `a_b` as
    /// `aB`.
    pub fn member(&self, name: &str) -> Result<Option<&Self>, Refusal> {
        let Self::Object(members) = self else {
            return Ok(None);
        };
        let (wanted, mut found) = (fold_name(name), None);
        for (key, value) in members {
            if key == name && found.is_none() {
                found = Some(value);
            } else if fold_name(key) == wanted {
                let key = printable(key, 100);
                return Err(Refusal::invalid(format!(
                    "`{key}` could be taken for `{name}`; give it once, spelt so"
                )));
            }
        }
        Ok(found.filter(|value| **value != Self::Null))
    }

    pub fn text_member(&self, name: &str) -> Result<Option<&str>, Refusal> {
        match self.member(name)? {
            None => Ok(None),
            Some(Self::Text(text)) => Ok(Some(text)),
            Some(_) => Err(Refusal::invalid(format!("`{name}` must be a string"))),
        }
    }

    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    /// Empty for anything but an object.
    pub fn members(&self) -> &[(String, Self)] {
        match self {
            Self::Object(members) => members,
            _ => &[],
        }
    }

    /// Sorts the members of every object by name, recursively.
    pub fn sort_members(&mut self) {
        match self {
            Self::List(items) => items.iter_mut().for_each(Self::sort_members),
            Self::Object(members) => {
                members.sort_by(|(a, _), (b, _)| a.cmp(b));
                members
                    .iter_mut()
                    .for_each(|(_, value)| value.sort_members());
            }
            _ => {}
        }
    }

    pub fn member_mut(&mut self, name: &str) -> Option<&mut Self> {
        let Self::Object(members) = self else {
            return None;
        };
        members
            .iter_mut()
            .find(|(key, _)| key == name)
            .map(|(_, value)| value)
    }

    pub fn remove(&mut self, name: &str) -> Option<Self> {
        let Self::Object(members) = self else {
            return None;
        };
        let at = members.iter().position(|(key, _)| key == name)?;
        Some(members.remove(at).1)
    }

    /// Sets a member. A value that is not an object is first replaced by an empty object.
    pub fn set(&mut self, name: &str, value: Self) {
        self.remove(name);
        match self {
            Self::Object(members) => members.push((name.to_owned(), value)),
            _ => *self = Self::Object(vec![(name.to_owned(), value)]),
        }
    }

    /// Requires an object with only `known` members. A member that the gateway does not read could
    /// still mean something to the upstream. `what` names the object in the error.
    pub fn reject_unknown_members(&self, what: &str, known: &[&str]) -> Result<(), Refusal> {
        let Self::Object(members) = self else {
            return Err(Refusal::invalid(format!("{what} must be one JSON object")));
        };
        match members
            .iter()
            .find(|(key, _)| !known.contains(&key.as_str()))
        {
            Some((key, _)) => Err(Refusal::invalid(format!(
                "{what} may not have the member `{}`",
                printable(key, 100)
            ))),
            None => Ok(()),
        }
    }

    /// Numbers that do not fit a 64-bit integer become doubles, as in RFC 8785.
    pub fn to_value(&self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Bool(value) => (*value).into(),
            Self::Number(digits) => digits.parse().map_or(Value::Null, Value::Number),
            Self::Text(text) => text.as_str().into(),
            Self::List(items) => items.iter().map(Self::to_value).collect(),
            Self::Object(members) => members
                .iter()
                .map(|(key, value)| (key.clone(), value.to_value()))
                .collect(),
        }
    }

    fn from_raw(raw: &RawValue) -> serde_json::Result<Self> {
        let text = raw.get();
        Ok(match text.as_bytes().first() {
            Some(b'{') => {
                let members = serde_json::from_str::<RawMembers<'_>>(text)?.0.into_iter();
                Self::Object(
                    members
                        .map(|(key, raw)| Ok((key, Self::from_raw(raw)?)))
                        .collect::<serde_json::Result<_>>()?,
                )
            }
            Some(b'[') => {
                let items = serde_json::from_str::<Vec<&RawValue>>(text)?.into_iter();
                Self::List(items.map(Self::from_raw).collect::<Result<_, _>>()?)
            }
            Some(b'"') => Self::Text(serde_json::from_str(text)?),
            Some(b't' | b'f') => Self::Bool(text == "true"),
            Some(b'n') => Self::Null,
            _ => Self::Number(text.to_owned()),
        })
    }
}

impl FieldSource for LosslessJson {
    fn as_json(&self) -> &LosslessJson {
        self
    }

    fn scalar_at(&self, pointer: &JsonPointer) -> Result<Option<String>, Refusal> {
        let mut at = self;
        for step in &pointer.steps {
            let next = match at {
                // Reading one item of several would forward the other items without a decision.
                Self::List(items) if items.len() > 1 => {
                    return Err(Refusal::invalid(format!(
                        "{pointer} leads into a list of several items; send one at a time"
                    )));
                }
                Self::List(items) if step == "0" => items.first(),
                Self::Object(_) if step != "0" => at.member(step)?,
                Self::Null => None,
                // Upstreams coerce between types, so a value of an unexpected type cannot be
                // treated as absent.
                _ => {
                    return Err(Refusal::invalid(format!(
                        "{pointer} meets a value of another shape than the rule expects"
                    )));
                }
            };
            let Some(next) = next else { return Ok(None) };
            at = next;
        }
        match at {
            Self::Null => Ok(None),
            Self::Number(text) | Self::Text(text) => Ok(Some(text.clone())),
            _ => Err(Refusal::invalid(format!(
                "{pointer} must be a string or a number"
            ))),
        }
    }
}

impl fmt::Display for LosslessJson {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let comma = |index| if index == 0 { "" } else { "," };
        match self {
            Self::Number(digits) => f.write_str(digits),
            Self::List(items) => {
                f.write_str("[")?;
                for (index, item) in items.iter().enumerate() {
                    write!(f, "{}{item}", comma(index))?;
                }
                f.write_str("]")
            }
            Self::Object(members) => {
                f.write_str("{")?;
                for (index, (key, value)) in members.iter().enumerate() {
                    write!(f, "{}{}:{value}", comma(index), Value::from(key.as_str()))?;
                }
                f.write_str("}")
            }
            plain => write!(f, "{}", plain.to_value()),
        }
    }
}

impl FromStr for JsonPointer {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let steps = text
            .strip_prefix('/')
            .ok_or("is not a JSON Pointer, which begins with a slash, as in \"/amount\"")?;
        let steps = steps
            .split('/')
            .map(|step| step.replace("~1", "/").replace("~0", "~"));
        Ok(Self {
            text: text.to_owned(),
            steps: steps.collect(),
        })
    }
}

impl fmt::Display for JsonPointer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Normalises a name by removing what some parser ignores: case, character width, punctuation, and
/// everything after a NUL.
pub fn fold_name(name: &str) -> String {
    let letters = name
        .nfkd()
        .take_while(|c| *c != '\0')
        .flat_map(char::to_uppercase)
        .flat_map(char::to_lowercase);
    letters.filter(|c| c.is_alphanumeric()).collect()
}

struct RawMembers<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for RawMembers<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(RawMembers(Vec::new()))
    }
}

impl<'de> Visitor<'de> for RawMembers<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(json: &str, pointer: &str) -> Result<Option<String>, Refusal> {
        LosslessJson::parse(json.as_bytes())?.scalar_at(&pointer.parse().unwrap())
    }

    #[test]
    fn digits_and_order_survive_a_round_trip() {
        let text = r#"{"z":12.50,"a":[123456789012345678901234567890,null,true,"é\n"],"m":{}}"#;
        assert_eq!(
            LosslessJson::parse(text.as_bytes()).unwrap().to_string(),
            text
        );
        assert_eq!(read(text, "/z").unwrap().unwrap(), "12.50");
        assert_eq!(
            read(r#"{"a/b":[{"c":"x"}]}"#, "/a~1b/0/c")
                .unwrap()
                .unwrap(),
            "x"
        );
    }

    #[test]
    fn a_value_of_an_unexpected_type_is_refused_not_ignored() {
        for json in [r#"{"to":[{"name":"x"}]}"#, r#"{"to":"{\"name\":\"x\"}"}"#] {
            assert!(read(json, "/to/name").is_err(), "{json}");
        }
        assert!(read(r#"{"to":{"name":"x"}}"#, "/to/0/name").is_err());
        assert_eq!(read(r#"{"to":null}"#, "/to/name").unwrap(), None);
    }

    #[test]
    fn a_look_alike_member_name_is_refused() {
        for twin in [
            "SUM_CENTS",
            "sumCents",
            "\u{17f}um_cents",
            "ｓum_cents",
            r"sum_cents\u0000x",
            " sum_cents",
            "sum-cents",
        ] {
            let error =
                read(&format!(r#"{{"sum_cents":1,"{twin}":9}}"#), "/sum_cents").unwrap_err();
            assert!(
                error.reason().contains("could be taken for"),
                "{twin}: {error}"
            );
        }
        assert!(read(r#"{"Order":{"sum":9},"order":{"sum":1}}"#, "/order/sum").is_err());
        assert!(read(r#"{"items":[{"sum":1},{"sum":9}]}"#, "/items/0/sum").is_err());
        // serde_json's own `Value` would read this object as the number 1.
        assert!(read(r#"{"sum":{"$serde_json::private::RawValue":"1"}}"#, "/sum").is_err());
    }
}
