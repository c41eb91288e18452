//! The owner's rules: which one a call meets, and what action it makes of the call.

use std::sync::Arc;

use unicode_normalization::UnicodeNormalization;

use super::amount::{Unit, minor_units};
use super::json::{Fields, Pointer, folded};
use super::path::Path;
use crate::guard::{Action, Guard, Refusal};
use crate::text::printable;

pub struct Rules(pub Vec<Arc<Rule>>);

#[derive(Debug, Default)]
pub struct Rule {
    pub pattern: Pattern,
    /// For A2A: only for calls to this agent.
    pub receiver: Option<String>,
    /// Needs no credential.
    pub public: bool,
    /// With none, any running agent passes, and nothing is counted or audited.
    pub action: Option<String>,
    pub min_level: u8,
    pub magnitude: Option<Pointer>,
    pub unit: Unit,
    pub currency: Option<Text>,
    pub counterparty: Option<Text>,
    pub counterparty_country: Option<Text>,
    pub content: Option<Text>,
    /// The owner vouches that an error in a well-formed reply means that nothing was done.
    pub refund_on_error: bool,
}

#[derive(Debug)]
pub enum Text {
    At(Pointer),
    Fixed(String),
}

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
enum Fit {
    Exactly,
    /// Only to an upstream that is lax about spelling.
    Loosely,
    Not,
}

impl Rules {
    /// The rule for something that goes by any of `names`.
    pub fn named(
        &self,
        names: &[&str],
        receiver: Option<&str>,
    ) -> Result<Option<&Arc<Rule>>, Refusal> {
        self.first(|rule| match &rule.pattern {
            _ if rule.receiver.is_some() && rule.receiver.as_deref() != receiver => Fit::Not,
            Pattern::Name(pattern) => Fit::of(
                names
                    .iter()
                    .any(|name| name_fits(pattern, name, str::to_owned)),
                || names.iter().any(|name| name_fits(pattern, name, folded)),
            ),
            Pattern::Route { .. } => Fit::Not,
        })
    }

    pub fn route(&self, asked: &str, path: &Path) -> Result<Option<&Arc<Rule>>, Refusal> {
        self.first(|rule| {
            let Pattern::Route { method, segments } = &rule.pattern else {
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
        })
    }

    /// Express takes `/Payments/` for `/payments`, and Rails `/payments.json`. So a call that nearly
    /// fits a rule may not fall through to a later, milder one with a wildcard.
    fn first(&self, fit: impl Fn(&Rule) -> Fit) -> Result<Option<&Arc<Rule>>, Refusal> {
        let mut nearly = false;
        for rule in &self.0 {
            match fit(rule) {
                Fit::Exactly if nearly && rule.pattern.has_wildcard() => {
                    return Err(Refusal::denied(
                        NO_RULE,
                        "the call differs from one of the gateway's rules only in spelling; spell it exactly",
                    ));
                }
                Fit::Exactly => return Ok(Some(rule)),
                Fit::Loosely => nearly = true,
                Fit::Not => {}
            }
        }
        Ok(None)
    }
}

const NO_RULE: &str = "ATTP-NO-RULE";

pub fn no_rule(what: &str) -> Refusal {
    Refusal::denied(
        NO_RULE,
        format!("no rule of this gateway allows {}", printable(what, 200)),
    )
}

impl Rule {
    pub fn pointers(&self) -> impl Iterator<Item = &Pointer> {
        let texts = [
            &self.currency,
            &self.counterparty,
            &self.counterparty_country,
            &self.content,
        ];
        self.magnitude
            .iter()
            .chain(texts.into_iter().filter_map(|text| match text {
                Some(Text::At(pointer)) => Some(pointer),
                _ => None,
            }))
    }

    pub fn reads_fields(&self) -> bool {
        self.pointers().next().is_some()
    }

    pub async fn action_in(
        &self,
        fields: &impl Fields,
        guard: &Guard,
    ) -> Result<Option<Action>, Refusal> {
        let Some(name) = &self.action else {
            return Ok(None);
        };
        let read = |text: &Option<Text>| match text {
            None => Ok(None),
            Some(Text::Fixed(text)) => Ok(Some(text.clone())),
            Some(Text::At(pointer)) => fields.scalar(pointer),
        };
        let mut action = Action {
            currency: read(&self.currency)?,
            counterparty: read(&self.counterparty)?,
            counterparty_country: read(&self.counterparty_country)?,
            content: read(&self.content)?,
            ..Action::new(name).min_level(self.min_level)
        };
        if let Some(pointer) = &self.magnitude {
            let wrong = |fault: &str| Refusal::invalid(format!("the amount at {pointer} {fault}"));
            let digits = fields.scalar(pointer)?.ok_or_else(|| wrong("is missing"))?;
            // The upstream's own default need not be the authority's base currency.
            if let (Some(Text::At(pointer)), None) = (&self.currency, &action.currency) {
                return Err(Refusal::invalid(format!(
                    "the currency at {pointer} is missing"
                )));
            }
            let decimals = match self.unit {
                Unit::Minor => 0,
                Unit::Major => decimals_of(action.currency.as_deref(), guard).await?,
            };
            action.magnitude = Some(minor_units(&digits, decimals).map_err(wrong)?);
        }
        Ok(Some(action))
    }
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

async fn decimals_of(currency: Option<&str>, guard: &Guard) -> Result<u8, Refusal> {
    let authority = guard.0.client.discovery().await?;
    let code = currency
        .unwrap_or(&authority.base_currency)
        .to_ascii_uppercase();
    let unknown = || {
        Refusal::invalid(format!(
            "the authority has no rate for the currency \"{}\"",
            printable(&code, 16)
        ))
    };
    authority
        .currency_decimals
        .get(&code)
        .copied()
        .ok_or_else(unknown)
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

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(patterns: &[&str], parse: fn(&str) -> Result<Pattern, String>) -> Rules {
        let rule = |text: &&str| {
            Arc::new(Rule {
                pattern: parse(text).unwrap(),
                action: Some((*text).into()),
                ..Rule::default()
            })
        };
        Rules(patterns.iter().map(rule).collect())
    }

    fn found(rule: Result<Option<&Arc<Rule>>, Refusal>) -> &str {
        rule.map_or("refused", |rule| {
            rule.map_or("none", |rule| rule.action.as_deref().unwrap())
        })
    }

    #[test]
    fn a_near_miss_never_falls_through_to_a_wildcard() {
        let routes = rules(
            &[
                "POST /pay",
                "GET /tip",
                "GET /tip.csv",
                "POST /a/{id}/pay",
                "GET /docs/*",
                "*",
            ],
            Pattern::route,
        );
        for (method, path, expected) in [
            ("POST", "/pay", "POST /pay"),
            ("POST", "/a/7/pay", "POST /a/{id}/pay"),
            ("GET", "/tip.csv", "GET /tip.csv"),
            ("GET", "/docs/a/b", "GET /docs/*"),
            ("GET", "/pay", "*"),
            ("POST", "/payroll", "*"),
            ("POST", "/pay/", "refused"),
            ("POST", "/PAY", "refused"),
            ("POST", "/pay.json", "refused"),
            ("POST", "/pay%20", "refused"),
            ("POST", "/pay%3Fx", "refused"),
            ("POST", "/A/7/pay/", "refused"),
            ("HEAD", "/tip", "refused"),
        ] {
            assert_eq!(
                found(routes.route(method, &Path::normalise(path).unwrap())),
                expected,
                "{method} {path}"
            );
        }
        let names = rules(&["send_money", "get_*", "*"], Pattern::name);
        for (name, expected) in [
            ("send_money", "send_money"),
            ("get_x", "get_*"),
            ("getaway", "*"),
            ("GET_x", "refused"),
            ("SendMoney", "refused"),
            ("send_money ", "refused"),
        ] {
            assert_eq!(found(names.named(&[name], None)), expected, "{name}");
        }
    }
}
