//! The owner's rules: which one a call meets, and what action it makes of the call.

use std::sync::Arc;

use super::amount::{Unit, minor_units};
use super::json::{Fields, Pointer};
use super::path::Path;
use super::pattern::{Fit, Pattern};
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

impl Rules {
    /// The rule for something that goes by any of `names`.
    pub fn named(
        &self,
        names: &[&str],
        receiver: Option<&str>,
    ) -> Result<Option<&Arc<Rule>>, Refusal> {
        self.first(|rule| match &rule.receiver {
            Some(only) if Some(only.as_str()) != receiver => Fit::Not,
            _ => rule.pattern.fit_of_names(names),
        })
    }

    pub fn route(&self, asked: &str, path: &Path) -> Result<Option<&Arc<Rule>>, Refusal> {
        self.first(|rule| rule.pattern.fit_of_route(asked, path))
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
