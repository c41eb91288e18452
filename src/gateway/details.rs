//! Binds the exact call into its action, so that an approval fits no other.
//!
//! The details are a preview for the approver, and a hash of the whole call. The hash ignores what
//! changes when a client sends the same call again: spacing, the order of members, and a multipart
//! boundary.

use serde_json::{Map, Value};

use super::json::{Json, Pointer};
use super::rules::{Rule, Text};
use crate::crypto::{sha256, sha256_of_parts};
use crate::guard::Action;
use crate::limits::MAX_DETAILS_BYTES;

/// The longest text and list of a preview, from the most generous down.
const SIZES: [(usize, usize); 4] = [(4_000, 500), (400, 50), (100, 10), (40, 3)];
/// Leaves room for the hash.
const PREVIEW_BYTES: usize = MAX_DETAILS_BYTES - 200;
const MAX_DEPTH: usize = 16;
const LEFT_OUT: &str = "(content, not shown)";

/// A call as its approver is to see it.
#[derive(Clone, Default)]
pub struct Description {
    shown: Vec<(String, Json)>,
    /// Bound, though not shown.
    hidden: Vec<Json>,
    is_partial: bool,
}

impl Description {
    pub fn with(mut self, name: &str, value: Json) -> Self {
        self.shown.push((name.to_owned(), value));
        self
    }

    pub fn with_text(self, name: &str, text: impl Into<String>) -> Self {
        self.with(name, Json::Text(text.into()))
    }

    /// The fields that `rule` reads from. What it reads as `content` is bound, but never stored.
    pub fn with_fields(mut self, name: &str, mut fields: Json, rule: &Rule) -> Self {
        self.hide_content(&mut fields, rule);
        self.with(name, fields)
    }

    /// Takes out of `fields` what `rule` reads as `content`, and binds it.
    pub fn hide_content(&mut self, fields: &mut Json, rule: &Rule) {
        if let Some(Text::At(pointer)) = &rule.content
            && let Some(content) = at(fields, pointer)
        {
            self.hidden
                .push(std::mem::replace(content, Json::Text(LEFT_OUT.into())));
        }
    }

    pub fn with_hidden(mut self, name: &str, content: Json) -> Self {
        self.hidden.push(content);
        self.with_text(name, LEFT_OUT)
    }

    /// For bytes whose structure we do not know.
    pub fn with_bytes(mut self, name: &str, bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok(text) => self.with_text(name, text),
            Err(_) => {
                self.hidden.push(Json::Text(hex::encode(sha256(bytes))));
                self.with_text(name, format!("({} bytes that are not text)", bytes.len()))
            }
        }
    }

    /// Also binds bytes that are shown in another form.
    pub fn binding(mut self, bytes: &[u8]) -> Self {
        self.hidden.push(Json::Text(hex::encode(sha256(bytes))));
        self
    }

    /// For a body that streams. Such a call can be allowed, but not approved.
    pub fn with_unread(mut self, name: &str) -> Self {
        self.is_partial = true;
        self.with_text(name, "(too large or too slow to be read)")
    }

    /// For one action that stands for several parts of a request.
    pub fn of_all(name: &str, parts: Vec<Self>) -> Self {
        let mut all = Self::default();
        let shown = parts.into_iter().map(|part| {
            all.hidden.extend(part.hidden);
            Json::Object(part.shown)
        });
        let shown = Json::List(shown.collect());
        all.with(name, shown)
    }

    pub fn bind(self, action: &mut Action) {
        let mut shown = Json::Object(self.shown);
        shown.sort_members();
        let mut details = preview(&shown);
        let mut parts = self.hidden;
        parts.iter_mut().for_each(Json::sort_members);
        parts.insert(0, shown);
        let whole = Json::List(parts).to_string();
        let hash = sha256_of_parts(&[b"attp call\n", whole.as_bytes()]);
        details.insert("sha256".into(), hex::encode(hash).into());
        (action.details, action.partial_details) = (Some(details.into()), self.is_partial);
    }
}

fn at<'a>(fields: &'a mut Json, pointer: &Pointer) -> Option<&'a mut Json> {
    pointer.steps.iter().try_fold(fields, |at, step| match at {
        Json::List(items) => items.first_mut(),
        // A protobuf field has two spellings.
        Json::Object(members) => {
            let wanted = super::json::folded(step);
            let found = members
                .iter_mut()
                .find(|(name, _)| super::json::folded(name) == wanted);
            found.map(|(_, value)| value)
        }
        _ => None,
    })
}

/// Long texts and lists give way first, so that padding cannot push an account number out of sight.
fn preview(call: &Json) -> Map<String, Value> {
    let Json::Object(members) = call else {
        return Map::new();
    };
    let whole = Preview {
        text: usize::MAX,
        items: usize::MAX,
        is_shortened: false,
    };
    let sizes = SIZES.map(|(text, items)| Preview {
        text,
        items,
        is_shortened: false,
    });
    for mut size in [whole].into_iter().chain(sizes) {
        let mut shown = size.object(members, 0);
        if size.is_shortened {
            shown.insert("shortened".into(), true.into());
        }
        if serde_json::to_vec(&shown).is_ok_and(|json| json.len() <= PREVIEW_BYTES) {
            return shown;
        }
    }
    // It has too many members. JSON needs at most six bytes for a character.
    let each = PREVIEW_BYTES / 6 / members.len().max(1) - 20;
    let cut = |(name, value): &(String, Json)| {
        let text = value
            .text()
            .map_or_else(|| value.to_string(), str::to_owned);
        (
            name.clone(),
            text.chars().take(each).collect::<String>().into(),
        )
    };
    let shown = members.iter().map(cut);
    shown.chain([("shortened".into(), true.into())]).collect()
}

struct Preview {
    text: usize,
    items: usize,
    is_shortened: bool,
}

impl Preview {
    fn value(&mut self, json: &Json, depth: usize) -> Value {
        match json {
            Json::Text(text) => self.text(text).into(),
            Json::Number(digits) => self.number(digits),
            Json::List(_) | Json::Object(_) if depth >= MAX_DEPTH => {
                self.text(&json.to_string()).into()
            }
            Json::List(items) => {
                let first = items.iter().take(self.items);
                let mut shown: Vec<_> = first.map(|item| self.value(item, depth + 1)).collect();
                if items.len() > self.items {
                    self.is_shortened = true;
                    shown.push(format!("({} more)", items.len() - self.items).into());
                }
                shown.into()
            }
            Json::Object(members) => self.object(members, depth + 1).into(),
            Json::Null | Json::Bool(_) => json.to_value(),
        }
    }

    fn object(&mut self, members: &[(String, Json)], depth: usize) -> Map<String, Value> {
        let mut shown = Map::new();
        for (index, (name, value)) in members.iter().enumerate() {
            let mut name = self.text(name);
            // GraphQL lets a name come twice, and serde_json gives its private names a meaning.
            if shown.contains_key(&name) || name.starts_with("$serde_json::") {
                name = format!("({index}) {name}");
            }
            shown.insert(name, self.value(value, depth));
        }
        shown
    }

    /// One that a reader of JSON might round is shown as text.
    fn number(&mut self, digits: &str) -> Value {
        let is_exact = digits.len() <= 15 && !digits.contains(['e', 'E']);
        let number = digits.parse().ok().filter(|_| is_exact);
        number.map_or_else(|| self.text(digits).into(), Value::Number)
    }

    fn text(&mut self, text: &str) -> String {
        let mut characters = text.chars();
        let shown: String = characters.by_ref().take(self.text).collect();
        match characters.count() {
            0 => shown,
            more => {
                self.is_shortened = true;
                format!("{shown}... ({more} more)")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn details(body: &str, rule: &Rule) -> Value {
        let (mut action, body) = (Action::new("pay"), Json::parse(body.as_bytes()).unwrap());
        let call = Description::default().with_text("path", "/pay");
        call.with_fields("body", body, rule).bind(&mut action);
        let details = action.details.unwrap();
        assert!(details.to_string().len() <= MAX_DETAILS_BYTES);
        details
    }

    #[test]
    fn the_hash_ignores_spacing_and_order_and_nothing_else() {
        let hash = |body| details(body, &Rule::default())["sha256"].take();
        let first = hash(r#"{"a":[1,2],"iban":123456789012345678901234567890}"#);
        assert_eq!(
            first,
            hash(r#"{ "iban": 123456789012345678901234567890, "a": [1, 2] }"#)
        );
        assert_ne!(
            first,
            hash(r#"{"a":[2,1],"iban":123456789012345678901234567890}"#)
        );
        assert_ne!(
            first,
            hash(r#"{"a":[1,2],"iban":123456789012345678901234567891}"#)
        );
    }

    #[test]
    fn content_is_bound_but_not_shown() {
        let rule = Rule {
            content: Some(Text::At("/mail/text".parse().unwrap())),
            ..Rule::default()
        };
        let shown = details(r#"{"mail":{"to":"b","text":"secret"}}"#, &rule);
        assert_eq!(
            shown["body"],
            json!({"mail": {"to": "b", "text": LEFT_OUT}})
        );
        let other = details(r#"{"mail":{"to":"b","text":"other"}}"#, &rule);
        assert_ne!(shown["sha256"], other["sha256"]);
    }

    #[test]
    fn padding_gives_way_to_short_members_and_is_owned_up_to() {
        let padded = json!({"a": "\u{1}".repeat(90_000), "b": vec![7; 9_000], "iban": "DE89"});
        let shown = details(&padded.to_string(), &Rule::default());
        assert_eq!(
            (&shown["body"]["iban"], &shown["shortened"]),
            (&json!("DE89"), &json!(true))
        );

        let many: Map<_, _> = (0..5_000)
            .map(|n| (format!("\u{1}{n}"), json!(n)))
            .collect();
        let shown = details(&json!(many).to_string(), &Rule::default());
        assert_eq!(
            (&shown["path"], &shown["shortened"]),
            (&json!("/pay"), &json!(true))
        );
        assert!(details("[1]", &Rule::default()).get("shortened").is_none());
    }
}
