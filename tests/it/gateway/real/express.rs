//! Express, whose router takes several spellings of a path for one.

use super::*;

const NOTES: &str = "[[rules]]\nmatch = 'POST /payments/*'\n";
const THE_REST: &str = "[[rules]]\nmatch = '* /**'\n";
const FORTUNE: u64 = 99_000_000;

async fn pay(to: &Gateway, token: &str, target: &str, cents: u64) -> u16 {
    let headers = format!("authorization: Bearer {token}\r\ncontent-type: application/json\r\n");
    let body = json!({"amount": cents, "to": "Acme"}).to_string();
    to.raw(&format!("POST {target}"), &headers, &body).await
}

/// Whatever Express pays for one of these has been decided and counted.
async fn assert_all_counted(attp: &Attp, shop: &Gateway, rules: &str, targets: &[&str]) {
    let gateway = Gateway::before(attp, shop.port, rules);
    for target in targets {
        // New agents, so that no refusal is only the effect of an earlier one.
        let restricted = attp.token(&unique(), 1).await;
        let status = pay(&gateway, &restricted, target, FORTUNE).await;
        assert_eq!(books(shop).await, json!([]), "{target} under\n{rules}");
        assert!(status < 500, "{status} for {target} under\n{rules}");

        let token = attp.token(&unique(), 2).await;
        pay(&gateway, &token, target, 100).await;
        let paid: Vec<u64> = serde_json::from_value(books(shop).await).unwrap();
        assert_eq!(
            attp.spent(&token).await,
            paid.iter().sum::<u64>(),
            "{target} under\n{rules}"
        );
    }
}

async fn assert_express_pays(shop: &Gateway, targets: &[&str]) {
    for target in targets {
        pay(shop, "none", target, 1).await;
        assert_eq!(books(shop).await, json!([1]), "{target}");
    }
}

#[tokio::test]
#[ignore = "needs the npm peers"]
async fn no_spelling_of_a_payment_passes_under_a_wildcard_in_any_order_of_rules() {
    let attp = Attp::start(Store::Embedded).await;
    let shop = node_server(&attp, "express_shop.js");
    let routed = [
        "/payments",
        "/payments/",
        "/payments/?page=1",
        "/payments?",
        "/PAYMENTS",
        "/Payments/",
        "/payments#x",
        "/payments/#x",
        "/payments\\#",
        "http://127.0.0.1/payments/",
    ];
    assert_express_pays(&shop, &routed).await;
    // Express pays for these only once something has tidied them.
    let untidy = [
        "/payments//",
        "//payments/",
        "/payments/.",
        "/payments/%2e",
        "/payments/7/..",
        "/%70ayments/",
    ];
    for rules in [
        [NOTES, PAY, ""],
        [PAY, NOTES, ""],
        [NOTES, PAY, THE_REST],
        [PAY, NOTES, THE_REST],
    ] {
        let rules = rules.concat();
        assert_all_counted(&attp, &shop, &rules, &[&routed[..], &untidy].concat()).await;

        let gateway = Gateway::before(&attp, shop.port, &rules);
        let token = attp.token(&unique(), 2).await;
        assert_eq!(pay(&gateway, &token, "/payments", 100).await, 200);
        assert_eq!(pay(&gateway, &token, "/payments/7", FORTUNE).await, 200);
        assert_eq!(books(&shop).await, json!([100]));
    }
}

#[tokio::test]
#[ignore = "needs the npm peers"]
async fn a_rule_written_as_an_express_route_counts_that_routes_payments() {
    let attp = Attp::start(Store::Embedded).await;
    let shop = node_server(&attp, "express_shop.js");
    let rules = [PAY, &payment_rule("POST /users/:id/payments"), THE_REST].concat();
    let routed = [
        "/users/7/payments",
        "/users/7/payments/",
        "/Users/7/Payments",
        "/users/:id/payments",
        "/users/a.b/payments",
        "/users/%20/payments",
        "/users/a%2Fb/payments",
        "/users/../payments",
    ];
    assert_express_pays(&shop, &routed).await;
    assert_all_counted(&attp, &shop, &rules, &routed).await;

    let gateway = Gateway::before(&attp, shop.port, &rules);
    let token = attp.token("a", 2).await;
    assert_eq!(pay(&gateway, &token, routed[0], 100).await, 200);
    assert_eq!(
        (books(&shop).await, attp.spent(&token).await),
        (json!([100]), 100)
    );
}
