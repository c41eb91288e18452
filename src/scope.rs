//! Scope matching. A scope is an action name, or a prefix followed by `*`, which matches every name
//! with that prefix.

/// Whether any pattern allows `wanted`. If `wanted` is itself a pattern, only an equal or wider
/// pattern covers it.
pub fn covers(patterns: &[String], wanted: &str) -> bool {
    patterns.iter().any(|pattern| includes(pattern, wanted))
}

/// The scopes that both lists allow, in the order of `a`, omitting any that another entry covers.
pub fn intersect(a: &[String], b: &[String]) -> Vec<String> {
    let mut both: Vec<String> = Vec::new();
    for left in a {
        for right in b {
            let narrower = match (includes(left, right), includes(right, left)) {
                (true, _) => right,
                (_, true) => left,
                _ => continue,
            };
            if !covers(&both, narrower) {
                both.retain(|kept| !includes(narrower, kept));
                both.push(narrower.clone());
            }
        }
    }
    both
}

fn includes(pattern: &str, wanted: &str) -> bool {
    match pattern.strip_suffix('*') {
        // Compare prefixes without the `*`, so that `a**` (prefix `a*`) does not cover all of `a*`.
        Some(prefix) => wanted
            .strip_suffix('*')
            .unwrap_or(wanted)
            .starts_with(prefix),
        None => pattern == wanted,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(text: &str) -> Vec<String> {
        text.split_whitespace().map(Into::into).collect()
    }

    #[test]
    fn a_pattern_is_covered_only_by_an_equal_or_wider_one() {
        for (patterns, wanted, covered) in [
            ("pay", "pay", true),
            ("pay", "payment", false),
            ("pay*", "pay", true),
            ("pay*", "payment*", true),
            ("pay*", "pay*", true),
            ("payment*", "pay*", false),
            ("pay", "pay*", false),
            ("pay**", "pay*", false),
            ("*", "*", true),
            ("", "pay", false),
        ] {
            assert_eq!(
                covers(&list(patterns), wanted),
                covered,
                "{patterns} {wanted}"
            );
        }
    }

    #[test]
    fn an_intersection_keeps_the_narrower_of_each_pair() {
        let both = intersect(
            &list("pay* read write"),
            &list("payment_x payment* r* admin"),
        );
        assert_eq!(both, list("payment* read"));
        assert_eq!(intersect(&list("*"), &list("b a")), list("b a"));
    }
}
