//! Finds rules that no call reaches. Such a rule is usually the stricter one, and its writer
//! believes that it holds. So it is an error if its calls fall to a looser rule, else a warning.

use crate::config::InvalidSetting;
use crate::gateway::{A2A_METHODS, Path, Pattern, Protocol, Rule, Rules, field_names, names_below};

const GRAPHQL_ROOTS: [&str; 3] = ["Mutation", "Query", "Subscription"];

/// `public_url` is what callers put before the path. Gives the warnings.
pub fn check(
    Rules(rules): &Rules,
    protocol: &Protocol,
    public_url: &str,
) -> Result<Vec<String>, InvalidSetting> {
    if rules.is_empty() {
        return Ok(vec![
            "there is no [[rules]] entry, so every call will be denied".into(),
        ]);
    }
    let rules: Vec<&Rule> = rules.iter().map(|rule| &**rule).collect();
    let mut warnings = Vec::new();
    for (index, rule) in rules.iter().enumerate() {
        let earlier = rules.get(..index).unwrap_or_default();
        let (problem, heirs) = if let Some(hiders) = hidden_by(rule, earlier, protocol) {
            let first = hiders.first().copied().unwrap_or_default();
            let problem = format!(
                "is never reached, because rules[{first}] matches all that it does; the first match wins, so move it up"
            );
            (problem, hiders)
        } else if let Some((problem, meant)) = misspelling(rule, protocol, public_url) {
            (problem, heirs_of(meant.as_ref(), &rules, protocol))
        } else {
            continue;
        };
        let is_looser = |at: &&usize| rules.get(**at).is_some_and(|it| !it.is_as_strict_as(rule));
        match heirs.iter().find(is_looser) {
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
    let takes_all = |rule: &&Rule| match &rule.pattern {
        Pattern::Name(name) => matches!(name.as_str(), "*" | "Mutation.*" | "mutation.*"),
        route => Pattern::route("POST /*").is_ok_and(|posts| route.covers(&posts)),
    };
    let catch_all = rules
        .iter()
        .position(|rule| takes_all(rule) && !rule.moves_money());
    if let Some(index) = catch_all.filter(|_| rules.iter().any(|rule| rule.moves_money())) {
        warnings.push(format!(
            "rules[{index}] takes every other call and counts no amount, so a payment whose rule is missing or misspelt passes uncounted; it is safer to name the calls that it is for"
        ));
    }
    Ok(warnings)
}

/// The earlier rules that take this rule's calls, if they take them all.
fn hidden_by(rule: &Rule, earlier: &[&Rule], protocol: &Protocol) -> Option<Vec<usize>> {
    let first = |takes: &dyn Fn(&Rule) -> bool| {
        let applies = |other: &Rule| other.receiver.is_none() || other.receiver == rule.receiver;
        earlier
            .iter()
            .position(|other| applies(other) && takes(other))
    };
    let calls = named_calls(rule, protocol);
    if calls.is_empty() {
        return first(&|other| other.pattern.covers(&rule.pattern)).map(|at| vec![at]);
    }
    let taker = |names: &Vec<String>| {
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        // Below an allowed GraphQL field, a wildcard for root fields does not apply.
        let is_nested = matches!(protocol, Protocol::Graphql(_))
            && names.first().is_some_and(|it| it.contains('.'));
        first(&|other| {
            names.iter().any(|name| other.pattern.fits_name(name))
                && (!is_nested || names_below(other, &names))
        })
    };
    calls.iter().map(taker).collect()
}

/// Where a call has several names: those of each call that the rule is known to be for.
fn named_calls(rule: &Rule, protocol: &Protocol) -> Vec<Vec<String>> {
    let Pattern::Name(name) = &rule.pattern else {
        return Vec::new();
    };
    if !matches!(protocol, Protocol::Graphql(_)) {
        let mut known = known_methods(protocol);
        known.retain(|names| names.iter().any(|name| rule.pattern.fits_name(name)));
        // A wildcard may be for the methods that the descriptors lack.
        let is_open = matches!(protocol, Protocol::Grpc(_))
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

/// Why the rule probably matches none of the calls that it is meant for, and a pattern for those.
fn misspelling(
    rule: &Rule,
    protocol: &Protocol,
    public_url: &str,
) -> Option<(String, Option<Pattern>)> {
    let name = match (&rule.pattern, protocol) {
        (Pattern::Name(name), _) => name,
        (route, _) if let Some(method) = route.unknown_method() => {
            let problem = format!(
                "has the method {method}, which HTTP does not have; for any method, write *"
            );
            return Some((problem, Some(route.with_any_method())));
        }
        (route, Protocol::Rest(upstream)) => {
            let public = url::Url::parse(public_url).ok();
            let public = public.and_then(|url| Path::normalise(url.path()).ok());
            let bases = [
                ("upstream", Some(upstream.path.clone())),
                ("public_url", public),
            ];
            return bases.into_iter().find_map(|(key, base)| {
                let problem = format!("begins with the path of `{key}`; rules match the path that the gateway is sent, so leave that out");
                Some((problem, Some(route.below(base?.trimmed())?)))
            });
        }
        _ => return None,
    };
    let problem = match protocol {
        Protocol::Mcp(_) if name.starts_with("tools/") && name != "tools/list" => {
            "matches no call, because a tool is matched by its own name; for all tools, write *"
                .into()
        }
        Protocol::Graphql(_) => {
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
            let near = near.filter(|_| !known.iter().any(|it| rule.pattern.fits_name(it)))?;
            format!("matches no known method; the nearest is {near}")
        }
    };
    Some((problem, None))
}

/// The rules to which the calls of a misspelt one may fall. `meant` is `None` where they are not known.
fn heirs_of(meant: Option<&Pattern>, rules: &[&Rule], protocol: &Protocol) -> Vec<usize> {
    if let Some(meant) = meant {
        let takes = |other: &&Rule| other.pattern.covers(meant);
        let overlaps = |other: &&Rule| {
            other.pattern.has_wildcard() && other.pattern.with_any_method().covers(meant)
        };
        let taker = rules.iter().position(takes);
        let is_any_method = meant.covers(&meant.with_any_method());
        return match taker {
            None if is_any_method => (0..)
                .zip(rules)
                .filter(|(_, it)| overlaps(it))
                .map(|(at, _)| at)
                .collect(),
            taker => taker.into_iter().collect(),
        };
    }
    // In GraphQL, the rule for any root field also opens the fields below it.
    let is_wide =
        |other: &Rule| other.pattern.has_wildcard() || matches!(protocol, Protocol::Graphql(_));
    (0..)
        .zip(rules)
        .filter(|(_, it)| is_wide(it))
        .map(|(at, _)| at)
        .collect()
}

fn known_methods(protocol: &Protocol) -> Vec<Vec<String>> {
    match protocol {
        Protocol::A2a(_) => A2A_METHODS
            .map(|names| names.map(str::to_owned).to_vec())
            .to_vec(),
        Protocol::Grpc(service) => service.method_names().into_iter().map(Vec::from).collect(),
        _ => Vec::new(),
    }
}

fn graphql_root(name: &str) -> Option<&'static str> {
    GRAPHQL_ROOTS
        .into_iter()
        .find(|root| name == *root || name == root.to_lowercase())
}
