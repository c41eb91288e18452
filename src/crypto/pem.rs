//! PEM blocks (RFC 7468).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::from_any_base64;

pub fn encode(label: &str, der: &[u8]) -> String {
    let mut text = format!("-----BEGIN {label}-----\n");
    for line in der.chunks(48) {
        STANDARD.encode_string(line, &mut text);
        text.push('\n');
    }
    text + &format!("-----END {label}-----\n")
}

/// Decodes the first block with this label. All white space is ignored, because keys get indented
/// in config files and lose their line breaks in environment variables.
pub fn decode(label: &str, text: &str) -> Option<Vec<u8>> {
    let (_, rest) = text.split_once(&format!("-----BEGIN {label}-----"))?;
    let (body, _) = rest.split_once(&format!("-----END {label}-----"))?;
    from_any_base64(&body.split_whitespace().collect::<String>())
}

/// The contents of every readable block with this label.
pub fn decode_all<'a>(label: &'a str, text: &'a str) -> impl Iterator<Item = Vec<u8>> + 'a {
    let starts = text
        .match_indices("-----BEGIN ")
        .filter_map(|(at, _)| text.get(at..));
    let begin = format!("-----BEGIN {label}-----");
    starts
        .filter(move |rest| rest.starts_with(&begin))
        .filter_map(move |rest| decode(label, rest))
}
