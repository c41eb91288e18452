//! What a rule matches.

use unicode_normalization::UnicodeNormalization;

use super::json::folded;
use super::path::Path;

#[derive(Debug)]
pub enum Pattern {
    /// A tool, method or field. A `*` at the end matches any ending.
    Name(String),
    /// `*` or `{name}` is any one segment, and a last `*` or `**` any further ones.
    Route {
        method: String,
        segments: Vec<String>,
    },
}

/// How well a call fits a pattern.
#[derive(Clone, Copy, PartialEq)]
pub enum Fit {
    Exactly,
    /// Only to an upstream that is lax about spelling.
    Loosely,
    Not,
}

impl Pattern {
    pub fn route(text: &str) -> Result<Self, String> {
        let (method, path) =
            match text.split_whitespace().collect::<Vec<_>>().as_slice() {
                ["*"] => ("*", "/**"),
                [method, path]
                    if *method == "*" || method.bytes().all(|byte| byte.is_ascii_alphabetic()) =>
                {
                    (*method, *path)
                }
                _ => return Err(
                    "must be a method and a path, such as \"POST /payments\" or \"* /reports/**\""
                        .into(),
                ),
            };
        if path.contains('?') {
            return Err("may have no query: rules match on the method and the path".into());
        }
        let segments = Path::normalise(path)
            .map_err(|fault| format!("has a path that {fault}"))?
            .segments;
        let last = segments.len().saturating_sub(1);
        for (at, segment) in segments.iter().enumerate() {
            if (segment == "**" && at != last)
                || (segment.contains(['*', '{', '}']) && !is_wildcard(segment))
            {
                return Err(
                    "may have * and {name} only as whole segments, and ** only as the last".into(),
                );
            }
        }
        Ok(Self::Route {
            method: method.to_ascii_uppercase(),
            segments,
        })
    }

    pub fn name(text: &str) -> Result<Self, String> {
        if text.is_empty()
            || text.contains(char::is_whitespace)
            || text.strip_suffix('*').unwrap_or(text).contains('*')
        {
            return Err("must be one name, with no space and a * only at its end".into());
        }
        Ok(Self::Name(text.to_owned()))
    }

    pub fn has_wildcard(&self) -> bool {
        match self {
            Self::Name(name) => name.ends_with('*'),
            Self::Route { method, segments } => {
                method == "*" || segments.iter().any(|segment| is_wildcard(segment))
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
            ) => {
                let is_open =
                    |segments: &[String]| segments.last().is_some_and(|last| last.starts_with('*'));
                let wider = is_open(path)
                    && (!is_open(segments)
                        || (path.len(), segments.last()) < (segments.len(), path.last()));
                (method == "*" || method == asked)
                    && !wider
                    && route_fits(segments, path, str::to_owned)
            }
            _ => false,
        }
    }

    pub(super) fn fit_of_names(&self, names: &[&str]) -> Fit {
        let Self::Name(pattern) = self else {
            return Fit::Not;
        };
        let fits = |spell| names.iter().any(|name| name_fits(pattern, name, spell));
        Fit::of(fits(str::to_owned), || fits(folded))
    }

    pub(super) fn fit_of_route(&self, asked: &str, path: &Path) -> Fit {
        let Self::Route { method, segments } = self else {
            return Fit::Not;
        };
        let same_method = method == "*" || method == asked;
        Fit::of(
            same_method && route_fits(segments, &path.segments, str::to_owned),
            || {
                let segments = segments.strip_suffix(&[String::new()]).unwrap_or(segments);
                (same_method || (method == "GET" && asked == "HEAD"))
                    && route_fits(segments, path.trimmed(), lax_segment)
            },
        )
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

impl Fit {
    fn of(exactly: bool, loosely: impl FnOnce() -> bool) -> Self {
        if exactly {
            Self::Exactly
        } else if loosely() {
            Self::Loosely
        } else {
            Self::Not
        }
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

fn route_fits(pattern: &[String], path: &[String], spell: fn(&str) -> String) -> bool {
    match (pattern, path) {
        ([last], _) if last == "**" => true,
        ([last], [_, ..]) if last == "*" => true,
        ([wanted, pattern @ ..], [segment, path @ ..]) => {
            let fits = if is_wildcard(wanted) {
                !segment.is_empty()
            } else {
                spell(wanted) == spell(segment)
            };
            fits && route_fits(pattern, path, spell)
        }
        _ => pattern.is_empty() && path.is_empty(),
    }
}

fn is_wildcard(segment: &str) -> bool {
    matches!(segment, "*" | "**") || (segment.starts_with('{') && segment.ends_with('}'))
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
