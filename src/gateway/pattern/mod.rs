//! What a rule matches, and what a lax server would take for the same.

mod syntax;

use unicode_normalization::UnicodeNormalization;

use super::json::folded;
use super::path::Path;

#[derive(Clone, Debug)]
pub enum Pattern {
    /// A tool, method or field. A `*` at the end matches any ending.
    Name(String),
    Route {
        method: String,
        segments: Vec<Segment>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    Text(String),
    /// `{name}`, `:name`, or a `*` that is not the last.
    One,
    /// A last `*`.
    OneOrMore,
    /// `**`.
    Any,
}

/// How well a call fits a pattern, from the worst to the best.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Fit {
    Not,
    /// As `/payments` fits `/payments/*`, where a router makes the last part optional.
    AsParent,
    /// Only to a server that is lax about spelling.
    Loosely,
    /// But for case, a last slash or a format, which Express and Rails ignore by default.
    AsAlias,
    Exactly,
}

impl Pattern {
    pub fn has_wildcard(&self) -> bool {
        match self {
            Self::Name(name) => name.ends_with('*'),
            Self::Route { method, segments } => {
                method == "*" || segments.iter().any(|it| !matches!(it, Segment::Text(_)))
            }
        }
    }

    /// Whether it matches all that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Name(own), Self::Name(other)) => {
                crate::scope::covers(std::slice::from_ref(own), other)
            }
            (
                Self::Route { method, segments },
                Self::Route {
                    method: asked,
                    segments: path,
                },
            ) => (method == "*" || method == asked) && route_covers(segments, path),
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

    /// The same route without `prefix`. `None` if it does not begin with that.
    pub fn below(&self, prefix: &[String]) -> Option<Self> {
        let Self::Route { method, segments } = self else {
            return None;
        };
        let prefix: Vec<_> = prefix.iter().cloned().map(Segment::Text).collect();
        let rest = segments.strip_prefix(prefix.as_slice())?;
        (!prefix.is_empty() && !rest.is_empty()).then(|| Self::Route {
            method: method.clone(),
            segments: rest.to_vec(),
        })
    }

    pub fn fit_of_names(&self, names: &[&str]) -> Fit {
        let Self::Name(pattern) = self else {
            return Fit::Not;
        };
        let fits = |spell| names.iter().any(|name| name_fits(pattern, name, spell));
        if fits(str::to_owned) {
            Fit::Exactly
        } else if fits(folded) {
            Fit::Loosely
        } else {
            Fit::Not
        }
    }

    pub(super) fn fit_of_route(&self, asked: &str, path: &Path) -> Fit {
        let Self::Route { method, segments } = self else {
            return Fit::Not;
        };
        let same_method = method == "*" || method == asked;
        if same_method && route_fits(segments, &path.segments, |a, b| a == b) {
            return Fit::Exactly;
        }
        if !(same_method || (method == "GET" && asked == "HEAD")) {
            return Fit::Not;
        }
        let trimmed = segments
            .strip_suffix(&[Segment::Text(String::new())])
            .unwrap_or(segments);
        let is_lax_twin = |wanted: &str, given: &str| lax_segment(wanted) == lax_segment(given);
        let bare = without_decoration(path.trimmed());
        if same_method && route_fits(trimmed, path.trimmed(), is_alias) {
            Fit::AsAlias
        } else if [path.trimmed(), bare]
            .iter()
            .any(|it| route_fits(trimmed, it, is_lax_twin))
        {
            Fit::Loosely
        } else if let Some((Segment::OneOrMore, parent)) = trimmed.split_last()
            && route_fits(parent, bare, is_lax_twin)
        {
            Fit::AsParent
        } else {
            Fit::Not
        }
    }

    pub fn fits_name(&self, name: &str) -> bool {
        matches!(self, Self::Name(pattern) if name_fits(pattern, name, str::to_owned))
    }
}

impl Default for Pattern {
    fn default() -> Self {
        Self::Name(String::new())
    }
}

fn name_fits(pattern: &str, name: &str, spell: fn(&str) -> String) -> bool {
    match pattern.strip_suffix('*') {
        // With its last separator folded away, `get_*` would come near `getaway`.
        Some(stem) => {
            spell(name).starts_with(&spell(stem))
                && name.to_lowercase().trim().starts_with(&stem.to_lowercase())
        }
        None => spell(name) == spell(pattern),
    }
}

fn route_fits(pattern: &[Segment], path: &[String], is_same: fn(&str, &str) -> bool) -> bool {
    match (pattern, path) {
        ([Segment::Any], _) | ([Segment::OneOrMore], [_, ..]) => true,
        ([wanted, pattern @ ..], [segment, path @ ..]) => {
            let fits = match wanted {
                Segment::Text(text) => is_same(text, segment),
                _ => !segment.is_empty(),
            };
            fits && route_fits(pattern, path, is_same)
        }
        _ => pattern.is_empty() && path.is_empty(),
    }
}

fn route_covers(wide: &[Segment], narrow: &[Segment]) -> bool {
    match (wide, narrow) {
        ([Segment::Any], _) | ([], []) => true,
        // No path is without a segment, but the rest of one may be.
        (_, [Segment::Any]) => false,
        ([Segment::OneOrMore], [_, ..]) => true,
        ([wanted, wide @ ..], [segment, narrow @ ..]) => {
            let covers = match (wanted, segment) {
                (Segment::One, Segment::Text(text)) => !text.is_empty(),
                _ => wanted == segment,
            };
            covers && route_covers(wide, narrow)
        }
        _ => false,
    }
}

fn is_alias(wanted: &str, given: &str) -> bool {
    let (wanted, given) = (wanted.to_lowercase(), given.to_lowercase());
    given
        .strip_prefix(&wanted)
        .is_some_and(|format| matches!(format, "" | ".json" | ".xml"))
}

/// Without what routers pass over at either end: PHP's `/index.php`, and a last segment that is
/// blank or, as in Rails, only a format.
fn without_decoration(mut path: &[String]) -> &[String] {
    if let [script, rest @ ..] = path
        && script.to_lowercase().ends_with(".php")
    {
        path = rest;
    }
    while let [rest @ .., last] = path
        && (last.starts_with('.') || lax_segment(last).is_empty())
    {
        path = rest;
    }
    path
}

fn lax_segment(segment: &str) -> String {
    let segment: String = segment.nfkc().collect();
    folded(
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
        let path = Path::normalise("/users/7/pay").unwrap();
        for id in [":id", "{id}", "{user-id}", "{id:int}", "{id:[0-9]+}", "*"] {
            let pattern = Pattern::route(&format!("POST /users/{id}/pay")).unwrap();
            assert_eq!(pattern.fit_of_route("POST", &path), Fit::Exactly, "{id}");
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
                Pattern::route(&format!("POST /users/{id}")).is_err(),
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
            let pattern = Pattern::route(&format!("POST {text}")).unwrap();
            assert!(!pattern.has_wildcard(), "{text}");
            let fit = pattern.fit_of_route("POST", &Path::normalise(path).unwrap());
            assert_eq!(fit, Fit::Exactly, "{text}");
        }
        for name in [
            "pay|refund",
            "^pay",
            "pay$",
            "pay,refund",
            "{pay,refund}",
            "pay?",
        ] {
            assert!(Pattern::name(name).is_err(), "{name}");
        }
    }
}
