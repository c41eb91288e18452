//! Signing keys in SoftHSM.

use std::process::Command;

use super::*;

const MODULE: &str = "/usr/lib/softhsm/libsofthsm2.so";
const PIN: &str = "pin-8472";

/// An authority whose folder has a token. With `key_label`, the configured key is in it.
async fn start(store: Store, key_label: Option<&str>) -> Attp {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let label = key_label.map_or(String::new(), |label| format!("key_label = '{label}'"));
    let setup = Setup::new(store)
        .file("first.pem", &key.serialize_pem())
        .file("softhsm2.conf", "directories.tokendir = tokens\n")
        .tables(&format!(
            "[keys.pkcs11]\nmodule = '{MODULE}'\ntoken_label = 'attp'\npin = '{PIN}'\n{label}"
        ));
    std::fs::create_dir(setup.folder().join("tokens")).unwrap();
    for line in [
        "--init-token --free --label attp --so-pin 12345678",
        "--import first.pem --token attp --label first --id 01",
    ] {
        let output = Command::new("softhsm2-util")
            .args(line.split(' '))
            .args(["--pin", PIN])
            .env("SOFTHSM2_CONF", "softhsm2.conf")
            .current_dir(setup.folder())
            .output()
            .expect("softhsm2-util is on the PATH");
        assert!(output.status.success(), "{output:?}");
    }
    setup.start().await
}

#[tokio::test]
#[ignore = "needs softhsm2 and redis-server"]
async fn replicas_sign_and_rotate_with_keys_that_stay_in_the_token() {
    let attp = start(Store::Redis, Some("first")).await;
    let replica = attp.replica().await;
    let old = attp.token("a", 2).await;
    attp.keep_receipt(&old).await;
    let new = attp.rotate_soon().await;
    assert!(new["privateKey"].as_str().unwrap().starts_with("pkcs11:"));
    let token = replica.token_of_key(&new["kid"]).await;
    let keys = attp.key_set().await;
    assert!(verifies(&keys, &old) && verifies(&keys, &token));
    assert!(attp.is_active(&token).await);
    replica.assert_chain_verifies().await;
    assert!(!attp.path("attp-data/signing-key.pem").exists());
    assert!(!attp.log().contains(PIN));
}

#[tokio::test]
#[ignore = "needs softhsm2"]
async fn a_rotation_moves_signing_from_a_file_into_the_token() {
    let mut attp = start(Store::Embedded, None).await;
    let old = attp.token("a", 2).await;
    let new = attp.rotate_soon().await;
    assert!(new["privateKey"].as_str().unwrap().starts_with("pkcs11:"));
    attp.crash_and_restart().await;
    let token = attp.token_of_key(&new["kid"]).await;
    assert!(attp.is_active(&old).await && attp.is_active(&token).await);
}

#[tokio::test]
#[ignore = "needs softhsm2"]
async fn a_token_that_is_away_gives_503_lets_a_kill_through_and_is_found_again() {
    let attp = start(Store::Embedded, Some("first")).await;
    let token = attp.token("a", 2).await;
    std::fs::rename(attp.path("tokens"), attp.path("away")).unwrap();
    let exchange = async || attp.exchange(&attp.issuer.token("b", 2)).await;
    exchange().await.refused(503, &["PKCS#11"]);
    assert!(attp.is_active(&token).await);
    attp.operate("a", "kill").await;
    assert!(!attp.is_active(&token).await);

    std::fs::rename(attp.path("away"), attp.path("tokens")).unwrap();
    eventually("it signs again", async || exchange().await.status == 200).await;
    let token = exchange().await.access_token();
    assert!(verifies(&attp.key_set().await, &token));
}

#[tokio::test]
#[ignore = "needs softhsm2"]
async fn a_wrong_setting_is_named() {
    let mut attp = start(Store::Embedded, Some("first")).await;
    attp.crash();
    for (right, wrong, words) in [
        (PIN, "pin-0000", ["refused the PIN", "attp"]),
        ("_label = 'attp'", "_label = 'typo'", ["typo", "[\"attp\"]"]),
        ("'first'", "'second'", ["second", "not found"]),
        (MODULE, "/absent/module.so", ["cannot load", "/absent/"]),
        (MODULE, "first.pem", ["cannot load", "first.pem"]),
        ("'pin-8472'", "84728472", ["keys.pkcs11.pin", "in quotes"]),
    ] {
        attp.edit_config(right, wrong);
        attp.assert_refuses_to_start(&words);
        attp.edit_config(wrong, right);
    }
    says(&attp, "check", &["ok       signing key"]);
}
