//! `attp init`, `check` and `demo`.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::support::*;

fn run(folder: &Path, arguments: &[&str]) -> (Option<i32>, String) {
    let output = attp_command(folder).args(arguments).output().unwrap();
    (
        output.status.code(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn init_writes_private_fresh_secrets_and_overwrites_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (path, run) = (
        |name| folder.path().join(name),
        |arguments: &[&str]| run(folder.path(), arguments),
    );
    let (code, said) = run(&["serve"]);
    assert!(code == Some(2) && said.contains("attp init"), "{said}");

    assert_eq!(run(&["init"]).0, Some(0));
    let written = std::fs::read_to_string(path("attp.toml")).unwrap();
    assert_eq!(run(&["init"]).0, Some(2));
    assert_eq!(std::fs::read_to_string(path("attp.toml")).unwrap(), written);
    assert_eq!(run(&["check"]).0, Some(0));
    for private in [
        "attp.toml",
        "attp-data/signing-key.pem",
        "attp-data/passport-key.pem",
    ] {
        assert_eq!(
            path(private).metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }

    let silent_issuer = format!("http://127.0.0.1:{}/realms/shop", free_port());
    assert_eq!(
        run(&["init", "--config", "b.toml", "--issuer", &silent_issuer]).0,
        Some(0)
    );
    let secret = written
        .lines()
        .find(|line| line.starts_with("secret"))
        .unwrap();
    assert!(
        !std::fs::read_to_string(path("b.toml"))
            .unwrap()
            .contains(secret)
    );
    let (code, said) = run(&["check", "--config", "b.toml"]);
    assert!(
        code == Some(1) && said.contains("PROBLEM  oidc:shop"),
        "{said}"
    );

    std::fs::write(path("attp.toml"), written.replace("listen =", "lisen =")).unwrap();
    let (code, said) = run(&["check"]);
    assert!(
        code == Some(2) && said.contains("line 5: `lisen`"),
        "{said}"
    );
}

#[test]
fn the_demo_shows_an_exchange_a_blocked_payment_and_a_kill() {
    let (code, said) = run(Path::new("."), &["demo", "--once"]);
    assert_eq!(code, Some(0), "{said}");
    let shown = [
        "\"L2 -- Standard\"",
        "\"active\": true",
        "\"decision\": \"allow\"",
        "\"receipt\"",
        "\"limit\": \"perAction\"",
        "\"ATTP-SANCTIONS-MATCH\"",
        "\"session_milestone_10\"",
        "\"algorithm\": \"Ed25519\"",
        "\"stopped\": true",
        "\"active\": false",
    ];
    assert!(
        shown.map(|text| said.find(text).unwrap()).is_sorted(),
        "{said}"
    );
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_curl_lines_and_the_login_link_of_the_demo_work() {
    let mut demo = attp_command(Path::new("."))
        .args(["demo", "--port", "0"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    let mut lines = lines
        .map(Result::unwrap)
        .skip_while(|line| !line.starts_with("SUBJECT="));
    let script: Vec<_> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
    let output = Command::new("sh")
        .args(["-ec", &script.join("\n")])
        .output();
    let link = lines.find_map(|line| Some(line.strip_prefix("  ops-1  ")?.to_owned()));
    let toured = tokio::spawn(async move {
        let link = link.unwrap();
        let (url, login) = link.split_at(link.find("/console").unwrap());
        let mut browser = crate::console::Browser::at(url);
        assert_eq!(browser.get(login).await.status, 303);
        browser
            .shows("/console", &["Hotel booker", "harbour-freight", "Current"])
            .await;
        browser
            .shows("/console/reviews", &["Treasury sweep", "Toll payer"])
            .await;
        browser
            .shows("/console/reviews?queue=matches", &["Port fees"])
            .await;
    });
    let toured = toured.await;
    demo.kill().unwrap();
    demo.wait().unwrap();
    toured.unwrap();
    let said = String::from_utf8(output.unwrap().stdout).unwrap();
    let shown = [
        "\"trust_level\":3",
        "\"stopped\":true",
        "{\"active\":false}",
        "\"type\":\"kill\"",
    ];
    assert!(
        shown.map(|text| said.find(text).expect(&said)).is_sorted(),
        "{said}"
    );
}
