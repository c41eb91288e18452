//! Finds rules that no call can reach.
//!
//! Such a rule is usually the stricter one, and its author believes that it is enforced. So it is
//! an error if its calls fall through to a looser rule, and a warning otherwise.

use crate::config::InvalidSetting;
use crate::gateway::{
    A2A_METHODS, GatewayRule, ProtocolAdapter, RulePattern, RuleSet, UrlPath, field_names,
    is_rule_under_parent,
};

const GRAPHQL_ROOTS: [&str; 3] = ["Mutation", "Query", "Subscription"];

/// Returns the warnings. `public_url` is the base URL at which callers reach the gateway.
pub fn check(
    RuleSet(rules): &RuleSet,
    protocol: &ProtocolAdapter,
    public_url: &str,
) -> Result<Vec<String>, InvalidSetting> {
    if rules.is_empty() {
        return Ok(vec![
            "there is no [[rules]] entry, so every call will be denied".into(),
        ]);
    }
    let rules: Vec<&GatewayRule> = rules.iter().map(|rule| &**rule).collect();
    let mut warnings = Vec::new();
    for (index, rule) in rules.iter().enumerate() {
        let earlier = rules.get(..index).unwrap_or_default();
        let (problem, fallbacks) = if let Some(shadowing) = shadowing_rules(rule, earlier, protocol)
        {
            let first = shadowing.first().copied().unwrap_or_default();
            let problem = format!(
                "is never reached, because rules[{first}] matches all that it does; the first match wins, so move it up"
            );
            (problem, shadowing)
        } else if let Some((problem, intended)) = detect_misspelling(rule, protocol, public_url) {
            (problem, fallback_rules(intended.as_ref(), &rules, protocol))
        } else {
            continue;
        };
        let is_looser = |at: &&usize| rules.get(**at).is_some_and(|it| !it.is_as_strict_as(rule));
        match fallbacks.iter().find(is_looser) {
            Some(looser) => {
                let problem = format!(
                    "{problem}. As it is, its calls would pass under rules[{looser}], which checks less"
                );
                return Err(InvalidSetting::new(
                    format!("rules[{index}].match"),
                    problem,
                ));
            }
            None => warnings.push(format!("rules[{index}] {problem}")),
        }
    }
    let is_catch_all = |rule: &&GatewayRule| match &rule.pattern {
        RulePattern::Name(name) => matches!(name.as_str(), "*" | "Mutation.*" | "mutation.*"),
        route => RulePattern::parse_route("POST /*").is_ok_and(|posts| route.covers(&posts)),
    };
    let catch_all = rules
        .iter()
        .position(|rule| is_catch_all(rule) && !rule.moves_money());
    if let Some(index) = catch_all.filter(|_| rules.iter().any(|rule| rule.moves_money())) {
        warnings.push(format!(
            "rules[{index}] takes every other call and counts no amount, so a payment whose rule is missing or misspelt passes uncounted; it is safer to name the calls that it is for"
        ));
    }
    Ok(warnings)
}

/// The indexes of the earlier rules that match this rule's calls, if together they match them all.
fn shadowing_rules(
    rule: &GatewayRule,
    earlier: &[&GatewayRule],
    protocol: &ProtocolAdapter,
) -> Option<Vec<usize>> {
    let first = |is_match: &dyn Fn(&GatewayRule) -> bool| {
        let applies =
            |other: &GatewayRule| other.receiver.is_none() || other.receiver == rule.receiver;
        earlier
            .iter()
            .position(|other| applies(other) && is_match(other))
    };
    let calls = known_call_names(rule, protocol);
    if calls.is_empty() {
        return first(&|other| other.pattern.covers(&rule.pattern)).map(|at| vec![at]);
    }
    let first_match = |names: &Vec<String>| {
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        // Below an allowed GraphQL field, a wildcard for root fields does not apply.
        let is_nested = matches!(protocol, ProtocolAdapter::Graphql(_))
            && names.first().is_some_and(|it| it.contains('.'));
        first(&|other| {
            names.iter().any(|name| other.pattern.matches_name(name))
                && (!is_nested || is_rule_under_parent(other, &names))
        })
    };
    calls.iter().map(first_match).collect()
}

/// For protocols in which a call has several names: the names of each known call that the rule
/// matches.
fn known_call_names(rule: &GatewayRule, protocol: &ProtocolAdapter) -> Vec<Vec<String>> {
    let RulePattern::Name(name) = &rule.pattern else {
        return Vec::new();
    };
    if !matches!(protocol, ProtocolAdapter::Graphql(_)) {
        let mut known = known_methods(protocol);
        known.retain(|names| names.iter().any(|name| rule.pattern.matches_name(name)));
        // A wildcard may also be meant for methods that are not in the descriptor set.
        let is_open = matches!(protocol, ProtocolAdapter::Grpc(_))
            && rule.pattern.has_wildcard()
            && !rule.reads_fields();
        return if is_open { Vec::new() } else { known };
    }
    let (roots, path) = match name.split_once('.') {
        Some((root, path)) if let Some(root) = graphql_root(root) => (vec![root], path),
        _ if rule.moves_money() && name != "*" => (vec!["Mutation"], name.as_str()),
        _ => (GRAPHQL_ROOTS.to_vec(), name.as_str()),
    };
    roots
        .iter()
        .map(|root| field_names(root, path).to_vec())
        .collect()
}

/// Detects a rule that probably matches none of the calls that it is meant for. Returns the
/// explanation, and the intended pattern if that can be worked out.
fn detect_misspelling(
    rule: &GatewayRule,
    protocol: &ProtocolAdapter,
    public_url: &str,
) -> Option<(String, Option<RulePattern>)> {
    let name = match (&rule.pattern, protocol) {
        (RulePattern::Name(name), _) => name,
        (route, _) if let Some(method) = route.unknown_method() => {
            let problem = format!(
                "has the method {method}, which HTTP does not have; for any method, write *"
            );
            return Some((problem, Some(route.with_any_method())));
        }
        (route, ProtocolAdapter::Rest(upstream)) => {
            let public = url::Url::parse(public_url).ok();
            let public = public.and_then(|url| UrlPath::normalise(url.path()).ok());
            let bases = [
                ("upstream", Some(upstream.path.clone())),
                ("public_url", public),
            ];
            return bases.into_iter().find_map(|(key, base)| {
                let problem = format!("begins with the path of `{key}`; rules match the path that the gateway is sent, so leave that out");
                Some((problem, Some(route.strip_prefix(base?.trimmed())?)))
            });
        }
        _ => return None,
    };
    let problem = match protocol {
        ProtocolAdapter::Mcp(_) if name.starts_with("tools/") && name != "tools/list" => {
            "matches no call, because a tool is matched by its own name; for all tools, write *"
                .into()
        }
        ProtocolAdapter::Graphql(_) => {
            let (head, _) = name
                .split_once('.')
                .filter(|(head, _)| graphql_root(head).is_none())?;
            let is_type = head.starts_with(char::is_uppercase) || head.ends_with("_root");
            is_type.then(|| format!("seems to begin with the type {head}, but a field is known only by its path; write Mutation.field or Mutation.parent.field"))?
        }
        _ => {
            let known = known_methods(protocol).concat();
            let is_near = |known: &&String| strsim::osa_distance(known, name) <= 2;
            let near = known.iter().find(is_near);
            let near = near.filter(|_| !known.iter().any(|it| rule.pattern.matches_name(it)))?;
            format!("matches no known method; the nearest is {near}")
        }
    };
    Some((problem, None))
}

/// The indexes of the rules that a misspelt rule's calls may fall through to. `intended` is `None`
/// if the intended pattern is not known.
fn fallback_rules(
    intended: Option<&RulePattern>,
    rules: &[&GatewayRule],
    protocol: &ProtocolAdapter,
) -> Vec<usize> {
    if let Some(intended) = intended {
        let is_match = |other: &&GatewayRule| other.pattern.covers(intended);
        let overlaps = |other: &&GatewayRule| {
            other.pattern.has_wildcard() && other.pattern.with_any_method().covers(intended)
        };
        let first_match = rules.iter().position(is_match);
        let is_any_method = intended.covers(&intended.with_any_method());
        return match first_match {
            None if is_any_method => (0..)
                .zip(rules)
                .filter(|(_, it)| overlaps(it))
                .map(|(at, _)| at)
                .collect(),
            first_match => first_match.into_iter().collect(),
        };
    }
    // In GraphQL, the rule for a root field also allows the fields nested under it.
    let is_wide = |other: &GatewayRule| {
        other.pattern.has_wildcard() || matches!(protocol, ProtocolAdapter::Graphql(_))
    };
    (0..)
        .zip(rules)
        .filter(|(_, it)| is_wide(it))
        .map(|(at, _)| at)
        .collect()
}

fn known_methods(protocol: &ProtocolAdapter) -> Vec<Vec<String>> {
    match protocol {
        ProtocolAdapter::A2a(_) => A2A_METHODS
            .map(|names| names.map(str::to_owned).to_vec())
            .to_vec(),
        ProtocolAdapter::Grpc(service) => {
            service.method_names().into_iter().map(Vec::from).collect()
        }
        _ => Vec::new(),
    }
}

fn graphql_root(name: &str) -> Option<&'static str> {
    GRAPHQL_ROOTS
        .into_iter()
        .find(|root| name == *root || name == root.to_lowercase())
}
