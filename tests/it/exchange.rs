//! `POST /oauth/token` with an OIDC token or a JWT-SVID.

use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

on_both_stores!(
    the_token_is_an_rfc_9068_jwt_with_the_attp_claim,
    a_changed_role_takes_effect_at_the_next_exchange,
    an_agent_belongs_to_the_source_that_enrolled_it,
    a_principal_claim_stays_within_its_source,
    the_token_rate_is_limited_for_each_agent,
);

async fn level(attp: &Attp, subject: &str) -> Value {
    claims(&attp.exchange(subject).await.access_token())["attp"]["trust_level"].clone()
}

async fn with_partner(store: Store, keys: &str) -> (Attp, Issuer) {
    let partner = Issuer::new("https://partner.example/");
    let table = "[[oidc]]\nname = 'partner'\nissuer = 'https://partner.example/'\naudiences = ['attp']\njwks_file = 'partner.json'";
    let setup = Setup::new(store).file("partner.json", &partner.key_set().to_string());
    (setup.tables(table).tables(keys).start().await, partner)
}

async fn the_token_is_an_rfc_9068_jwt_with_the_attp_claim(store: Store) {
    let attp = Attp::start(store).await;
    let answer = attp
        .exchange(&attp.issuer.token_with("a", 2, json!({"azp": "buyer"})))
        .await;
    assert_eq!(answer.headers["cache-control"], "no-store");
    assert_eq!(answer.json["token_type"], "Bearer");
    assert_eq!(answer.json["expires_in"], 300);
    assert_eq!(
        answer.json["issued_token_type"],
        "urn:ietf:params:oauth:token-type:access_token"
    );
    let token = answer.access_token();

    let keys = attp.get(As::Nobody, "/.well-known/jwks.json").await.ok();
    let keys: JwkSet = serde_json::from_value(keys).unwrap();
    let header = jsonwebtoken::decode_header(&token).unwrap();
    assert_eq!(header.typ.as_deref(), Some("at+jwt"));
    let key = DecodingKey::from_jwk(keys.find(&header.kid.unwrap()).unwrap()).unwrap();
    let mut validation = Validation::new(Algorithm::ES256);
    validation.set_audience(&[AUDIENCE]);
    validation.set_issuer(&[&attp.url]);
    let claims = jsonwebtoken::decode::<Value>(&token, &key, &validation)
        .unwrap()
        .claims;
    assert_eq!(
        (&claims["sub"], &claims["client_id"]),
        (&json!("a"), &json!("buyer"))
    );
    assert_eq!(claims["scope"], "payment_initiate data_*");
    assert_eq!(
        claims["attp"],
        json!({"trust_level": 2, "trust_label": "L2 -- Standard", "payment_enabled": true, "tx_limit": 10000,
               "day_limit": 50000, "scopes": "payment_initiate,data_*", "protocol_version": "1.0"})
    );
}

async fn a_changed_role_takes_effect_at_the_next_exchange(store: Store) {
    let attp = Setup::new(store).corp("max_level = 3").start().await;
    let old = attp.issuer.token_with("a", 3, json!({"iat": now() - 60}));
    for (role, expected) in [(2, 2), (4, 3), (1, 1)] {
        assert_eq!(level(&attp, &attp.issuer.token("a", role)).await, expected);
    }
    let token = attp.token("a", 1).await;
    assert_eq!(
        level(&attp, &old).await,
        1,
        "an older token does not bring a role back"
    );
    let silent = attp
        .issuer
        .token_with("a", 0, json!({"realm_access": null}));
    assert_eq!(level(&attp, &silent).await, 0);
    assert_eq!(
        attp.introspect(&token).await["attp"]["trust_level"],
        1,
        "no roles claim caps one token only"
    );
}

async fn an_agent_belongs_to_the_source_that_enrolled_it(store: Store) {
    let (attp, partner) = with_partner(store, "").await;
    attp.token("a", 1).await;
    attp.exchange(&partner.token("a", 4))
        .await
        .refused(400, &["invalid_request", "another source"]);
    let foreign = partner.token_with("a", 4, json!({"aud": AUDIENCE}));
    assert!(!attp.is_active(&foreign).await);
    attp.exchange(&partner.token("spiffe://example.org/a", 1))
        .await
        .refused(400, &["spiffe"]);
    assert_eq!(level(&attp, &partner.token("b", 4)).await, 4);
}

async fn a_principal_claim_stays_within_its_source(store: Store) {
    let (attp, partner) = with_partner(store, "principal_claim = '/org'").await;
    let of = |agent, org| partner.token_with(agent, 1, json!({"org": org}));
    attp.exchange(&of("a", "team")).await.ok();
    assert_eq!(attp.audit("team").await[0]["agentId"], "a");
    attp.exchange(&of("a", "elsewhere"))
        .await
        .refused(400, &["another principal"]);
    attp.exchange(&of("b", "corp"))
        .await
        .refused(400, &["another source"]);
    attp.exchange(&of("b", "system"))
        .await
        .refused(400, &["system"]);
}

async fn the_token_rate_is_limited_for_each_agent(store: Store) {
    let attp = Setup::new(store)
        .tables("[policy]\ntokens_per_minute = 5")
        .start()
        .await;
    let subject = attp.issuer.token("a", 1);
    let answers = futures_util::future::join_all((0..20).map(|_| attp.exchange(&subject))).await;
    let (issued, refused): (Vec<_>, Vec<_>) =
        answers.iter().partition(|answer| answer.status == 200);
    assert_eq!(issued.len(), 5);
    refused[0].refused(429, &["5 tokens a minute"]);
    assert!(
        (1..=60).contains(
            &refused[0].headers["retry-after"]
                .to_str()
                .unwrap()
                .parse::<u32>()
                .unwrap()
        )
    );
    attp.token("b", 1).await;
}

#[tokio::test]
async fn each_role_mode_gives_its_level() {
    for (keys, with_l3, with_none) in [
        ("", 3, 0),
        ("roles = 'cap'\ninitial_level = 1", 1, 0),
        ("roles = 'ignore'\ninitial_level = 2", 2, 2),
    ] {
        let attp = Setup::new(Store::Embedded).corp(keys).start().await;
        let later_spelling = json!({"realm_access": {"roles": ["mcps-l3", "attp-l1"]}});
        assert_eq!(
            level(&attp, &attp.issuer.token_with("a", 0, later_spelling)).await,
            with_l3,
            "{keys}"
        );
        let none = json!({"realm_access": {"roles": []}});
        assert_eq!(
            level(&attp, &attp.issuer.token_with("b", 0, none)).await,
            with_none,
            "{keys}"
        );
    }
}

#[tokio::test]
async fn a_jwt_svid_is_exchanged_as_often_as_it_is_sent() {
    let spire = Issuer::new("");
    let table =
        "[[spiffe]]\ntrust_domain = 'example.org'\nbundle_file = 'bundle.json'\ninitial_level = 1";
    let setup = Setup::new(Store::Embedded).file("bundle.json", &spire.key_set().to_string());
    let attp = setup.tables(table).start().await;
    let id = "spiffe://example.org/agent/pay";
    let svid = spire.sign(&json!({"sub": id, "aud": [attp.url], "exp": now() + 100}));
    attp.exchange(&svid).await.ok();
    let token = claims(&attp.exchange(&svid).await.access_token());
    assert_eq!(
        (&token["sub"], &token["attp"]["trust_level"]),
        (&json!(id), &json!(1))
    );
    assert_eq!(
        token["exp"],
        claims(&svid)["exp"],
        "never past the subject token"
    );
    attp.operate(id, "kill").await;
    attp.exchange(&svid)
        .await
        .refused(400, &["ATTP-KILL-SWITCH-ACTIVE"]);
}

#[tokio::test]
async fn audiences_must_be_known_and_scopes_only_narrow() {
    let attp = Attp::start(Store::Embedded).await;
    let subject = attp.issuer.token("a", 2);
    let ask = async |more: &[(&str, &str)]| attp.exchange_with(As::Nobody, &subject, more).await;
    let both = [
        ("audience", AUDIENCE),
        ("resource", OTHER_AUDIENCE),
        ("resource", AUDIENCE),
        ("scope", "data_read"),
    ];
    let token = claims(&ask(&both).await.access_token());
    assert_eq!(token["aud"], json!([AUDIENCE, OTHER_AUDIENCE]));
    assert_eq!(token["attp"]["scopes"], "data_read");

    ask(&[])
        .await
        .refused(400, &["invalid_target", "several audiences"]);
    ask(&[("audience", AUDIENCE), ("audience", "elsewhere")])
        .await
        .refused(400, &["invalid_target", "elsewhere"]);
    for scope in ["admin", "*", "data_read,admin", "payment_initiate data"] {
        ask(&[("audience", AUDIENCE), ("scope", scope)])
            .await
            .refused(400, &["invalid_scope"]);
    }
}

#[tokio::test]
async fn client_authentication_is_optional_and_checked_when_sent() {
    let attp = Attp::start(Store::Embedded).await;
    let (subject, secret) = (attp.issuer.token("a", 2), secret_of("shop"));
    let ask = async |who, more: &[(&str, &str)]| {
        attp.exchange_with(who, &subject, &[more, &[("audience", AUDIENCE)]].concat())
            .await
    };
    let by_form = [("client_id", "shop"), ("client_secret", secret.as_str())];
    for answer in [ask(As::SHOP, &[]).await, ask(As::Nobody, &by_form).await] {
        assert_eq!(claims(&answer.access_token())["client_id"], "shop");
    }
    let unproved = ask(As::Nobody, &[("client_id", "shop")]).await;
    assert_eq!(claims(&unproved.access_token())["client_id"], "a");
    let namesake = attp
        .exchange(&attp.issuer.token_with("a", 2, json!({"azp": "shop"})))
        .await;
    assert_eq!(claims(&namesake.access_token())["client_id"], "a");
    let wrong = ask(As::Client("stranger"), &[]).await;
    wrong.refused(401, &["invalid_client"]);
    assert_eq!(wrong.headers["www-authenticate"], "Basic realm=\"attp\"");
    ask(As::Nobody, &[("client_id", "shop"), ("client_secret", "x")])
        .await
        .refused(401, &["invalid_client"]);
    ask(As::SHOP, &by_form).await.refused(400, &["not both"]);
}

#[tokio::test]
async fn a_refusal_names_its_cause_and_leaves_no_trace_of_the_token() {
    let attp = Attp::start(Store::Embedded).await;
    let with = |changes| attp.issuer.token_with("a", 2, changes);
    let unsigned = format!(
        "{}.{}.",
        base64url(r#"{"alg":"none"}"#),
        base64url(claims(&with(json!({}))).to_string())
    );
    let hmac = jsonwebtoken::EncodingKey::from_secret(attp.issuer.key_set().to_string().as_bytes());
    let hmac = jsonwebtoken::encode(
        &jsonwebtoken::Header::default(),
        &claims(&unsigned),
        &hmac.unwrap(),
    )
    .unwrap();
    let refusals = [
        (unsigned, "unsigned"),
        (hmac, "HMAC"),
        (Issuer::new(&attp.issuer.url).token("a", 2), "signature"),
        (with(json!({"exp": now() - 2})), "expired"),
        (with(json!({"aud": "account"})), "audience mapper"),
        (with(json!({"sub": null})), "basic"),
        (with(json!({"sub": ".."})), "URL path"),
        (
            with(json!({"iss": "https://\u{e9}vil.example/\"\n"})),
            "vil.example",
        ),
        (with(json!({"sub": "a".repeat(2049)})), "2,048 bytes"),
        (with(json!({"padding": "a".repeat(33_000)})), "32 KiB"),
    ];
    for (token, cause) in &refusals {
        let answer = attp.exchange(token).await;
        answer.refused(400, &["invalid_request", "ATTP-IDENTITY-INVALID", cause]);
        let description = answer.json["error_description"].as_str().unwrap();
        assert!(
            description
                .chars()
                .all(|c| matches!(c, ' '..='~') && !"\"\\".contains(c)),
            "{description}"
        );
    }
    assert_eq!(attp.audit("corp").await, [""; 0]);

    let ours = attp.token("a", 2).await;
    attp.introspect(&ours).await;
    attp.operate("a", "kill").await;
    let log = attp.log();
    assert!(
        log.lines()
            .all(|line| serde_json::from_str::<Value>(line).is_ok()),
        "{log}"
    );
    assert!(
        log.contains("audience mapper") && !log.contains("eyJ") && !log.contains("-secret-"),
        "{log}"
    );
}

#[tokio::test]
async fn a_malformed_request_names_the_parameter_or_limit() {
    let attp = Attp::start(Store::Embedded).await;
    let subject = attp.issuer.token("a", 2);
    let send = async |form: &[(&str, &str)]| attp.post_form(As::Nobody, "/oauth/token", form).await;
    send(&[])
        .await
        .refused(400, &["invalid_request", "grant_type is missing"]);
    send(&[("grant_type", "password")])
        .await
        .refused(400, &["unsupported_grant_type"]);
    send(&[("grant_type", EXCHANGE), ("subject_token", &subject)])
        .await
        .refused(400, &["subject_token_type is missing"]);
    attp.exchange_with(As::Nobody, &subject, &[("subject_token", "x")])
        .await
        .refused(400, &["more than once"]);
    attp.post(As::Nobody, "/oauth/token", json!({}))
        .await
        .refused(400, &["must be a form"]);
    let huge = attp
        .request(As::Nobody, Method::POST, "/oauth/token")
        .body("a".repeat(2 << 20));
    Answer::of(huge).await.refused(413, &["1 MiB"]);
}
