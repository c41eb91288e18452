//! Builds an action's `details`, which tie an approval to one exact call.
//!
//! The details are a preview for the approver and a hash of the whole call. The hash ignores what
//! may change when a client resends the same call: whitespace, member order and the multipart
//! boundary.

use serde_json::{Map, Value};

use super::json::{JsonPointer, LosslessJson, fold_name};
use super::rules::{GatewayRule, ValueSource};
use crate::crypto::{sha256, sha256_of_parts};
use crate::guard::Action;
use crate::limits::MAX_DETAILS_BYTES;

/// Limits on a preview's (string characters, list items), tried in order until the preview fits.
const PREVIEW_LIMITS: [(usize, usize); 4] = [(4_000, 500), (400, 50), (100, 10), (40, 3)];
/// Leaves room for the hash.
const PREVIEW_BYTES: usize = MAX_DETAILS_BYTES - 200;
const MAX_DEPTH: usize = 16;
const CONTENT_PLACEHOLDER: &str = "(content, not shown)";

/// The parts of a call that are hashed, and shown to an approver.
#[derive(Clone, Default)]
pub struct CallDescription {
    shown: Vec<(String, LosslessJson)>,
    /// Included in the hash, but not in the preview.
    hidden: Vec<LosslessJson>,
    is_partial: bool,
}

impl CallDescription {
    pub fn with(mut self, name: &str, value: LosslessJson) -> Self {
        self.shown.push((name.to_owned(), value));
        self
    }

    pub fn with_text(self, name: &str, text: impl Into<String>) -> Self {
        self.with(name, LosslessJson::Text(text.into()))
    }

    /// Adds the fields that `rule` reads from. The `content` field is hashed, but never stored.
    pub fn with_fields(mut self, name: &str, mut fields: LosslessJson, rule: &GatewayRule) -> Self {
        self.hide_content(&mut fields, rule);
        self.with(name, fields)
    }

    /// Replaces the rule's `content` field with a placeholder, and adds the content to the hash.
    pub fn hide_content(&mut self, fields: &mut LosslessJson, rule: &GatewayRule) {
        if let Some(ValueSource::Pointer(pointer)) = &rule.content
            && let Some(content) = value_at_mut(fields, pointer)
        {
            self.hidden.push(std::mem::replace(
                content,
                LosslessJson::Text(CONTENT_PLACEHOLDER.into()),
            ));
        }
    }

    pub fn with_hidden(mut self, name: &str, content: LosslessJson) -> Self {
        self.hidden.push(content);
        self.with_text(name, CONTENT_PLACEHOLDER)
    }

    /// Adds bytes of unknown format. They are shown if they are UTF-8, and otherwise only hashed.
    pub fn with_bytes(mut self, name: &str, bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok(text) => self.with_text(name, text),
            Err(_) => {
                self.hidden
                    .push(LosslessJson::Text(hex::encode(sha256(bytes))));
                self.with_text(name, format!("({} bytes that are not text)", bytes.len()))
            }
        }
    }

    /// Adds bytes to the hash only, for data that the preview shows in another form.
    pub fn with_hash_of(mut self, bytes: &[u8]) -> Self {
        self.hidden
            .push(LosslessJson::Text(hex::encode(sha256(bytes))));
        self
    }

    /// Notes a body that is streamed unread. Such a call can be allowed, but not approved.
    pub fn with_unread(mut self, name: &str) -> Self {
        self.is_partial = true;
        self.with_text(name, "(too large or too slow to be read)")
    }

    /// Combines descriptions, for one action that covers several parts of a request.
    pub fn combine(name: &str, parts: Vec<Self>) -> Self {
        let mut all = Self::default();
        let shown = parts.into_iter().map(|part| {
            all.hidden.extend(part.hidden);
            LosslessJson::Object(part.shown)
        });
        let shown = LosslessJson::List(shown.collect());
        all.with(name, shown)
    }

    pub fn attach_to(self, action: &mut Action) {
        let mut shown = LosslessJson::Object(self.shown);
        shown.sort_members();
        let mut details = build_preview(&shown);
        let mut parts = self.hidden;
        parts.iter_mut().for_each(LosslessJson::sort_members);
        parts.insert(0, shown);
        let whole = LosslessJson::List(parts).to_string();
        let hash = sha256_of_parts(&[b"attp call\n", whole.as_bytes()]);
        details.insert("sha256".into(), hex::encode(hash).into());
        (action.details, action.partial_details) = (Some(details.into()), self.is_partial);
    }
}

fn value_at_mut<'a>(
    fields: &'a mut LosslessJson,
    pointer: &JsonPointer,
) -> Option<&'a mut LosslessJson> {
    pointer.steps.iter().try_fold(fields, |at, step| match at {
        LosslessJson::List(items) => items.first_mut(),
        // Compare folded names: a protobuf field has both a proto name and a JSON name.
        LosslessJson::Object(members) => {
            let wanted = fold_name(step);
            let found = members
                .iter_mut()
                .find(|(name, _)| fold_name(name) == wanted);
            found.map(|(_, value)| value)
        }
        _ => None,
    })
}

/// Shortens long strings and lists first, so that a caller cannot use padding to push a short
/// field, such as an account number, out of the preview.
fn build_preview(call: &LosslessJson) -> Map<String, Value> {
    let LosslessJson::Object(members) = call else {
        return Map::new();
    };
    let whole = PreviewBuilder {
        max_chars: usize::MAX,
        max_items: usize::MAX,
        is_shortened: false,
    };
    let limited = PREVIEW_LIMITS.map(|(max_chars, max_items)| PreviewBuilder {
        max_chars,
        max_items,
        is_shortened: false,
    });
    for mut builder in [whole].into_iter().chain(limited) {
        let mut shown = builder.object(members, 0);
        if builder.is_shortened {
            shown.insert("shortened".into(), true.into());
        }
        if serde_json::to_vec(&shown).is_ok_and(|json| json.len() <= PREVIEW_BYTES) {
            return shown;
        }
    }
    // There are too many members to fit, so cut each top-level value to an equal share. An escaped
    // JSON character takes at most six bytes.
    let chars_per_member = (PREVIEW_BYTES / 6 / members.len().max(1)).saturating_sub(20);
    let truncate = |(name, value): &(String, LosslessJson)| {
        let text = value
            .as_text()
            .map_or_else(|| value.to_string(), str::to_owned);
        (
            name.clone(),
            text.chars()
                .take(chars_per_member)
                .collect::<String>()
                .into(),
        )
    };
    let shown = members.iter().map(truncate);
    shown.chain([("shortened".into(), true.into())]).collect()
}

struct PreviewBuilder {
    max_chars: usize,
    max_items: usize,
    is_shortened: bool,
}

impl PreviewBuilder {
    fn value(&mut self, json: &LosslessJson, depth: usize) -> Value {
        match json {
            LosslessJson::Text(text) => self.text(text).into(),
            LosslessJson::Number(digits) => self.number(digits),
            LosslessJson::List(_) | LosslessJson::Object(_) if depth >= MAX_DEPTH => {
                self.text(&json.to_string()).into()
            }
            LosslessJson::List(items) => {
                let first = items.iter().take(self.max_items);
                let mut shown: Vec<_> = first.map(|item| self.value(item, depth + 1)).collect();
                if items.len() > self.max_items {
                    self.is_shortened = true;
                    shown.push(format!("({} more)", items.len() - self.max_items).into());
                }
                shown.into()
            }
            LosslessJson::Object(members) => self.object(members, depth + 1).into(),
            LosslessJson::Null | LosslessJson::Bool(_) => json.to_value(),
        }
    }

    fn object(&mut self, members: &[(String, LosslessJson)], depth: usize) -> Map<String, Value> {
        let mut shown = Map::new();
        for (index, (name, value)) in members.iter().enumerate() {
            let mut name = self.text(name);
            // A GraphQL argument name can repeat, and serde_json treats `$serde_json::` keys
            // specially.
            if shown.contains_key(&name) || name.starts_with("$serde_json::") {
                name = format!("({index}) {name}");
            }
            shown.insert(name, self.value(value, depth));
        }
        shown
    }

    /// A number that a JSON parser might round is shown as a string.
    fn number(&mut self, digits: &str) -> Value {
        let is_exact = digits.len() <= 15 && !digits.contains(['e', 'E']);
        let number = digits.parse().ok().filter(|_| is_exact);
        number.map_or_else(|| self.text(digits).into(), Value::Number)
    }

    fn text(&mut self, text: &str) -> String {
        let mut characters = text.chars();
        let shown: String = characters.by_ref().take(self.max_chars).collect();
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

    fn details(body: &str, rule: &GatewayRule) -> Value {
        let (mut action, body) = (
            Action::new("pay"),
            LosslessJson::parse(body.as_bytes()).unwrap(),
        );
        let call = CallDescription::default().with_text("path", "/pay");
        call.with_fields("body", body, rule).attach_to(&mut action);
        let details = action.details.unwrap();
        assert!(details.to_string().len() <= MAX_DETAILS_BYTES);
        details
    }

    #[test]
    fn the_hash_ignores_spacing_and_order_and_nothing_else() {
        let hash = |body| details(body, &GatewayRule::default())["sha256"].take();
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
    fn content_is_hashed_but_not_shown() {
        let rule = GatewayRule {
            content: Some(ValueSource::Pointer("/mail/text".parse().unwrap())),
            ..GatewayRule::default()
        };
        let shown = details(r#"{"mail":{"to":"b","text":"secret"}}"#, &rule);
        assert_eq!(
            shown["body"],
            json!({"mail": {"to": "b", "text": CONTENT_PLACEHOLDER}})
        );
        let other = details(r#"{"mail":{"to":"b","text":"other"}}"#, &rule);
        assert_ne!(shown["sha256"], other["sha256"]);
    }

    #[test]
    fn padding_is_shortened_first_and_the_preview_says_so() {
        let padded = json!({"a": "\u{1}".repeat(90_000), "b": vec![7; 9_000], "iban": "DE89"});
        let shown = details(&padded.to_string(), &GatewayRule::default());
        assert_eq!(
            (&shown["body"]["iban"], &shown["shortened"]),
            (&json!("DE89"), &json!(true))
        );

        let many: Map<_, _> = (0..5_000)
            .map(|n| (format!("\u{1}{n}"), json!(n)))
            .collect();
        let shown = details(&json!(many).to_string(), &GatewayRule::default());
        assert_eq!(
            (&shown["path"], &shown["shortened"]),
            (&json!("/pay"), &json!(true))
        );
        assert!(
            details("[1]", &GatewayRule::default())
                .get("shortened")
                .is_none()
        );
    }
}
