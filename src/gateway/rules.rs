//! The owner's rules: which one a call meets, and what action it makes of the call.

use std::sync::Arc;

use super::amount::{Unit, minor_units};
use super::currency;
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

#[derive(Debug, PartialEq)]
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
        self.first(false, |rule| match &rule.receiver {
            Some(only) if Some(only.as_str()) != receiver => Fit::Not,
            _ => rule.pattern.fit_of_names(names),
        })
    }

    pub fn route(&self, asked: &str, path: &Path) -> Result<Option<&Arc<Rule>>, Refusal> {
        let is_read = matches!(asked, "GET" | "HEAD" | "OPTIONS");
        self.first(is_read, |rule| rule.pattern.fit_of_route(asked, path))
    }

    /// The first rule that fits exactly, unless the service might take the call for that of a
    /// stricter one. Express takes `/Payments/` for `/payments`, and Rails `/payments.json`.
    pub(super) fn first(
        &self,
        is_read: bool,
        fit: impl Fn(&Rule) -> Fit,
    ) -> Result<Option<&Arc<Rule>>, Refusal> {
        let Some(first) = self.0.iter().find(|rule| fit(rule) == Fit::Exactly) else {
            return Ok(None);
        };
        let stricter = self.0.iter().filter(|other| !first.is_as_strict_as(other));
        let mut fits = stricter.map(|other| (other, fit(other)));
        let reason = match fits.find(|(other, fit)| other.vetoes(first, *fit, is_read)) {
            None => return Ok(Some(first)),
            Some((_, Fit::Exactly)) => {
                "the call fits a wildcard rule of this gateway, and a stricter rule after it; the gateway's owner must move the stricter one up"
            }
            Some(_) => {
                "the call differs from one of the gateway's rules only in spelling; spell it exactly"
            }
        };
        Err(Refusal::denied(NO_RULE, reason))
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
    pub fn moves_money(&self) -> bool {
        self.magnitude.is_some()
    }

    /// Whether a call that passes under this rule has had every check that `other` would make.
    pub fn is_as_strict_as(&self, other: &Self) -> bool {
        fn has<T: PartialEq>(own: &Option<T>, wanted: &Option<T>) -> bool {
            wanted.is_none() || own == wanted
        }
        let counts_alike = (&self.magnitude, self.unit, &self.currency)
            == (&other.magnitude, other.unit, &other.currency)
            && (other.refund_on_error || !self.refund_on_error);
        (other.public || !self.public)
            && self.min_level >= other.min_level
            && has(&self.action, &other.action)
            && (counts_alike || !other.moves_money())
            && has(&self.counterparty, &other.counterparty)
            && has(&self.counterparty_country, &other.counterparty_country)
            && has(&self.content, &other.content)
    }

    /// Whether this rule, which `fit`s a call so well, keeps the call from passing under `first`.
    /// `is_read` is for a method that by definition moves no money.
    fn vetoes(&self, first: &Self, fit: Fit, is_read: bool) -> bool {
        let is_wide = first.pattern.has_wildcard();
        let may_pay = self.moves_money() && !is_read;
        match fit {
            Fit::Not => false,
            Fit::AsParent => is_wide && may_pay,
            Fit::Loosely => is_wide,
            Fit::AsAlias => is_wide || may_pay,
            // An exception that stands before a wider rule is meant as one.
            Fit::Exactly if !is_wide || self.pattern.covers(&first.pattern) => false,
            Fit::Exactly => match &self.pattern {
                Pattern::Route { .. } => may_pay,
                // Names overlap only in different forms, as `shop.Orders/*` and `Pay*` do. One that
                // is for a whole service or type is the wider.
                Pattern::Name(name) => match name.strip_suffix('*') {
                    Some(stem) => may_pay && !stem.ends_with(['/', '.']),
                    None => true,
                },
            },
        }
    }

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
            currency::check(self, fields.as_json(), guard).await?;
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

    /// A pattern that ends in ` $` reads an amount.
    fn with_amounts(patterns: &[&str]) -> Rules {
        let rule = |text: &&str| Rule {
            pattern: Pattern::route(text.trim_end_matches(" $")).unwrap(),
            action: Some((*text).into()),
            magnitude: text.ends_with('$').then(|| "/amount".parse().unwrap()),
            ..Rule::default()
        };
        Rules(patterns.iter().map(rule).map(Arc::new).collect())
    }

    #[test]
    fn no_spelling_of_a_payment_passes_under_a_looser_rule_in_either_order() {
        for (looser, pays, path) in [
            ("POST /payments/*", "POST /payments $", "/payments/"),
            ("POST /payments/**", "POST /payments $", "/payments/"),
            ("POST /payments/{id}", "POST /payments $", "/payments/.json"),
            ("POST /payments/{id}", "POST /payments $", "/payments/~"),
            ("POST /{thing}/", "POST /payments $", "/PAYMENTS/"),
            ("POST /payments/", "POST /payments $", "/payments/"),
            ("POST /Payments", "POST /payments $", "/Payments"),
            ("POST /payments.json", "POST /payments $", "/payments.json"),
            ("POST /payments", "POST /payments/ $", "/payments"),
            ("POST /{thing}", "POST /payments/* $", "/payments"),
            ("POST /{a}/{b}", "POST /payments $", "/index.php/payments"),
        ] {
            for order in [[looser, pays], [pays, looser]] {
                let (rules, path) = (with_amounts(&order), Path::normalise(path).unwrap());
                assert_eq!(
                    found(rules.route("POST", &path)),
                    "refused",
                    "{order:?} {path}"
                );
            }
        }
    }

    #[test]
    fn an_amount_of_its_own_does_not_make_a_looser_rule_enough() {
        for (looser, stricter, path) in [
            (
                "POST /accounts/* $",
                "* /accounts/{id}/pay $",
                "/accounts/7/pay",
            ),
            ("POST /payments/ $", "POST /payments $", "/payments/"),
        ] {
            let rules = with_amounts(&[looser, stricter]);
            assert_eq!(
                found(rules.route("POST", &Path::normalise(path).unwrap())),
                "refused"
            );
        }
    }

    #[test]
    fn a_wildcard_for_a_service_does_not_swallow_one_for_payments() {
        let names = ["shop.Orders/PayOrder", "PayOrder"];
        for (first, pays, expected) in [
            ("shop.Orders/*", "Pay*", "refused"),
            ("PayO*", "shop.Orders/*", "PayO*"),
            ("PayO*", "Pay*", "PayO*"),
        ] {
            let mut rules = rules(&[first], Pattern::name);
            rules.0.push(Arc::new(Rule {
                pattern: Pattern::name(pays).unwrap(),
                magnitude: "/amount".parse().ok(),
                ..Rule::default()
            }));
            assert_eq!(
                found(rules.named(&names, None)),
                expected,
                "{first}, {pays}"
            );
        }
    }

    #[test]
    fn an_exception_to_a_payment_rule_holds_but_a_chance_overlap_does_not() {
        let rules = with_amounts(&[
            "POST /pay/{id}/cancel",
            "POST /rpc/pay.list",
            "POST /accounts/*",
            "GET /**",
            "* /pay/** $",
            "* /accounts/{id}/pay $",
            "POST /rpc/pay.create $",
        ]);
        for (method, path, expected) in [
            ("POST", "/pay/7/cancel", "POST /pay/{id}/cancel"),
            ("POST", "/pay/7", "* /pay/** $"),
            ("GET", "/pay/7", "GET /**"),
            ("POST", "/rpc/pay.list", "POST /rpc/pay.list"),
            ("POST", "/accounts/7/name", "POST /accounts/*"),
            ("POST", "/accounts/7/pay", "refused"),
        ] {
            assert_eq!(
                found(rules.route(method, &Path::normalise(path).unwrap())),
                expected,
                "{path}"
            );
        }
    }
}
