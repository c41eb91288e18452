//! Rule patterns: exact matching, and the near misses that a lenient server would treat as matches.

mod syntax;

use unicode_normalization::UnicodeNormalization;

use super::json::fold_name;
use super::path::UrlPath;

#[derive(Clone, Debug)]
pub enum RulePattern {
    /// The name of a tool, method or field. A trailing `*` matches any suffix.
    Name(String),
    Route {
        method: String,
        segments: Vec<PatternSegment>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum PatternSegment {
    Literal(String),
    /// `{name}`, `:name`, or a `*` that is not the last.
    One,
    /// A `*` as the last segment.
    OneOrMore,
    /// `**`.
    ZeroOrMore,
}

/// How closely a call matches a pattern, from worst to best.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum MatchQuality {
    NoMatch,
    /// Matches if the last wildcard is optional, as in routers where `/payments/*` serves
    /// `/payments`.
    Parent,
    /// Matches only on a server that is lenient about spelling.
    Loose,
    /// Matches except for case, a trailing slash or a format suffix such as `.json`, which Express
    /// and Rails ignore by default.
    Alias,
    Exact,
}

impl RulePattern {
    pub fn has_wildcard(&self) -> bool {
        match self {
            Self::Name(name) => name.ends_with('*'),
            Self::Route { method, segments } => {
                method == "*"
                    || segments
                        .iter()
                        .any(|it| !matches!(it, PatternSegment::Literal(_)))
            }
        }
    }

    /// Whether this pattern matches everything that `other` matches.
    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Name(own), Self::Name(other)) => {
                crate::scope::covers(std::slice::from_ref(own), other)
            }
            (
                Self::Route { method, segments },
                Self::Route {
                    method: other_method,
                    segments: path,
                },
            ) => (method == "*" || method == other_method) && route_covers(segments, path),
            _ => false,
        }
    }

    /// The same route with any method.
    pub fn with_any_method(&self) -> Self {
        match self.clone() {
            Self::Route { segments, .. } => Self::Route {
                method: "*".into(),
                segments,
            },
            name => name,
        }
    }

    /// The same route without `prefix`. `None` if the route does not start with `prefix`.
    pub fn strip_prefix(&self, prefix: &[String]) -> Option<Self> {
        let Self::Route { method, segments } = self else {
            return None;
        };
        let prefix: Vec<_> = prefix
            .iter()
            .cloned()
            .map(PatternSegment::Literal)
            .collect();
        let rest = segments.strip_prefix(prefix.as_slice())?;
        (!prefix.is_empty() && !rest.is_empty()).then(|| Self::Route {
            method: method.clone(),
            segments: rest.to_vec(),
        })
    }

    pub fn match_names(&self, names: &[&str]) -> MatchQuality {
        let Self::Name(pattern) = self else {
            return MatchQuality::NoMatch;
        };
        let is_match = |normalise| {
            names
                .iter()
                .any(|name| name_matches(pattern, name, normalise))
        };
        if is_match(str::to_owned) {
            MatchQuality::Exact
        } else if is_match(fold_name) {
            MatchQuality::Loose
        } else {
            MatchQuality::NoMatch
        }
    }

    pub(super) fn match_route(&self, other_method: &str, path: &UrlPath) -> MatchQuality {
        let Self::Route { method, segments } = self else {
            return MatchQuality::NoMatch;
        };
        let same_method = method == "*" || method == other_method;
        if same_method && route_matches(segments, &path.segments, |a, b| a == b) {
            return MatchQuality::Exact;
        }
        if !(same_method || (method == "GET" && other_method == "HEAD")) {
            return MatchQuality::NoMatch;
        }
        let trimmed = segments
            .strip_suffix(&[PatternSegment::Literal(String::new())])
            .unwrap_or(segments);
        let is_loose_match =
            |expected: &str, given: &str| fold_segment(expected) == fold_segment(given);
        let bare = strip_ignored_segments(path.trimmed());
        if same_method && route_matches(trimmed, path.trimmed(), is_alias) {
            MatchQuality::Alias
        } else if [path.trimmed(), bare]
            .iter()
            .any(|it| route_matches(trimmed, it, is_loose_match))
        {
            MatchQuality::Loose
        } else if let Some((PatternSegment::OneOrMore, parent)) = trimmed.split_last()
            && route_matches(parent, bare, is_loose_match)
        {
            MatchQuality::Parent
        } else {
            MatchQuality::NoMatch
        }
    }

    pub fn matches_name(&self, name: &str) -> bool {
        matches!(self, Self::Name(pattern) if name_matches(pattern, name, str::to_owned))
    }
}

impl Default for RulePattern {
    fn default() -> Self {
        Self::Name(String::new())
    }
}

fn name_matches(pattern: &str, name: &str, normalise: fn(&str) -> String) -> bool {
    match pattern.strip_suffix('*') {
        // Folding drops the trailing `_`, so `get_*` would loosely match `getaway` without the
        // second test.
        Some(stem) => {
            normalise(name).starts_with(&normalise(stem))
                && name.to_lowercase().trim().starts_with(&stem.to_lowercase())
        }
        None => normalise(name) == normalise(pattern),
    }
}

fn route_matches(
    pattern: &[PatternSegment],
    path: &[String],
    is_same: fn(&str, &str) -> bool,
) -> bool {
    match (pattern, path) {
        ([PatternSegment::ZeroOrMore], _) | ([PatternSegment::OneOrMore], [_, ..]) => true,
        ([expected, pattern @ ..], [segment, path @ ..]) => {
            let is_match = match expected {
                PatternSegment::Literal(text) => is_same(text, segment),
                _ => !segment.is_empty(),
            };
            is_match && route_matches(pattern, path, is_same)
        }
        _ => pattern.is_empty() && path.is_empty(),
    }
}

fn route_covers(wide: &[PatternSegment], narrow: &[PatternSegment]) -> bool {
    match (wide, narrow) {
        ([PatternSegment::ZeroOrMore], _) | ([], []) => true,
        // Every path has at least one segment, but the remainder of a path may have none.
        (_, [PatternSegment::ZeroOrMore]) => false,
        ([PatternSegment::OneOrMore], [_, ..]) => true,
        ([expected, wide @ ..], [segment, narrow @ ..]) => {
            let covers = match (expected, segment) {
                (PatternSegment::One, PatternSegment::Literal(text)) => !text.is_empty(),
                _ => expected == segment,
            };
            covers && route_covers(wide, narrow)
        }
        _ => false,
    }
}

fn is_alias(expected: &str, given: &str) -> bool {
    let (expected, given) = (expected.to_lowercase(), given.to_lowercase());
    given
        .strip_prefix(&expected)
        .is_some_and(|format| matches!(format, "" | ".json" | ".xml"))
}

/// Strips segments that routers ignore: a leading PHP script such as `/index.php`, and trailing
/// segments that are blank or, as in Rails, only a format suffix.
fn strip_ignored_segments(mut path: &[String]) -> &[String] {
    if let [script, rest @ ..] = path
        && script.to_lowercase().ends_with(".php")
    {
        path = rest;
    }
    while let [rest @ .., last] = path
        && (last.starts_with('.') || fold_segment(last).is_empty())
    {
        path = rest;
    }
    path
}

fn fold_segment(segment: &str) -> String {
    let segment: String = segment.nfkc().collect();
    fold_name(
        segment
            .trim_start_matches('.')
            .split(['.', ';', '?', '#'])
            .next()
            .unwrap_or_default(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_placeholder_is_understood_or_refused() {
        let path = UrlPath::normalise("/users/7/pay").unwrap();
        for id in [":id", "{id}", "{user-id}", "{id:int}", "{id:[0-9]+}", "*"] {
            let pattern = RulePattern::parse_route(&format!("POST /users/{id}/pay")).unwrap();
            assert_eq!(
                pattern.match_route("POST", &path),
                MatchQuality::Exact,
                "{id}"
            );
        }
        for id in [
            "<id>",
            "<int:id>",
            "[id]",
            "[...slug]",
            "$id",
            "${id}",
            ":id?",
            ":id(\\d+)",
            ":id.json",
            ":a-:b",
            "u-:id",
            "(\\d+)",
            "(a|b)",
            ".*",
            ".+",
            "%s",
            "{*rest}",
            "{rest:path}",
            "{rest...}",
            "{rest:.*}",
            "{a}{b}",
            "{id}.json",
            "*rest",
            "pay$",
        ] {
            assert!(
                RulePattern::parse_route(&format!("POST /users/{id}")).is_err(),
                "{id}"
            );
        }
        for (text, path) in [
            ("/v1/x:cancel", "/v1/x:cancel"),
            ("/%3Aid", "/:id"),
            ("/odata/$batch", "/odata/$batch"),
            ("/Orders(1)", "/Orders(1)"),
            ("/@me", "/@me"),
        ] {
            let pattern = RulePattern::parse_route(&format!("POST {text}")).unwrap();
            assert!(!pattern.has_wildcard(), "{text}");
            let fit = pattern.match_route("POST", &UrlPath::normalise(path).unwrap());
            assert_eq!(fit, MatchQuality::Exact, "{text}");
        }
        for name in [
            "pay|refund",
            "^pay",
            "pay$",
            "pay,refund",
            "{pay,refund}",
            "pay?",
        ] {
            assert!(RulePattern::parse_name(name).is_err(), "{name}");
        }
    }
}
