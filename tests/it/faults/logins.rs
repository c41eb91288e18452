//! TLS and ACL users.

use super::*;
use crate::support::pki::{Certified, named};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn mutual_tls_and_the_least_acl_work_and_each_fault_is_named() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let clients = Certified::root("clients");
    let file = |name: &str, contents: String| {
        let path = folder.path().join(name);
        std::fs::write(&path, contents).unwrap();
        path.to_str().unwrap().to_owned()
    };
    let server = file("server.pem", bundled(&[&server_certificate()]));
    let clients_file = file("clients.pem", clients.pem());
    let tls = [
        ["--tls-port", &port],
        ["--tls-cert-file", &server],
        ["--tls-key-file", &server],
        ["--tls-ca-cert-file", &clients_file],
    ];
    let redis = Redis::start_with(&tls.concat());
    add_user(&redis, "user attp ");

    let ours = clients.issue(named("attp"));
    let as_windows_saves = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let setup = Setup::on(&format!("rediss://127.0.0.1:{port}"))
        .file("ca.pem", &as_windows_saves(&SERVER_CA.pem()))
        .file("cert.pem", &ours.pem())
        .file("key.pem", &ours.key.serialize_pem())
        .file("password", &as_windows_saves("PASSWORD\n"))
        .tables(
            "[redis]\nusername = 'attp'\npassword_file = 'password'
            ca_file = 'ca.pem'\ncert_file = 'cert.pem'\nkey_file = 'key.pem'",
        );
    let attp = Workload::authority(setup).await;
    Workload::start(11, &[&attp]).await.check(&attp).await;
    assert!(redis.command(&["CLIENT", "LIST"]).contains("user=attp"));
    assert!(!attp.log().contains("PASSWORD"));
    assert!(!attp.log().contains("too narrow"));

    let refused = |words: &str| {
        let (code, said) = check(&attp);
        assert!(code == Some(1) && said.contains(words), "{words}: {said}");
        assert!(!said.contains("hunter2"));
    };
    for (name, wrong, words) in [
        (
            "password",
            "hunter2".into(),
            "refused the user name or password",
        ),
        ("ca.pem", clients.pem(), "UnknownIssuer"),
        ("ca.pem", "hunter2".into(), "ca.pem holds no certificate"),
        (
            "key.pem",
            ours.pem(),
            "key.pem holds no unencrypted private key",
        ),
        ("key.pem", clients.key.serialize_pem(), "cannot be dialled"),
    ] {
        let right = std::fs::read(attp.path(name)).unwrap();
        std::fs::write(attp.path(name), wrong).unwrap();
        refused(words);
        std::fs::write(attp.path(name), right).unwrap();
    }
    let _replica = redis.start_replica();
    assert!(!check(&attp).1.contains("WAIT"));
    redis.command(&["ACL", "SETUSER", "attp", "-wait"]);
    assert!(check(&attp).1.contains("without WAIT"));
    // Found before a commit could fail halfway on it.
    redis.command(&["ACL", "SETUSER", "attp", "-zrem"]);
    refused("must allow ZREM");
    redis.command(&["ACL", "SETUSER", "attp", "-info"]);
    refused("'info'");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn serve_logs_an_acl_without_wait_and_repeats_no_warning() {
    let redis = Redis::start();
    add_user(&redis, "user attp ");
    let _redis_replica = redis.start_replica();
    let setup = Setup::on(&redis.url()).tables(&format!("[redis]\n{LOGIN}"));
    let first = setup.start().await;
    assert!(!first.log().contains("without WAIT"));

    redis.command(&["ACL", "SETUSER", "attp", "-wait"]);
    redis.command(&["CONFIG", "SET", "appendonly", "no"]);
    let log = first.replica().await.log();
    for warning in ["without WAIT", "no append-only file"] {
        assert_eq!(log.matches(warning).count(), 1, "{warning}: {log}");
    }
}
