//! The `delegates` key of an identity source. Each entry is an agent id or pattern, or a table that
//! also names a principal.

use serde::Deserialize;
use serde_json::Value;

use super::InvalidSetting;
use crate::authority::sources::{DelegatePrincipal, DelegateRule};
use crate::model::principal::check_principal_id;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DelegateTable {
    agents: String,
    principal: String,
}

pub fn parse_rules(entries: &[Value]) -> Result<Vec<DelegateRule>, InvalidSetting> {
    let rules = entries.iter().enumerate().map(|(n, entry)| {
        parse_rule(entry).map_err(|problem| {
            let form = r#"write "helper-*", or { agents = "helper-*", principal = "acme" }"#;
            InvalidSetting::new("delegates", format!("entry {}: {problem}; {form}", n + 1))
        })
    });
    rules.collect()
}

fn parse_rule(entry: &Value) -> Result<DelegateRule, String> {
    let table = match entry {
        Value::String(agents) => return Ok(DelegateRule::with_default_principal(agents.clone())),
        Value::Object(_) => DelegateTable::deserialize(entry).map_err(|it| it.to_string())?,
        _ => return Err("is neither text nor a table".into()),
    };
    check_principal_id(&table.principal)?;
    let principal = match table.principal.as_str() {
        "*" => DelegatePrincipal::Any,
        _ => DelegatePrincipal::Named(table.principal),
    };
    Ok(DelegateRule {
        agent_pattern: table.agents,
        principal,
    })
}
