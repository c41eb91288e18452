//! Parses a rule's `match` value.
//!
//! People write routes in their framework's syntax. A placeholder that was read as literal text
//! would never match, and its calls would fall through to a looser rule. So every placeholder
//! syntax is either supported or refused.

use super::{PatternSegment, RulePattern};
use crate::gateway::path::UrlPath;

/// The methods in the IANA registry, except those that the gateway never forwards, plus `PURGE` and
/// `BAN`, which caches use.
const KNOWN_METHODS: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS QUERY ACL BASELINE-CONTROL BIND CHECKIN \
    CHECKOUT COPY LABEL LINK LOCK MERGE MKACTIVITY MKCALENDAR MKCOL MKREDIRECTREF MKWORKSPACE MOVE \
    ORDERPATCH PROPFIND PROPPATCH REBIND REPORT SEARCH UNBIND UNCHECKOUT UNLINK UNLOCK UPDATE \
    UPDATEREDIRECTREF VERSION-CONTROL PURGE BAN";
/// OData's reserved segments. Any other segment that starts with `$` is a placeholder, as in Remix.
const ODATA_SEGMENTS: &str =
    "$all $batch $count $crossjoin $each $entity $filter $links $metadata $query $ref $value";

impl RulePattern {
    pub fn parse_route(text: &str) -> Result<Self, String> {
        let (method, path) = match text.split_whitespace().collect::<Vec<_>>().as_slice() {
            ["*"] => ("*".to_owned(), "/**"),
            [method, path]
                if *method == "*" || method.bytes().all(|it| it.is_ascii_alphabetic()) =>
            {
                (method.to_ascii_uppercase(), *path)
            }
            _ => {
                return Err(
                    "must be a method and a path, such as \"POST /payments\" or \"* /reports/**\""
                        .into(),
                );
            }
        };
        if path.contains(['?', '#']) {
            return Err("may have no ? or #: rules match on the method and the path, and have no optional parts".into());
        }
        // A percent-encoded `:` or `$` is literal, so look for placeholders before decoding.
        for written in path.split('/') {
            check_placeholder(written)?;
        }
        let braced = path
            .split('/')
            .map(|written| match colon_parameter(written) {
                Some(_) => "{}",
                None => written,
            });
        let decoded = UrlPath::normalise(&braced.collect::<Vec<_>>().join("/"));
        let decoded = decoded
            .map_err(|fault| format!("has a path that {fault}"))?
            .segments;
        let last = decoded.len().saturating_sub(1);
        let segments = decoded.into_iter().enumerate().map(|(at, text)| match text.as_str() {
            "**" if at == last => Ok(PatternSegment::ZeroOrMore),
            "*" if at == last => Ok(PatternSegment::OneOrMore),
            "*" => Ok(PatternSegment::One),
            _ if is_parameter(&text) => Ok(PatternSegment::One),
            _ if text.contains(['*', '{', '}']) => Err(
                "may have * and {name} only as whole segments, and ** only as the last; for the rest of a path, write * or **",
            ),
            _ => Ok(PatternSegment::Literal(text)),
        });
        let segments = segments.collect::<Result<_, _>>()?;
        Ok(Self::Route { method, segments })
    }

    pub fn parse_name(text: &str) -> Result<Self, String> {
        if text.is_empty()
            || text.contains(|c: char| c.is_whitespace() || "|,^?+\\()[]{}<>".contains(c))
            || text.ends_with('$')
            || text.strip_suffix('*').unwrap_or(text).contains('*')
        {
            return Err("must be one name, with no space and a * only at its end; it is no list and no regular expression".into());
        }
        Ok(Self::Name(text.to_owned()))
    }

    /// The route's method, if it is not a known HTTP method, such as `ANY` or `PSOT`.
    pub fn unknown_method(&self) -> Option<&str> {
        match self {
            Self::Route { method, .. }
                if method != "*" && !KNOWN_METHODS.split(' ').any(|it| it == method) =>
            {
                Some(method)
            }
            _ => None,
        }
    }
}

/// The name in `:name`, as Express and Rails write a parameter.
fn colon_parameter(written: &str) -> Option<&str> {
    written.strip_prefix(':').filter(|name| is_name(name))
}

/// `{name}`, or `{name:type}` with a type that cannot span several segments.
fn is_parameter(text: &str) -> bool {
    let Some(inner) = text.strip_prefix('{').and_then(|it| it.strip_suffix('}')) else {
        return false;
    };
    let (name, kind) = inner.split_once(':').unwrap_or((inner, ""));
    let name = name.replace(['-', '.'], "_");
    (name.is_empty() || (is_name(&name) && !inner.ends_with("..")))
        && kind != "path"
        && !kind.contains(['.', '^'])
        && kind.matches('{').count() == kind.matches('}').count()
        && !kind.contains("}{")
}

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || c == '_')
}

fn check_placeholder(written: &str) -> Result<(), String> {
    if colon_parameter(written).is_some()
        || written.contains(['{', '}']) && !written.starts_with('$')
    {
        return Ok(());
    }
    let is_odata = ODATA_SEGMENTS
        .split(' ')
        .any(|it| written.split('(').next() == Some(it));
    let is_placeholder = written.contains(['<', '>', '[', ']', '^', '|'])
        || (written.contains('$') && !is_odata)
        || written.starts_with([':', '('])
        || ["-:", ".:", "_:", "(:", "@:", ".+", "%s", "%v"]
            .iter()
            .any(|mark| written.contains(mark));
    match is_placeholder {
        true => Err(format!(
            "has `{written}`, which looks like a placeholder but would match only that very text; write {{name}} for one segment, or percent-encode it if it is meant as text"
        )),
        false => Ok(()),
    }
}
