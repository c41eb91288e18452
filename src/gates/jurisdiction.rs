//! The jurisdiction gate: rules on the countries of an action's parties (attp-01 section 8.3).

use std::collections::BTreeMap;
use std::slice;

use futures_util::future::{BoxFuture, ready};
use serde::Deserialize;

use super::{ComplianceGate, Country, GateAnswer, GateFinding, GateInput, GateResult};
use crate::scope::covers;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "struct Jurisdiction")]
pub struct JurisdictionGate {
    pub rules: Vec<JurisdictionRule>,
    /// Countries by agent id, where a trailing `*` matches any suffix. An entry overrides the
    /// agent's registered country, which its principal may have chosen.
    #[serde(default)]
    agents: BTreeMap<String, Country>,
    /// Countries by principal id, for principals registered without a jurisdiction.
    #[serde(default)]
    principals: BTreeMap<String, Country>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "struct Rule")]
pub struct JurisdictionRule {
    party: PartyRole,
    /// The actions that the rule applies to. `None` means all financial actions.
    actions: Option<Vec<String>>,
    /// If given, a country in none of the three lists is denied.
    allow: Option<Vec<Country>>,
    #[serde(default)]
    review: Vec<Country>,
    #[serde(default)]
    deny: Vec<Country>,
    /// The answer when the party's country is unknown. It has no default, because no choice is safe
    /// for every deployment.
    unknown: GateAnswer,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum PartyRole {
    Agent,
    Principal,
    Counterparty,
}

impl ComplianceGate for JurisdictionGate {
    fn name(&self) -> &str {
        "jurisdiction"
    }

    fn needs_registered_countries(&self) -> bool {
        (self.rules.iter()).any(|rule| !matches!(rule.party, PartyRole::Counterparty))
    }

    fn check<'a>(&'a self, query: &'a GateInput<'a>) -> BoxFuture<'a, GateResult> {
        let rules = self.rules.iter().filter(|rule| match &rule.actions {
            Some(actions) => covers(actions, query.action),
            None => query.financial,
        });
        let findings = rules.map(|rule| self.apply_rule(rule, query));
        Box::pin(ready(Ok(findings.max_by_key(|finding| finding.answer))))
    }
}

impl JurisdictionGate {
    fn apply_rule(&self, rule: &JurisdictionRule, query: &GateInput) -> GateFinding {
        let principal = || {
            (query.principal_country).or(configured_country(&self.principals, query.principal_id))
        };
        let (party, country) = match rule.party {
            PartyRole::Agent => (
                "agent",
                configured_country(&self.agents, query.agent_id)
                    .or(query.agent_country)
                    .or_else(principal),
            ),
            PartyRole::Principal => ("principal", principal()),
            PartyRole::Counterparty => ("counterparty", query.counterparty_country),
        };
        let answer = country.map_or(rule.unknown, |country| rule.answer_for(country));
        let reason = match (answer, country) {
            (GateAnswer::Allow, _) => return GateFinding::allow(),
            (_, None) => format!("the {party}'s country is not known"),
            (_, Some(country)) => format!("the {party}'s country, {country}, is restricted"),
        };
        GateFinding::new(answer, format!("jurisdiction gate: {reason}")).with_detail(reason)
    }
}

impl JurisdictionRule {
    fn answer_for(&self, country: Country) -> GateAnswer {
        if self.deny.contains(&country) {
            GateAnswer::Deny
        } else if self.review.contains(&country) {
            GateAnswer::Review
        } else if (self.allow.as_ref()).is_none_or(|allowed| allowed.contains(&country)) {
            GateAnswer::Allow
        } else {
            GateAnswer::Deny
        }
    }
}

/// The entry for exactly `id`, or else the entry with the longest matching pattern.
fn configured_country(countries: &BTreeMap<String, Country>, id: &str) -> Option<Country> {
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

    async fn answer(query: GateInput<'_>) -> Option<GateAnswer> {
        let gate: JurisdictionGate = toml::from_str(RULES).unwrap();
        gate.check(&query).await.unwrap().map(|it| it.answer)
    }

    #[tokio::test]
    async fn a_payment_is_judged_by_the_counterpartys_country() {
        for (country, expected) in [
            ("kp", GateAnswer::Deny),
            ("PA", GateAnswer::Review),
            ("", GateAnswer::Review),
            ("NZ", GateAnswer::Allow),
        ] {
            let query = GateInput {
                financial: true,
                counterparty_country: country.parse().ok(),
                ..GateInput::default()
            };
            assert_eq!(answer(query).await, Some(expected), "{country}");
        }
        assert_eq!(answer(GateInput::default()).await, None);
    }

    #[tokio::test]
    async fn an_agents_country_falls_back_to_its_principals() {
        for (agent_id, principal_id, registered, expected) in [
            ("bot-1", "other", "", GateAnswer::Allow),
            ("bot-far-1", "corp", "", GateAnswer::Deny),
            ("x", "corp", "", GateAnswer::Allow),
            ("x", "corp", "US", GateAnswer::Deny),
            ("x", "other", "", GateAnswer::Deny),
        ] {
            let query = GateInput {
                action: "export_data",
                agent_id,
                principal_id,
                principal_country: registered.parse().ok(),
                ..GateInput::default()
            };
            assert_eq!(answer(query).await, Some(expected), "{query:?}");
        }
    }
}
