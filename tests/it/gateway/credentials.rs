//! Every way in which a caller can prove itself, and how each fails.

use attp::guard::RequestSigner;
use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use super::rig::*;
use crate::support::pki::{Certified, ca, svid};
use crate::support::*;

const BODY: &str = r#"{"amount":100,"to":"Acme"}"#;
const BUYER: &str = "spiffe://example.org/buyer";
const ME: &str = "[[rules]]\nmatch = '* /me'\n";

/// The five lines of the REST binding, written out without the product's help.
fn signed(
    request: RequestBuilder,
    key: &OwnKey,
    agent: &str,
    path: &str,
    seconds: i64,
) -> RequestBuilder {
    let (nonce, ms) = (unique(), seconds * 1000);
    let signature = key.sign(format!("POST\n{path}\n{}\n{nonce}\n{ms}", sha256_hex(BODY)));
    request
        .header("X-ATTP-Agent-Id", agent)
        .header("X-ATTP-Nonce", nonce)
        .header("X-ATTP-Timestamp", ms)
        .header("X-ATTP-Signature", signature)
        .header("X-ATTP-Trust-Level", 4)
}

async fn twice(request: RequestBuilder) -> Answer {
    Answer::of(request.try_clone().unwrap()).await.ok();
    Answer::of(request).await
}

#[tokio::test]
async fn signed_headers_are_good_once_and_for_exactly_that_request() {
    let rig = Rig::start(&format!("{PAY}{ME}")).await;
    rig.attp.principal(json!({"id": "acme"})).await;
    let key = rig.attp.register("acme", "signer", 2).await;
    for path in ["/payments?x=1", "/me"] {
        twice(signed(
            rig.gateway.post(path, BODY),
            &key,
            "signer",
            path,
            now(),
        ))
        .await
        .refused(401, &["ATTP-NONCE-REPLAY"]);
        let (head, body) = rig.service.only_arrival();
        assert_eq!(
            (header(&head.headers, "x-attp-trust-level"), body.as_str()),
            ("2", BODY)
        );
        assert!(!head.headers.contains_key("x-attp-signature"));
    }
    for (path, body, key, seconds, cause) in [
        ("/payments", r#"{"amount":900}"#, &key, now(), "five lines"),
        ("/payments?x=1", BODY, &key, now(), "five lines"),
        ("/payments", BODY, &OwnKey::p256(), now(), "five lines"),
        (
            "/payments",
            BODY,
            &key,
            now() - 400,
            "ATTP-TIMESTAMP-EXPIRED",
        ),
    ] {
        Answer::of(signed(
            rig.gateway.post(path, body),
            key,
            "signer",
            "/payments",
            seconds,
        ))
        .await
        .refused(401, &[cause]);
    }
    rig.attp.operate("signer", "kill").await;
    Answer::of(signed(
        rig.gateway.post("/me", BODY),
        &key,
        "signer",
        "/me",
        now(),
    ))
    .await
    .refused(403, &["KILL"]);
    rig.service.saw_nothing();
}

#[tokio::test]
async fn a_platform_cannot_stretch_one_signature_over_two_actions() {
    let attp = Attp::start(Store::Embedded).await;
    attp.principal(json!({"id": "acme"})).await;
    let key = attp.register("acme", "signer", 2).await;
    let ms = now() * 1000;
    let proof = json!({"type": "rest", "agentId": "signer", "method": "GET", "path": "/", "bodyHash": sha256_hex(""), "nonce": "n", "timestamp": ms, "signature": key.sign(format!("GET\n/\n{}\nn\n{ms}", sha256_hex("")))});
    let act = async |client, verified: bool, proof: &Value| {
        let body = json!({"proof": proof, "proofVerified": verified, "actionId": unique(), "action": "data_read"});
        attp.post(As::Client(client), "/v1/actions", body)
            .await
            .ok()["code"]
            .take()
    };
    let verified = attp
        .post(As::SHOP, "/v1/credentials/verify", json!({"proof": proof}))
        .await
        .ok();
    assert_eq!(
        verified,
        json!({"verified": true, "agentId": "signer", "trustLevel": 2, "scopes": ["payment*", "data_read"]})
    );
    assert_eq!(act("shop", false, &proof).await, "ATTP-NONCE-REPLAY");
    assert_eq!(act("other", true, &proof).await, "ATTP-NONCE-REPLAY");
    assert_eq!(act("shop", true, &proof).await, Value::Null);
    assert_eq!(act("shop", true, &proof).await, "ATTP-NONCE-REPLAY");
    assert_eq!(
        act("shop", false, &merged(proof, json!({"nonce": "fresh"}))).await,
        "ATTP-IDENTITY-INVALID"
    );
}

#[tokio::test]
async fn an_svid_signs_with_its_certificate_or_binds_a_token_to_it() {
    let root = Certified::root("root");
    let middle = root.issue(ca("middle"));
    let (leaf, foreign) = (
        middle.issue(svid(BUYER)),
        Certified::root("root").issue(svid(BUYER)),
    );
    let table = "[[spiffe]]\ntrust_domain = 'example.org'\nbundle_file = 'bundle.pem'\nscopes = ['payment_initiate']\ninitial_level = 1";
    let forwarded = "trusted_proxies = ['127.0.0.1']\nclient_certificate_header = 'X-Cert'";
    let setup = Setup::new(Store::Embedded)
        .file("bundle.pem", &root.pem())
        .file("server.pem", &bundled(&[&server_certificate()]));
    let rig = Rig::with(setup.top(forwarded).tables(table), PAY).await;
    let chain = leaf.pem() + &middle.pem();
    let send = async |agent: &str, holder: &Certified, chain: &str| {
        let signer = RequestSigner::new(agent, &holder.key.serialize_pem())
            .unwrap()
            .with_certificates(chain)
            .unwrap();
        Answer::of(
            rig.gateway
                .post("/payments", BODY)
                .headers(signer.sign("POST", "/payments", BODY.as_bytes()).unwrap()),
        )
        .await
    };
    send(BUYER, &foreign, &chain)
        .await
        .refused(401, &["certificate's key"]);
    send(BUYER, &foreign, &foreign.pem())
        .await
        .refused(401, &["ATTP-IDENTITY-INVALID"]);
    send("a", &leaf, &chain)
        .await
        .refused(401, &["another agent's"]);
    send(BUYER, &leaf, &chain).await.ok();
    assert_eq!(
        header(&rig.service.only_arrival().0.headers, "x-attp-agent-id"),
        BUYER
    );

    let token = rig
        .attp
        .with_header("X-Cert", &encoded(&chain), &CLIENT_CREDENTIALS)
        .await
        .access_token();
    let over_tls = Gateway::before(
        &rig.attp,
        rig.service.port,
        &format!("[tls]\ncert_file = 'server.pem'\nkey_file = 'server.pem'\n{PAY}"),
    );
    for (identity, status) in [
        (Some(bundled(&[&leaf, &middle])), 200),
        (Some(bundled(&[&foreign])), 401),
        (None, 401),
    ] {
        let request = tls_client(identity.as_deref())
            .build()
            .unwrap()
            .post(format!("https://127.0.0.1:{}/payments", over_tls.port));
        let request = request
            .header("X-Cert", encoded(&chain))
            .bearer_auth(&token)
            .json(&json!({"amount": 1}));
        assert_eq!(Answer::of(request).await.status, status);
    }
    rig.service.only_arrival();
    rig.attp.operate(BUYER, "kill").await;
    send(BUYER, &leaf, &chain).await.refused(403, &["KILL"]);
}

#[tokio::test]
async fn a_dpop_token_needs_a_fresh_proof_for_this_url() {
    let rig = Rig::start(&format!(
        "public_url = 'https://shop.example/api'\n{PAY}{ME}"
    ))
    .await;
    let (key, subject) = (DpopKey::generate(), rig.attp.issuer.token("a", 2));
    let request = rig
        .attp
        .request(As::Nobody, Method::POST, "/oauth/token")
        .form(&exchange_form(&subject));
    let token = Answer::of(request.header(
        "DPoP",
        key.proof(&format!("{}/oauth/token", rig.attp.url), json!({})),
    ))
    .await
    .access_token();
    let with_proof = |key: &DpopKey, path: &str, url: &str| {
        let proof = key.proof(
            &format!("{url}{path}"),
            json!({"ath": sha256_base64url(&token)}),
        );
        rig.gateway
            .post(path, BODY)
            .header("authorization", format!("DPoP {token}"))
            .header("DPoP", proof)
    };
    for path in ["/payments", "/me"] {
        rig.gateway
            .send(&token, path, BODY)
            .await
            .refused(401, &["bound to a DPoP key"]);
        Answer::of(with_proof(
            &DpopKey::generate(),
            path,
            "https://shop.example/api",
        ))
        .await
        .refused(401, &["another DPoP key"]);
        Answer::of(with_proof(&key, path, &rig.gateway.url))
            .await
            .refused(401, &["htu"]);
        twice(with_proof(&key, path, "https://shop.example/api"))
            .await
            .refused(401, &["ATTP-NONCE-REPLAY"]);
        assert!(!rig.service.only_arrival().0.headers.contains_key("dpop"));
    }
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn an_rfc_9421_signature_must_cover_the_method_the_url_and_the_body() {
    let rig = Rig::start(PAY).await;
    let mut peer = Peer::start(&rig.attp, "signature_peer.py");
    rig.attp.principal(json!({"id": "acme"})).await;
    let (p256, ed25519) = (
        rig.attp.register("acme", "signer", 2).await,
        OwnKey::ed25519(),
    );
    let agent = json!({"principalId": "acme", "agentId": "ed", "level": 2, "scope": ["payment*"], "publicKey": ed25519.public_pem()});
    rig.attp.post(As::OPS, "/v1/agents", agent).await.ok();
    let usual = json!({
        "url": format!("{}/payments?x=1", rig.gateway.url), "body": BODY, "agent": "signer", "key": p256.private_pem(),
        "algorithm": "ECDSA_P256_SHA256", "covered": ["@method", "@target-uri", "content-digest", "content-type"],
    });
    let mut sign = |changes: Value, body: &'static str| {
        let headers: std::collections::HashMap<String, String> =
            serde_json::from_value(peer.ask("sign", merged(usual.clone(), changes))).unwrap();
        rig.gateway
            .request(Method::POST, "/payments?x=1")
            .headers(HeaderMap::try_from(&headers).unwrap())
            .body(body)
    };
    let by_parts = json!({"agent": "ed", "key": ed25519.private_pem(), "algorithm": "ED25519", "covered": ["@method", "@authority", "@path", "@query", "content-digest"]});
    for changes in [json!({}), by_parts] {
        twice(sign(changes, BODY))
            .await
            .refused(401, &["ATTP-NONCE-REPLAY"]);
        assert!(
            !rig.service
                .only_arrival()
                .0
                .headers
                .contains_key("signature")
        );
    }
    for (changes, body, cause) in [
        (json!({}), r#"{"amount":900}"#, "Content-Digest is not"),
        (
            json!({"covered": ["@method", "@target-uri"]}),
            BODY,
            "must cover content-digest",
        ),
        (
            json!({"covered": ["@method", "@authority", "@path", "content-digest"]}),
            BODY,
            "@query",
        ),
        (
            json!({"url": "https://other.example/payments?x=1"}),
            BODY,
            "signature is wrong",
        ),
        (json!({"agent": "ed"}), BODY, "signature is wrong"),
        (json!({"lifetime": -10}), BODY, "ATTP-TIMESTAMP-EXPIRED"),
    ] {
        Answer::of(sign(changes, body)).await.refused(401, &[cause]);
    }
    rig.service.saw_nothing();
}

#[tokio::test]
async fn a_pseudonymous_client_learns_no_real_id() {
    let client = format!(
        "[[clients]]\nid = 'masked'\nsecret = '{}'\naudiences = ['masked']\npseudonymous = true",
        secret_of("masked")
    );
    let attp = Setup::new(Store::Embedded)
        .top(&format!("pseudonym_secret = '{}'", unique()))
        .tables(&client)
        .start()
        .await;
    let token = attp
        .exchange_with(
            As::Nobody,
            &attp.issuer.token("a", 2),
            &[("audience", "masked")],
        )
        .await
        .access_token();
    let pseudonym = claims(&token)["sub"].take();
    assert_ne!(pseudonym, "a");
    for (path, body) in [
        (
            "/v1/actions",
            json!({"token": token, "actionId": "1", "action": "data_read"}),
        ),
        ("/v1/credentials/verify", json!({"token": token})),
        (
            "/v1/credentials/recheck",
            json!({"token": token, "agentId": pseudonym}),
        ),
        ("/v1/credentials/recheck", json!({"agentId": pseudonym})),
    ] {
        assert_eq!(
            attp.post(As::Client("masked"), path, body).await.ok()["agentId"],
            pseudonym,
            "{path}"
        );
    }
}
