//! Validates the `[[rules]]` tables of gateway.toml, and builds the rules from them.

use std::sync::Arc;

use serde::Deserialize;

use crate::config::InvalidSetting;
use crate::gateway::{
    AmountUnit, GatewayRule, ProtocolAdapter, RulePattern, RuleSet, ValueSource, sends_message,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RuleTable {
    r#match: String,
    receiver: Option<String>,
    #[serde(default)]
    public: bool,
    action: Option<String>,
    min_level: Option<u8>,
    magnitude: Option<String>,
    unit: Option<AmountUnit>,
    currency: Option<String>,
    counterparty: Option<String>,
    counterparty_country: Option<String>,
    content: Option<String>,
    #[serde(default)]
    refund_on_error: bool,
}

pub fn build(
    tables: Vec<RuleTable>,
    protocol: &ProtocolAdapter,
    receivers: &[&str],
) -> Result<RuleSet, InvalidSetting> {
    let rules = tables.into_iter().enumerate().map(|(index, table)| {
        let rule = table.build(protocol, receivers).map(Arc::new);
        rule.map_err(|invalid| invalid.in_table(format!("rules[{index}]")))
    });
    rules.collect::<Result<_, _>>().map(RuleSet)
}

impl RuleTable {
    fn build(
        self,
        protocol: &ProtocolAdapter,
        receivers: &[&str],
    ) -> Result<GatewayRule, InvalidSetting> {
        let pattern = match protocol {
            ProtocolAdapter::Rest(_) => RulePattern::parse_route(&self.r#match),
            _ => RulePattern::parse_name(&self.r#match),
        };
        let pattern = pattern.map_err(|problem| InvalidSetting::new("match", problem))?;
        let is_a2a = matches!(protocol, ProtocolAdapter::A2a(_));
        let for_action = [
            &self.magnitude,
            &self.counterparty,
            &self.counterparty_country,
            &self.content,
        ];
        let bad_name = |name: &String| {
            name.is_empty() || name.contains(|c: char| c == '*' || c.is_whitespace())
        };
        let faults = [
            (
                "action",
                self.action.as_ref().is_some_and(bad_name),
                "must name one action, with no * and no space",
            ),
            (
                "action",
                self.action.is_none() && for_action.iter().any(|key| key.is_some()),
                "is missing, and without it nothing that the rule reads would be decided",
            ),
            (
                "action",
                self.action.is_none() && is_a2a && !self.public && sends_message(&pattern),
                "is missing, and without it messages would not pass the gates",
            ),
            (
                "public",
                self.public && (self.action.is_some() || self.min_level.is_some()),
                "cannot stand beside `action` or `min_level`, which need an agent",
            ),
            ("min_level", self.min_level > Some(4), "must be from 0 to 4"),
            (
                "magnitude",
                self.magnitude.is_none()
                    && (self.unit.is_some() || self.currency.is_some() || self.refund_on_error),
                "is missing, though the rule has `unit`, `currency` or `refund_on_error`",
            ),
            (
                "refund_on_error",
                self.refund_on_error && matches!(protocol, ProtocolAdapter::Rest(_)),
                "is not for REST, where the status decides",
            ),
            (
                "content",
                self.content.is_some() && is_a2a,
                "is not for A2A, where the whole message is the content",
            ),
            (
                "receiver",
                self.receiver
                    .as_deref()
                    .is_some_and(|id| !receivers.contains(&id)),
                "is not the id of any [[agents]] entry",
            ),
        ];
        if let Some((key, _, problem)) = faults.into_iter().find(|(_, applies, _)| *applies) {
            return Err(InvalidSetting::new(key, problem));
        }
        let pointer = |key: &str, text: Option<String>| {
            text.map(|text| {
                text.parse()
                    .map_err(|problem| InvalidSetting::new(key, problem))
            })
            .transpose()
        };
        let code = |key: &str, text: Option<String>| match text {
            Some(text)
                if !text.is_empty()
                    && text
                        .bytes()
                        .all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit()) =>
            {
                Ok(Some(ValueSource::Fixed(text)))
            }
            Some(text) if !text.starts_with('/') => Err(InvalidSetting::new(
                key,
                "must be a code in capitals, or a JSON Pointer that begins with a slash",
            )),
            text => Ok(pointer(key, text)?.map(ValueSource::Pointer)),
        };
        let rule = GatewayRule {
            pattern,
            receiver: self.receiver,
            public: self.public,
            action: self.action,
            min_level: self.min_level.unwrap_or(0),
            magnitude: pointer("magnitude", self.magnitude)?,
            unit: self.unit.unwrap_or_default(),
            currency: code("currency", self.currency)?,
            counterparty: pointer("counterparty", self.counterparty)?.map(ValueSource::Pointer),
            counterparty_country: code("counterparty_country", self.counterparty_country)?,
            content: pointer("content", self.content)?.map(ValueSource::Pointer),
            refund_on_error: self.refund_on_error,
        };
        if let ProtocolAdapter::Grpc(service) = protocol {
            service
                .check_rule(&rule)
                .map_err(|problem| InvalidSetting::new("match", problem))?;
        }
        Ok(rule)
    }
}
