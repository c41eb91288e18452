//! Rules on where an action's parties are (attp-01 section 8.3).

use std::collections::BTreeMap;
use std::slice;

use futures_util::future::{BoxFuture, ready};
use serde::Deserialize;

use super::{Answer, Checked, Country, Finding, Gate, Query};
use crate::scope::covers;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Jurisdiction {
    pub rules: Vec<Rule>,
    /// By id, where a trailing `*` matches any ending. It overrules what an agent was registered
    /// with, which its principal may have chosen.
    #[serde(default)]
    agents: BTreeMap<String, Country>,
    /// For principals that were not registered with a jurisdiction.
    #[serde(default)]
    principals: BTreeMap<String, Country>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    party: Party,
    /// `None` for the financial actions.
    actions: Option<Vec<String>>,
    /// If given, a country in none of the three lists is denied.
    allow: Option<Vec<Country>>,
    #[serde(default)]
    review: Vec<Country>,
    #[serde(default)]
    deny: Vec<Country>,
    /// It has no default, because neither choice is safe for everyone.
    unknown: Answer,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Party {
    Agent,
    Principal,
    Counterparty,
}

impl Gate for Jurisdiction {
    fn name(&self) -> &str {
        "jurisdiction"
    }

    fn needs_registered_countries(&self) -> bool {
        (self.rules.iter()).any(|rule| !matches!(rule.party, Party::Counterparty))
    }

    fn check<'a>(&'a self, query: &'a Query<'a>) -> BoxFuture<'a, Checked> {
        let rules = self.rules.iter().filter(|rule| match &rule.actions {
            Some(actions) => covers(actions, query.action),
            None => query.financial,
        });
        let findings = rules.map(|rule| self.judge(rule, query));
        Box::pin(ready(Ok(findings.max_by_key(|finding| finding.answer))))
    }
}

impl Jurisdiction {
    fn judge(&self, rule: &Rule, query: &Query) -> Finding {
        let principal =
            || (query.principal_country).or(placed(&self.principals, query.principal_id));
        let (party, country) = match rule.party {
            Party::Agent => (
                "agent",
                placed(&self.agents, query.agent_id)
                    .or(query.agent_country)
                    .or_else(principal),
            ),
            Party::Principal => ("principal", principal()),
            Party::Counterparty => ("counterparty", query.counterparty_country),
        };
        let answer = country.map_or(rule.unknown, |country| rule.answer_for(country));
        let reason = match (answer, country) {
            (Answer::Allow, _) => return Finding::allow(),
            (_, None) => format!("the {party}'s country is not known"),
            (_, Some(country)) => format!("the {party}'s country, {country}, is restricted"),
        };
        Finding::new(answer, format!("jurisdiction gate: {reason}")).detailed(reason)
    }
}

impl Rule {
    fn answer_for(&self, country: Country) -> Answer {
        if self.deny.contains(&country) {
            Answer::Deny
        } else if self.review.contains(&country) {
            Answer::Review
        } else if (self.allow.as_ref()).is_none_or(|allowed| allowed.contains(&country)) {
            Answer::Allow
        } else {
            Answer::Deny
        }
    }
}

/// The id's own entry, or else the longest pattern that covers it.
fn placed(countries: &BTreeMap<String, Country>, id: &str) -> Option<Country> {
    let by_pattern = || {
        let covering = countries
            .iter()
            .filter(|it| covers(slice::from_ref(it.0), id));
        covering.max_by_key(|it| it.0.len()).map(|it| it.1)
    };
    countries.get(id).or_else(by_pattern).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULES: &str = r#"
        agents = { "bot-*" = "FR", "bot-far-*" = "BR" }
        principals = { corp = "DE" }
        [[rules]]
        party = "counterparty"
        deny = ["KP"]
        review = ["PA"]
        unknown = "review"
        [[rules]]
        party = "agent"
        actions = ["export*"]
        allow = ["DE", "FR"]
        unknown = "deny"
    "#;

    async fn answer(query: Query<'_>) -> Option<Answer> {
        let gate: Jurisdiction = toml::from_str(RULES).unwrap();
        gate.check(&query).await.unwrap().map(|it| it.answer)
    }

    #[tokio::test]
    async fn a_payment_is_judged_by_the_counterpartys_country() {
        for (country, expected) in [
            ("kp", Answer::Deny),
            ("PA", Answer::Review),
            ("", Answer::Review),
            ("NZ", Answer::Allow),
        ] {
            let query = Query {
                financial: true,
                counterparty_country: country.parse().ok(),
                ..Query::default()
            };
            assert_eq!(answer(query).await, Some(expected), "{country}");
        }
        assert_eq!(answer(Query::default()).await, None);
    }

    #[tokio::test]
    async fn an_agent_is_where_it_is_placed_or_else_where_its_principal_is() {
        for (agent_id, principal_id, registered, expected) in [
            ("bot-1", "other", "", Answer::Allow),
            ("bot-far-1", "corp", "", Answer::Deny),
            ("x", "corp", "", Answer::Allow),
            ("x", "corp", "US", Answer::Deny),
            ("x", "other", "", Answer::Deny),
        ] {
            let query = Query {
                action: "export_data",
                agent_id,
                principal_id,
                principal_country: registered.parse().ok(),
                ..Query::default()
            };
            assert_eq!(answer(query).await, Some(expected), "{query:?}");
        }
    }
}
