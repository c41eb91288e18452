//! Tests of bundle endpoints of the `https_spiffe` profile.

use std::path::Path;

use serde_json::json;

use super::pki::*;
use super::support::*;
use crate::crypto::base64url;
use crate::identity::*;

const SERVER: &str = "spiffe://example.org/spire/server";

async fn endpoint(server_certificate: &Certified, bundle_cas: &[&Certified]) -> KeyServer {
    let server = KeyServer::start(Some(server_tls(
        vec![server_certificate.der()],
        &server_certificate.key,
    )))
    .await;
    let keys = bundle_cas
        .iter()
        .map(|ca| json!({"use": "x509-svid", "x5c": [base64url(ca.der())]}));
    server.set("/keys", 200, json!({"keys": keys.collect::<Vec<_>>()}));
    server
}

/// Simulates one start of the authority: builds a verifier and loads the bundle.
async fn load(server: &KeyServer, bootstrap: &Path, data: &Path) -> Result<String, String> {
    let bundle = BundleLocation::SpiffeEndpoint(SpiffeEndpoint {
        url: server.keys_url(),
        server_id: SERVER.into(),
        bootstrap_file: bootstrap.into(),
        save_dir: data.into(),
    });
    let verifier = IdentityVerifier::new(vec![], vec![domain("example.org", bundle)], 30, clock())?;
    verifier.check_sources().await.remove(0).1
}

#[tokio::test]
async fn only_the_named_server_under_the_starting_bundle_is_believed() {
    let (root, data) = (Certified::root("root"), tempfile::tempdir().unwrap());
    let bootstrap = file(root.pem());
    for (server_certificate, cause) in [
        (
            root.issue(svid("spiffe://example.org/buyer")),
            "the server is 'spiffe://example.org/buyer'",
        ),
        (root.issue(named("127.0.0.1")), "shows no SPIFFE ID"),
        (Certified::root("root").issue(svid(SERVER)), "not issued by"),
    ] {
        let why = load(
            &endpoint(&server_certificate, &[&root]).await,
            &bootstrap,
            data.path(),
        )
        .await
        .unwrap_err();
        assert!(why.contains(cause), "{why}");
    }
}

#[tokio::test]
async fn the_latest_bundle_outlasts_a_restart_and_the_starting_one_is_not_fallen_back_on() {
    let (old, new, data) = (
        Certified::root("old"),
        Certified::root("new"),
        tempfile::tempdir().unwrap(),
    );
    let bootstrap = file(old.pem());
    let before = endpoint(&old.issue(svid(SERVER)), &[&old, &new]).await;
    let after = endpoint(&new.issue(svid(SERVER)), &[&new]).await;
    assert!(
        load(&before, &bootstrap, data.path())
            .await
            .unwrap()
            .starts_with("2 CA certificates")
    );
    assert!(
        load(&after, &bootstrap, data.path())
            .await
            .unwrap()
            .starts_with("1 CA certificate")
    );
    assert!(
        load(&before, &bootstrap, data.path())
            .await
            .unwrap_err()
            .contains("not issued by")
    );
    std::fs::write(&bootstrap, old.pem() + &new.pem()).unwrap();
    load(&before, &bootstrap, data.path()).await.unwrap();
}
