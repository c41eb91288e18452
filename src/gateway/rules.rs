//! The gateway's rules: finding the rule that matches a call, and building the call's action.

use std::sync::Arc;

use super::amount::{AmountUnit, parse_minor_units};
use super::currency;
use super::json::{FieldSource, JsonPointer};
use super::path::UrlPath;
use super::pattern::{MatchQuality, RulePattern};
use crate::guard::{Action, Guard, Refusal};
use crate::text::printable;

pub struct RuleSet(pub Vec<Arc<GatewayRule>>);

#[derive(Debug, Default)]
pub struct GatewayRule {
    pub pattern: RulePattern,
    /// For A2A: the rule applies only to calls to this agent.
    pub receiver: Option<String>,
    /// Needs no credential.
    pub public: bool,
    /// The action's name. If `None`, any running agent is allowed, and nothing is counted or
    /// audited.
    pub action: Option<String>,
    pub min_level: u8,
    pub magnitude: Option<JsonPointer>,
    pub unit: AmountUnit,
    pub currency: Option<ValueSource>,
    pub counterparty: Option<ValueSource>,
    pub counterparty_country: Option<ValueSource>,
    pub content: Option<ValueSource>,
    /// The owner guarantees that an error in a well-formed reply means that nothing was done.
    pub refund_on_error: bool,
}

/// Where a rule gets a value: from a field of the call, or from the configuration.
#[derive(Debug, PartialEq)]
pub enum ValueSource {
    Pointer(JsonPointer),
    Fixed(String),
}

impl RuleSet {
    /// Finds the rule for a tool, method or field. `names` are its alternative names.
    pub fn find_by_name(
        &self,
        names: &[&str],
        receiver: Option<&str>,
    ) -> Result<Option<&Arc<GatewayRule>>, Refusal> {
        self.find_first(false, |rule| match &rule.receiver {
            Some(only) if Some(only.as_str()) != receiver => MatchQuality::NoMatch,
            _ => rule.pattern.match_names(names),
        })
    }

    pub fn find_by_route(
        &self,
        method: &str,
        path: &UrlPath,
    ) -> Result<Option<&Arc<GatewayRule>>, Refusal> {
        let is_read = matches!(method, "GET" | "HEAD" | "OPTIONS");
        self.find_first(is_read, |rule| rule.pattern.match_route(method, path))
    }

    /// Finds the first rule that matches exactly. Fails if the upstream might route the call to the
    /// handler of a stricter rule: Express treats `/Payments/` as `/payments`, and Rails does the
    /// same with `/payments.json`.
    pub(super) fn find_first(
        &self,
        is_read: bool,
        match_rule: impl Fn(&GatewayRule) -> MatchQuality,
    ) -> Result<Option<&Arc<GatewayRule>>, Refusal> {
        let Some(first) = self
            .0
            .iter()
            .find(|rule| match_rule(rule) == MatchQuality::Exact)
        else {
            return Ok(None);
        };
        let stricter = self.0.iter().filter(|other| !first.is_as_strict_as(other));
        let mut candidates = stricter.map(|other| (other, match_rule(other)));
        let reason = match candidates
            .find(|(other, quality)| other.vetoes(first, *quality, is_read))
        {
            None => return Ok(Some(first)),
            Some((_, MatchQuality::Exact)) => {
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

pub fn no_matching_rule(what: &str) -> Refusal {
    Refusal::denied(
        NO_RULE,
        format!("no rule of this gateway allows {}", printable(what, 200)),
    )
}

impl GatewayRule {
    pub fn moves_money(&self) -> bool {
        self.magnitude.is_some()
    }

    /// Whether this rule makes every check that `other` makes.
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

    /// Whether this stricter rule, which matches the call with `quality`, stops the call from being
    /// allowed under `first`. `is_read` is true for a method that by definition moves no money.
    fn vetoes(&self, first: &Self, quality: MatchQuality, is_read: bool) -> bool {
        let first_has_wildcard = first.pattern.has_wildcard();
        let may_pay = self.moves_money() && !is_read;
        match quality {
            MatchQuality::NoMatch => false,
            MatchQuality::Parent => first_has_wildcard && may_pay,
            MatchQuality::Loose => first_has_wildcard,
            MatchQuality::Alias => first_has_wildcard || may_pay,
            // A narrow rule placed before a wider one is a deliberate exception.
            MatchQuality::Exact if !first_has_wildcard || self.pattern.covers(&first.pattern) => {
                false
            }
            MatchQuality::Exact => match &self.pattern {
                RulePattern::Route { .. } => may_pay,
                // Name patterns overlap partly only if they use different forms of a name, such as
                // `shop.Orders/*` and `Pay*`. The one for a whole service or type counts as wider.
                RulePattern::Name(name) => match name.strip_suffix('*') {
                    Some(stem) => may_pay && !stem.ends_with(['/', '.']),
                    None => true,
                },
            },
        }
    }

    pub fn pointers(&self) -> impl Iterator<Item = &JsonPointer> {
        let sources = [
            &self.currency,
            &self.counterparty,
            &self.counterparty_country,
            &self.content,
        ];
        self.magnitude
            .iter()
            .chain(sources.into_iter().filter_map(|text| match text {
                Some(ValueSource::Pointer(pointer)) => Some(pointer),
                _ => None,
            }))
    }

    pub fn reads_fields(&self) -> bool {
        self.pointers().next().is_some()
    }

    /// Builds the action to authorize from the call's `fields`. `None` if the rule has no action.
    pub async fn build_action(
        &self,
        fields: &impl FieldSource,
        guard: &Guard,
    ) -> Result<Option<Action>, Refusal> {
        let Some(name) = &self.action else {
            return Ok(None);
        };
        let read = |text: &Option<ValueSource>| match text {
            None => Ok(None),
            Some(ValueSource::Fixed(text)) => Ok(Some(text.clone())),
            Some(ValueSource::Pointer(pointer)) => fields.scalar_at(pointer),
        };
        let mut action = Action {
            currency: read(&self.currency)?,
            counterparty: read(&self.counterparty)?,
            counterparty_country: read(&self.counterparty_country)?,
            content: read(&self.content)?,
            ..Action::new(name).min_level(self.min_level)
        };
        if let Some(pointer) = &self.magnitude {
            let invalid =
                |fault: &str| Refusal::invalid(format!("the amount at {pointer} {fault}"));
            let digits = fields
                .scalar_at(pointer)?
                .ok_or_else(|| invalid("is missing"))?;
            // The upstream's default currency may differ from the authority's base currency.
            if let (Some(ValueSource::Pointer(pointer)), None) = (&self.currency, &action.currency)
            {
                return Err(Refusal::invalid(format!(
                    "the currency at {pointer} is missing"
                )));
            }
            currency::check_no_other_currency(self, fields.as_json(), guard).await?;
            let decimals = match self.unit {
                AmountUnit::Minor => 0,
                AmountUnit::Major => currency_decimals(action.currency.as_deref(), guard).await?,
            };
            action.magnitude = Some(parse_minor_units(&digits, decimals).map_err(invalid)?);
        }
        Ok(Some(action))
    }
}

async fn currency_decimals(currency: Option<&str>, guard: &Guard) -> Result<u8, Refusal> {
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

    fn rules(patterns: &[&str], parse: fn(&str) -> Result<RulePattern, String>) -> RuleSet {
        let rule = |text: &&str| {
            Arc::new(GatewayRule {
                pattern: parse(text).unwrap(),
                action: Some((*text).into()),
                ..GatewayRule::default()
            })
        };
        RuleSet(patterns.iter().map(rule).collect())
    }

    fn matched_action(rule: Result<Option<&Arc<GatewayRule>>, Refusal>) -> &str {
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
            RulePattern::parse_route,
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
                matched_action(routes.find_by_route(method, &UrlPath::normalise(path).unwrap())),
                expected,
                "{method} {path}"
            );
        }
        let names = rules(&["send_money", "get_*", "*"], RulePattern::parse_name);
        for (name, expected) in [
            ("send_money", "send_money"),
            ("get_x", "get_*"),
            ("getaway", "*"),
            ("GET_x", "refused"),
            ("SendMoney", "refused"),
            ("send_money ", "refused"),
        ] {
            assert_eq!(
                matched_action(names.find_by_name(&[name], None)),
                expected,
                "{name}"
            );
        }
    }

    /// A pattern that ends in ` $` reads an amount.
    fn with_amounts(patterns: &[&str]) -> RuleSet {
        let rule = |text: &&str| GatewayRule {
            pattern: RulePattern::parse_route(text.trim_end_matches(" $")).unwrap(),
            action: Some((*text).into()),
            magnitude: text.ends_with('$').then(|| "/amount".parse().unwrap()),
            ..GatewayRule::default()
        };
        RuleSet(patterns.iter().map(rule).map(Arc::new).collect())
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
                let (rules, path) = (with_amounts(&order), UrlPath::normalise(path).unwrap());
                assert_eq!(
                    matched_action(rules.find_by_route("POST", &path)),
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
                matched_action(rules.find_by_route("POST", &UrlPath::normalise(path).unwrap())),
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
            let mut rules = rules(&[first], RulePattern::parse_name);
            rules.0.push(Arc::new(GatewayRule {
                pattern: RulePattern::parse_name(pays).unwrap(),
                magnitude: "/amount".parse().ok(),
                ..GatewayRule::default()
            }));
            assert_eq!(
                matched_action(rules.find_by_name(&names, None)),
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
                matched_action(rules.find_by_route(method, &UrlPath::normalise(path).unwrap())),
                expected,
                "{path}"
            );
        }
    }
}
