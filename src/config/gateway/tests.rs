use super::*;

const TOP: &str = "authority = 'http://127.0.0.1:1'\nclient_id = 'shop'\nclient_secret = 's'\naudience = 'https://shop.example'\n";
const UPSTREAM: &str = "upstream = 'http://127.0.0.1:2'\n";

fn load(text: &str) -> Result<GatewayConfig, ConfigError> {
    GatewayConfig::from_document(&ConfigDocument::new(
        Path::new("gateway.toml"),
        &format!("{TOP}{text}"),
    ))
}

#[test]
fn each_mistake_is_named_with_its_line() {
    let pay = "[[rules]]\nmatch = 'POST /pay'\naction = 'pay'\n";
    for (text, expected) in [
        (
            format!("{pay}magnitud = '/a'"),
            "line 9: `rules[0].magnitud`: unknown key; the nearest known key is `magnitude`",
        ),
        (
            format!("{pay}magnitude = 'amount'"),
            "line 9: `rules[0].magnitude`: is not a JSON Pointer",
        ),
        (format!("{pay}counterparty = 'to'"), "is not a JSON Pointer"),
        (
            format!("{pay}magnitude = '/a'\ncurrency = 'currency'"),
            "must be a code in capitals",
        ),
        (
            format!("{pay}unit = 'major'"),
            "`rules[0].magnitude`: is missing",
        ),
        (
            format!("{pay}public = true"),
            "cannot stand beside `action`",
        ),
        (format!("{pay}min_level = 5"), "from 0 to 4"),
        (
            "[[rules]]\nmatch = '/pay'".into(),
            "must be a method and a path",
        ),
        (
            "[[rules]]\nmatch = 'GET /a*'".into(),
            "only as whole segments",
        ),
        (
            "[[rules]]\nmatch = 'POST /pay'\nmagnitude = '/a'".into(),
            "`rules[0].action`: is missing",
        ),
        (
            "protocol = 'a2a'\n[[rules]]\nmatch = '*'".into(),
            "messages would not pass the gates",
        ),
        (
            "protocol = 'mcp'\n[[rules]]\nmatch = 'POST /pay'".into(),
            "must be one name",
        ),
        (
            "protocol = 'grpc'\n[[rules]]\nmatch = 'a.B/C'\naction = 'pay'\nmagnitude = '/a'"
                .into(),
            "`descriptor_set` must describe",
        ),
        (
            format!("allowed_origins = ['https://*.example']\n{pay}"),
            "`allowed_origins[0]`: must be a scheme and a host",
        ),
        (
            format!("upstream_idle_seconds = -1\n{pay}"),
            "must be from 0 to 3600",
        ),
        (
            "[[rules]]\nmatch = 'POST /users/<id>/pay'".into(),
            "looks like a placeholder",
        ),
        (
            format!("{pay}allowed_origins = []"),
            "move it above the first table",
        ),
        (format!("forward_auth = true\n{pay}"), "cannot stand beside"),
        (format!("outage_grace_seconds = 301\n{pay}"), "limit of 300"),
    ] {
        let error = load(&format!("{UPSTREAM}{text}"))
            .err()
            .unwrap_or_else(|| panic!("{text} was accepted"))
            .0;
        assert!(error.contains(expected), "{text}\n{error}");
    }
    assert!(
        load(pay)
            .err()
            .unwrap()
            .0
            .contains("`upstream`: is missing")
    );
}

#[test]
fn the_public_url_follows_the_address_unless_that_says_nothing() {
    for (top, expected) in [
        ("", "http://127.0.0.1:8471"),
        ("listen = '0.0.0.0:80'\n", "https://shop.example"),
        (
            "public_url = 'https://API.example:443/shop/'\n",
            "https://api.example/shop",
        ),
    ] {
        let config = load(&format!("{UPSTREAM}{top}[[rules]]\nmatch = '*'")).unwrap();
        assert_eq!(config.gateway.guard.0.public_url, expected);
    }
}

#[test]
fn a_rule_that_an_earlier_one_hides_is_pointed_out() {
    for (first, second, hidden) in [
        ("*", "POST /pay", true),
        ("POST /pay", "POST /pay", true),
        ("POST /a/**", "POST /a/*", true),
        ("POST /a/*", "POST /a/{id}/pay", true),
        ("POST /pay", "* /pay", false),
        ("POST /a/*", "POST /a/**", false),
        ("POST /a/{id}", "POST /a/*", false),
        ("POST /a/{id}/**", "POST /a/**", false),
    ] {
        let config = load(&format!(
            "{UPSTREAM}[[rules]]\nmatch = '{first}'\n[[rules]]\nmatch = '{second}'"
        ))
        .unwrap();
        assert_eq!(
            config
                .warnings
                .concat()
                .contains("rules[1] is never reached"),
            hidden,
            "{first}, {second}"
        );
    }
}

#[test]
fn a_dead_rule_is_an_error_if_its_calls_fall_to_a_looser_one() {
    let pays =
        |name: &str| format!("[[rules]]\nmatch = '{name}'\naction = 'pay'\nmagnitude = '/a'\n");
    let reads = |name: &str| format!("[[rules]]\nmatch = '{name}'\naction = 'read'\n");
    let load = |protocol: &str, rules: [String; 2]| {
        let top = format!(
            "protocol = '{protocol}'\nupstream = 'http://127.0.0.1:2/api'\npublic_url = 'https://shop.example/gw'"
        );
        load(&format!("{top}\n{}", rules.concat()))
    };
    for (protocol, rules, cause) in [
        ("rest", [reads("*"), pays("POST /pay")], "never reached"),
        (
            "rest",
            [reads("POST /pay"), pays("POST /pay")],
            "never reached",
        ),
        (
            "rest",
            [reads("POST /u/{id}/*"), pays("POST /u/:id/pay")],
            "never reached",
        ),
        (
            "rest",
            [pays("ANY /pay"), reads("POST /**")],
            "the method ANY",
        ),
        (
            "rest",
            [pays("POST /api/pay"), reads("*")],
            "the path of `upstream`",
        ),
        (
            "rest",
            [pays("POST /gw/pay"), reads("*")],
            "the path of `public_url`",
        ),
        ("mcp", [reads("pay*"), pays("pay_bill")], "never reached"),
        ("mcp", [pays("tools/call"), reads("*")], "by its own name"),
        ("a2a", [reads("message/*"), pays("Send*")], "never reached"),
        (
            "a2a",
            [pays("SendMesage"), reads("*")],
            "the nearest is SendMessage",
        ),
        (
            "graphql",
            [reads("Mutation.*"), pays("pay")],
            "never reached",
        ),
        (
            "graphql",
            [reads("bank.*"), pays("Mutation.bank.pay")],
            "never reached",
        ),
        (
            "graphql",
            [pays("BankMutations.pay"), reads("bank")],
            "only by its path",
        ),
    ] {
        let error = load(protocol, rules.clone())
            .err()
            .unwrap_or_else(|| panic!("{rules:?}"))
            .0;
        assert!(
            error.contains(cause) && error.contains("which checks less"),
            "{error}"
        );
    }
    for (protocol, rules, warnings) in [
        ("rest", [pays("POST /**"), pays("POST /pay")], 1),
        ("rest", [pays("ANY /pay"), reads("GET /other")], 1),
        ("rest", [reads("POST /pay/quote"), pays("POST /pay/*")], 0),
        ("graphql", [reads("Query.*"), pays("pay")], 0),
        ("graphql", [reads("*"), pays("bank.pay")], 1),
        ("rest", [pays("POST /*/pay"), reads("* /**")], 1),
        ("rest", [pays("POST /pay"), reads("GET /**")], 0),
    ] {
        assert_eq!(
            load(protocol, rules.clone()).unwrap().warnings.len(),
            warnings,
            "{rules:?}"
        );
    }
}
