//! URL path normalisation. The same normalised path is matched against rules and forwarded.

use std::fmt;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use unicode_normalization::UnicodeNormalization;

/// The characters that RFC 3986 does not allow in a segment, plus `;`.
const ESCAPED: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b';')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'[')
    .add(b']')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

#[derive(Clone, Debug, Default, PartialEq)]
pub struct UrlPath {
    /// Percent-decoded. A trailing slash gives an empty last segment.
    pub segments: Vec<String>,
}

impl UrlPath {
    /// Resolves dot segments and doubled slashes, and refuses paths that servers disagree about.
    pub fn normalise(raw: &str) -> Result<Self, &'static str> {
        let rest = raw.strip_prefix('/').ok_or("does not begin with a slash")?;
        if rest.contains(';') {
            return Err("has a semicolon, at which some servers cut a segment");
        }
        let (mut segments, mut ends_with_slash) = (Vec::new(), true);
        for raw_segment in rest.split('/') {
            let segment = percent_decode_str(raw_segment)
                .decode_utf8()
                .map_err(|_| "is not UTF-8 once it is decoded")?;
            if segment.contains(|c: char| matches!(c, '/' | '\\') || c.is_control()) {
                return Err("has a backslash, an encoded slash or a control character");
            }
            if percent_decode_str(&segment).ne(segment.bytes()) || segment.contains("%u") {
                return Err("is percent-encoded twice");
            }
            ends_with_slash = matches!(&*segment, "" | "." | "..");
            if segment == ".." {
                segments.pop().ok_or("climbs above the root")?;
            } else if !ends_with_slash {
                let stem = segment.split([';', '?', '#']).next().unwrap_or_default();
                if stem.nfkc().all(|c| matches!(c, '.' | ' ')) {
                    return Err("has a segment that some servers read as a dot segment");
                }
                segments.push(segment.into_owned());
            }
        }
        if ends_with_slash {
            segments.push(String::new());
        }
        Ok(Self { segments })
    }

    /// The segments, without the empty one that a trailing slash adds.
    pub fn trimmed(&self) -> &[String] {
        self.segments
            .strip_suffix(&[String::new()])
            .unwrap_or(&self.segments)
    }
}

impl fmt::Display for UrlPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.segments
            .iter()
            .try_for_each(|segment| write!(f, "/{}", utf8_percent_encode(segment, ESCAPED)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_path_has_one_spelling_or_is_refused() {
        for (raw, normal) in [
            ("/", "/"),
            ("//a///b", "/a/b"),
            ("/a/./b/../c/", "/a/c/"),
            ("/a/%2e%2E/b", "/b"),
            ("/%70ay", "/pay"),
            ("/a/..", "/"),
            ("/a%3Ab/%c3%a9%20%3f", "/a:b/%C3%A9%20%3F"),
            ("/100%25", "/100%25"),
        ] {
            assert_eq!(UrlPath::normalise(raw).unwrap().to_string(), normal);
        }
        for raw in [
            "*",
            "/..",
            "/a/..;/b",
            "/a/..%3b/b",
            "/a;x",
            "/a%2Fb",
            "/a%5cb",
            "/a\\b",
            "/a%00",
            "/a%0a",
            "/%252e%252e/a",
            "/%u002e",
            "/%c0%ae",
            "/a/..%20/b",
            "/a/.../b",
            "/a/%EF%BC%8E%EF%BC%8E/b",
        ] {
            assert!(UrlPath::normalise(raw).is_err(), "{raw}");
        }
    }

    proptest! {
        #[test]
        fn what_is_forwarded_reads_as_what_was_matched(raw in "(/|\\.|a|%|2|e|5|f|%25|%2e|%3b|%20){0,12}") {
            if let Ok(path) = UrlPath::normalise(&format!("/{raw}")) {
                prop_assert_eq!(UrlPath::normalise(&path.to_string()), Ok(path));
            }
        }
    }
}
