//! Decodes text files in common encodings, and escapes untrusted text for display.

use std::borrow::Cow;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use serde_json::Value;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Bytes that are not UTF-8 are
/// read as Windows-1252, which is what Excel and Notepad write in Western locales.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let encoding = encoding_of(bytes);
    if encoding == WINDOWS_1252 && is_mostly_utf8(bytes) {
        return Cow::Owned(decode_mixed(bytes));
    }
    encoding.decode_with_bom_removal(bytes).0
}

/// Whether [`decode`] has to fall back on Windows-1252.
pub fn is_encoding_guessed(bytes: &[u8]) -> bool {
    encoding_of(bytes) == WINDOWS_1252
}

fn encoding_of(bytes: &[u8]) -> &'static Encoding {
    match (Encoding::for_bom(bytes), bytes) {
        (Some((marked, _)), _) => marked,
        (None, [1..=255, 0, ..]) => UTF_16LE,
        (None, [0, 1..=255, ..]) => UTF_16BE,
        (None, _) if std::str::from_utf8(bytes).is_ok() => UTF_8,
        (None, _) => WINDOWS_1252,
    }
}

/// Reads a text file through [`decode`]. The error names the file.
pub fn read(path: &Path) -> Result<String, String> {
    std::fs::read(path)
        .map(|bytes| decode(&bytes).into_owned())
        .map_err(|error| format!("cannot read {}: {error}", path.display()))
}

/// Makes untrusted text safe for a message, a terminal or a log line: escapes control characters,
/// and truncates after `max_chars`.
pub fn printable(text: &str, max_chars: usize) -> String {
    let mut shown = String::new();
    for (count, c) in text.chars().enumerate() {
        if count == max_chars {
            shown.push_str("...");
            break;
        }
        if is_unprintable(c) {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

/// The value at a JSON Pointer as [`printable`] text; empty if there is none.
pub fn printable_at(value: &Value, pointer: &str) -> String {
    // Long enough that an id is never truncated, so that it can be copied.
    const MAX_CHARS: usize = 2048;
    match value.pointer(pointer) {
        None | Some(Value::Null) => String::new(),
        Some(Value::Bool(yes)) => if *yes { "yes" } else { "no" }.into(),
        Some(Value::String(text)) => printable(text, MAX_CHARS),
        Some(Value::Array(items)) => {
            let items: Vec<_> = items.iter().map(|item| printable_at(item, "")).collect();
            items.join(", ")
        }
        Some(other) => printable(&other.to_string(), MAX_CHARS),
    }
}

/// Escapes the unprintable characters in JSON text without changing its meaning. JSON itself
/// requires escapes only for the first 32 control characters.
pub fn printable_json(json: &str) -> String {
    let mut text = String::new();
    for c in json.chars() {
        if c > '~' && is_unprintable(c) {
            text.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            text.push(c);
        }
    }
    text
}

/// Whether `c` is a control character, a line or paragraph separator, or a bidirectional control.
pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Detects UTF-8 with a few stray bytes. Decoding all of it as Windows-1252 would garble every
/// valid non-ASCII character.
fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let (mut valid_chars, mut invalid_bytes) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        valid_chars += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        invalid_bytes += chunk.invalid().len();
    }
    valid_chars >= invalid_bytes
}

fn decode_mixed(bytes: &[u8]) -> String {
    let chunks = bytes.utf8_chunks().flat_map(|chunk| {
        let stray = WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0;
        [Cow::Borrowed(chunk.valid()), stray]
    });
    chunks.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_encoding_reads_the_same() {
        let text = "name = \"Zoë\"";
        let utf16 = |bom: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            format!("{bom}{text}")
                .encode_utf16()
                .flat_map(order)
                .collect()
        };
        for bytes in [
            text.as_bytes().to_vec(),
            format!("\u{feff}{text}").into_bytes(),
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
            utf16("", u16::to_be_bytes),
            b"name = \"Zo\xeb\"".to_vec(),
        ] {
            assert_eq!(decode(&bytes), text);
        }
    }

    #[test]
    fn a_stray_byte_does_not_garble_valid_utf8() {
        assert_eq!(decode(b"Zo\xc3\xab, Ren\xe9"), "Zoë, René");
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(printable("a\u{1b}[2J\nb", 80), "a\\u{1b}[2J\\nb");
        assert_eq!(printable("abcdef", 3), "abc...");
    }
}
