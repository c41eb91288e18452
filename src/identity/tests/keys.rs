//! Tests of key discovery, key rotation and issuer outages.

use futures_util::future::join_all;
use serde_json::json;

use super::pki::Certified;
use super::support::*;
use crate::clock::{Clock, HOUR_MS, MINUTE_MS, SECOND_MS};
use crate::identity::*;

const DISCOVERY: &str = "/.well-known/openid-configuration";

fn verifier_trusting(issuer: OidcIssuer) -> (IdentityVerifier, Clock) {
    let clock = clock();
    (
        IdentityVerifier::new(vec![issuer], vec![], 30, clock.clone()).unwrap(),
        clock,
    )
}

/// A verifier whose keys come from a test server. The issuer's name differs from that server's
/// address, as it does inside a container network.
async fn verifier_with_server(key: &TestKey) -> (KeyServer, IdentityVerifier, Clock) {
    let server = KeyServer::start(None).await;
    server.publish(&[key]);
    let (verifier, clock) = verifier_trusting(issuer(KeyLocation::Url(server.keys_url())));
    (server, verifier, clock)
}

fn token(key: &TestKey) -> String {
    key.sign(&claims(json!({})))
}

async fn check_first_source(verifier: &IdentityVerifier) -> Result<String, String> {
    verifier.check_sources().await.remove(0).1
}

#[tokio::test]
async fn discovery_trims_a_final_slash_only_to_build_its_url() {
    let (key, server) = (TestKey::p256("k1"), KeyServer::start(None).await);
    let name = format!("{}/", server.url);
    server.publish(&[&key]);
    server.set(
        DISCOVERY,
        200,
        json!({"issuer": name, "jwks_uri": server.keys_url()}),
    );
    let (verifier, _) = verifier_trusting(OidcIssuer {
        issuer: name.clone(),
        ..issuer(KeyLocation::Discovery)
    });
    verifier
        .verify(&key.sign(&claims(json!({"iss": name}))))
        .await
        .unwrap();
    assert_refused(
        verifier
            .verify(&key.sign(&claims(json!({"iss": server.url}))))
            .await,
        "exactly",
    );

    let (trimmed, _) = verifier_trusting(OidcIssuer {
        issuer: server.url.clone(),
        ..issuer(KeyLocation::Discovery)
    });
    assert!(
        check_first_source(&trimmed)
            .await
            .unwrap_err()
            .contains(&format!("names its issuer '{name}'"))
    );
}

#[tokio::test]
async fn a_new_kid_is_fetched_once_and_strangers_wait_out_the_cooldown() {
    let (old, new, newer) = (
        TestKey::p256("old"),
        TestKey::p256("new"),
        TestKey::p256("newer"),
    );
    let (server, verifier, clock) = verifier_with_server(&old).await;
    verifier.verify(&token(&old)).await.unwrap();
    server.publish(&[&old, &new]);
    let tokens: Vec<_> = (0..20).map(|_| token(&new)).collect();
    assert!(
        join_all(tokens.iter().map(|token| verifier.verify(token)))
            .await
            .iter()
            .all(Result::is_ok)
    );
    assert_eq!(server.authorization_headers().len(), 2);

    server.publish(&[&newer]);
    assert_refused(verifier.verify(&token(&newer)).await, "key 'newer'");
    assert_eq!(server.authorization_headers().len(), 2);
    clock.advance_ms(10 * SECOND_MS);
    verifier.verify(&token(&newer)).await.unwrap();
}

#[tokio::test]
async fn a_removed_key_stops_vouching_for_a_token_already_verified() {
    let (old, new) = (TestKey::p256("k1"), TestKey::p256("k1"));
    let (server, verifier, clock) = verifier_with_server(&old).await;
    let token = token(&old);
    verifier.verify(&token).await.unwrap();
    server.publish(&[&new]);
    refresh_due_keys(&verifier).await;
    verifier.verify(&token).await.unwrap();
    clock.advance_ms(5 * MINUTE_MS);
    refresh_due_keys(&verifier).await;
    assert_refused(verifier.verify(&token).await, "signature does not match");
}

#[tokio::test]
async fn an_issuer_that_is_down_is_retried_and_its_keys_last_an_hour() {
    let key = TestKey::p256("k1");
    let (server, verifier, clock) = verifier_with_server(&key).await;
    let token = token(&key);
    server.set("/keys", 503, "");
    assert_unavailable(verifier.verify(&token).await, "503");
    assert_unavailable(verifier.verify(&token).await, "503");
    assert_eq!(server.authorization_headers().len(), 1);

    server.publish(&[&key]);
    clock.advance_ms(5 * SECOND_MS);
    refresh_due_keys(&verifier).await;
    assert_eq!(server.authorization_headers().len(), 2);

    server.set("/keys", 200, "<html>Maintenance</html>");
    clock.advance_ms(HOUR_MS - 1);
    refresh_due_keys(&verifier).await;
    verifier.verify(&token).await.unwrap();
    let forged = TestKey::p256("k1").sign(&claims(json!({})));
    assert_refused(verifier.verify(&forged).await, "signature does not match");
    let unknown = TestKey::p256("k2").sign(&claims(json!({})));
    assert_unavailable(
        verifier.verify(&unknown).await,
        "neither a JSON key set nor PEM",
    );
    clock.advance_ms(1);
    assert_unavailable(verifier.verify(&token).await, "oidc:corp");
}

#[tokio::test]
async fn start_loads_keys_unasked_and_lets_go_of_a_dropped_verifier() {
    let (_server, verifier, clock) = verifier_with_server(&TestKey::p256("k1")).await;
    let keys = std::sync::Arc::downgrade(verifier.key_caches().next().unwrap());
    verifier.start_key_refresh();
    let loaded = async {
        while keys.upgrade().unwrap().current_at(clock.now()).is_none() {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(std::time::Duration::from_secs(60), loaded)
        .await
        .unwrap();
    drop(verifier);
    assert!(keys.upgrade().is_none());
}

#[tokio::test]
async fn an_issuer_that_never_answers_does_not_hold_a_request() {
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/keys", silent.local_addr().unwrap());
    let (verifier, _) = verifier_trusting(issuer(KeyLocation::Url(url)));
    assert_unavailable(
        verifier.verify(&token(&TestKey::p256("k1"))).await,
        "answer",
    );
}

#[tokio::test]
async fn nothing_in_a_token_chooses_a_url() {
    let (_server, verifier, _) = verifier_with_server(&TestKey::p256("k1")).await;
    let (mut untrusted_key, other) = (TestKey::p256("k2"), KeyServer::start(None).await);
    other.publish(&[&untrusted_key]);
    untrusted_key.header.jku = Some(other.keys_url());
    untrusted_key.header.x5u = Some(other.keys_url());
    assert_refused(
        verifier.verify(&token(&untrusted_key)).await,
        "does not publish",
    );
    let foreign = untrusted_key.sign(&claims(json!({"iss": other.url})));
    assert_refused(verifier.verify(&foreign).await, "not trusted");
    assert_eq!(other.authorization_headers().len(), 0);
}

#[tokio::test]
async fn keys_behind_a_private_ca_and_a_token_that_rotates() {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let tls = server_tls(vec![identity.cert.der().to_vec()], &identity.signing_key);
    let (key, server) = (TestKey::p256("k1"), KeyServer::start(Some(tls)).await);
    server.publish(&[&key]);
    let (ca, bearer) = (file(identity.cert.pem()), file("first\n"));
    let with_ca = |ca: &tempfile::TempPath| {
        let fetch = FetchOptions {
            ca_file: Some(ca.to_path_buf()),
            token_file: Some(bearer.to_path_buf()),
        };
        verifier_trusting(OidcIssuer {
            fetch,
            ..issuer(KeyLocation::Url(server.keys_url()))
        })
        .0
    };
    let verifier = with_ca(&ca);
    verifier.verify(&token(&key)).await.unwrap();
    std::fs::write(&bearer, "second").unwrap();
    assert!(
        check_first_source(&verifier)
            .await
            .unwrap()
            .starts_with("1 signing key")
    );
    assert_eq!(
        server.authorization_headers(),
        [Some("Bearer first".into()), Some("Bearer second".into())]
    );

    let other = file(
        rcgen::generate_simple_self_signed(["other".to_owned()])
            .unwrap()
            .cert
            .pem(),
    );
    assert!(
        check_first_source(&with_ca(&other))
            .await
            .unwrap_err()
            .contains("certificate")
    );
    let unrelated = file(Certified::root("unrelated").pem());
    let why = check_first_source(&with_ca(&unrelated)).await.unwrap_err();
    assert!(why.contains("set ca_file"), "{why}");
    server.set("/keys", 302, KeyServer::start(None).await.keys_url());
    assert!(
        check_first_source(&verifier)
            .await
            .unwrap_err()
            .contains("not https")
    );
}

#[tokio::test]
async fn a_redirect_to_another_server_does_not_get_the_token() {
    let (first, second, bearer) = (
        KeyServer::start(None).await,
        KeyServer::start(None).await,
        file("t"),
    );
    first.set("/keys", 307, second.keys_url());
    second.publish(&[&TestKey::p256("k1")]);
    let fetch = FetchOptions {
        ca_file: None,
        token_file: Some(bearer.to_path_buf()),
    };
    let (verifier, _) = verifier_trusting(OidcIssuer {
        fetch,
        ..issuer(KeyLocation::Url(first.keys_url()))
    });
    check_first_source(&verifier).await.unwrap();
    assert_eq!(second.authorization_headers(), [None]);
}

#[tokio::test]
async fn a_check_says_what_is_wrong() {
    let (server, verifier, _) = verifier_with_server(&TestKey::p256("k1")).await;
    for (status, body, cause) in [
        (401, String::new(), "token_file"),
        (302, "/keys".into(), "redirects more than"),
        (200, " ".repeat(1024 * 1024 + 1), "1 MiB"),
        (
            200,
            json!({"jwks_uri": "x"}).to_string(),
            "discovery document",
        ),
        (
            200,
            json!({"keys": [{"kty": "RSA", "use": "enc"}]}).to_string(),
            "no usable key (1 key skipped",
        ),
    ] {
        server.set("/keys", status, body);
        let why = check_first_source(&verifier).await.unwrap_err();
        assert!(why.contains(cause), "{why}");
    }
}

#[tokio::test]
async fn a_key_file_is_followed_but_not_while_half_written() {
    let (old, new) = (TestKey::p256("old"), TestKey::p256("new"));
    let path = key_file(&[old.jwk()]);
    let (verifier, clock) = verifier_trusting(issuer(KeyLocation::File(path.to_path_buf())));
    let rewrite = async |bytes: &[u8]| {
        std::fs::write(&path, bytes).unwrap();
        clock.advance_ms(SECOND_MS);
        refresh_due_keys(&verifier).await;
    };
    rewrite(b"{\"keys\": [").await;
    verifier.verify(&token(&old)).await.unwrap();
    let from_windows = format!("\u{feff}{:#}", json!({"keys": [new.jwk()]})).replace('\n', "\r\n");
    rewrite(
        &from_windows
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    )
    .await;
    verifier.verify(&token(&new)).await.unwrap();
    assert_refused(verifier.verify(&token(&old)).await, "does not publish");
    rewrite(old.public_pem.as_bytes()).await;
    verifier.verify(&token(&old)).await.unwrap();
}

#[test]
fn settings_that_cannot_work_are_refused_at_start() {
    let url = || issuer(KeyLocation::Url("https://id.example/keys".into()));
    let (junk, large) = (file("junk"), file(" ".repeat(1024 * 1024 + 1)));
    let bad_ca = FetchOptions {
        ca_file: Some(junk.to_path_buf()),
        token_file: None,
    };
    for (issuers, cause) in [
        (
            vec![issuer(KeyLocation::File(junk.with_extension("absent")))],
            "oidc:corp: cannot read",
        ),
        (
            vec![issuer(KeyLocation::File(junk.to_path_buf()))],
            "neither a JSON key set nor PEM",
        ),
        (
            vec![issuer(KeyLocation::File(large.to_path_buf()))],
            "1 MiB",
        ),
        (
            vec![issuer(KeyLocation::Url("keys.json".into()))],
            "not an http or https URL",
        ),
        (
            vec![OidcIssuer {
                fetch: bad_ca,
                ..url()
            }],
            "no PEM certificate",
        ),
        (
            vec![
                url(),
                OidcIssuer {
                    name: "other".into(),
                    ..url()
                },
            ],
            "two [[oidc]] sources",
        ),
        (
            vec![
                url(),
                OidcIssuer {
                    issuer: "other".into(),
                    ..url()
                },
            ],
            "configured twice",
        ),
    ] {
        let why = IdentityVerifier::new(issuers, vec![], 30, clock())
            .err()
            .unwrap();
        assert!(why.contains(cause), "{why}");
    }
}
