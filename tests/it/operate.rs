//! The operator's commands.

use serde_json::{Value, json};

use crate::actions::id_of;
use crate::support::*;

/// The exit code, and all that was printed.
pub fn run_with(attp: &Attp, token: &str, arguments: &[&str]) -> (i32, String) {
    let output = attp_command(&attp.path(""))
        .args(arguments)
        .envs([
            ("ATTP_URL", attp.url.as_str()),
            ("ATTP_TOKEN", token),
            ("NO_PROXY", "*"),
        ])
        .output()
        .unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), said)
}

/// A command of `ops-1` that must succeed and say each of `words`.
#[track_caller]
pub fn says(attp: &Attp, line: &str, words: &[&str]) -> String {
    let arguments: Vec<_> = line.split(' ').collect();
    let (code, said) = run_with(attp, &secret_of("ops-1"), &arguments);
    assert_eq!(code, 0, "{line}: {said}");
    for word in words {
        assert!(said.contains(word), "{line}: {word:?} is not in {said}");
    }
    said
}

#[track_caller]
fn json_of(attp: &Attp, line: &str) -> Value {
    serde_json::from_str(&says(attp, &format!("{line} --json"), &[])).unwrap()
}

#[tokio::test]
async fn an_agent_is_listed_shown_killed_and_granted() {
    let attp = Attp::start(Store::Embedded).await;
    says(&attp, "agent list", &["No agents."]);
    let token = attp.token("team/a?b", 2).await;
    says(
        &attp,
        "agent list",
        &["team/a?b", "corp", "L2", "0 of 50000", "active"],
    );
    says(
        &attp,
        "agent show team/a?b",
        &["L2 -- Standard", "L3 needs 10 more points"],
    );

    says(
        &attp,
        "agent kill team/a?b --reason leaked",
        &["killed by operator ops-1 at", ": leaked"],
    );
    assert!(!attp.is_active(&token).await);
    says(
        &attp,
        "agent list --stopped --level L2 --search A?",
        &["stopped"],
    );
    says(&attp, "agent list --level 3", &["No agents."]);
    says(&attp, "agent reactivate team/a?b", &["is not stopped"]);
    assert_eq!(
        json_of(&attp, "agent grant team/a?b --level L1")["trust"]["level"],
        1
    );
}

#[tokio::test]
async fn an_authority_on_this_host_is_not_asked_through_a_proxy() {
    let attp = Attp::start(Store::Embedded).await;
    let proxy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let output = attp_command(&attp.path(""))
        .args(["agent", "list", "--url", &attp.url])
        .env("ATTP_TOKEN", secret_of("ops-1"))
        .env(
            "HTTP_PROXY",
            format!("http://{}", proxy.local_addr().unwrap()),
        )
        .env_remove("NO_PROXY")
        .env_remove("no_proxy")
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    proxy.set_nonblocking(true).unwrap();
    assert!(proxy.accept().is_err());
}

#[tokio::test]
async fn a_principal_registers_an_agent_whose_key_works() {
    let attp = Attp::start(Store::Embedded).await;
    let created = json_of(
        &attp,
        "principal create acme --daily-limit 900 --jurisdiction gb",
    );
    let api_key = created["apiKey"].as_str().unwrap();
    let register = [
        "agent",
        "register",
        "a",
        "--scope",
        "x,y",
        "--key-out",
        "a.pem",
    ];
    let (code, said) = run_with(&attp, api_key, &register);
    assert!(code == 0 && !said.contains("PRIVATE"), "{said}");
    let pem = std::fs::read_to_string(attp.path("a.pem")).unwrap();
    let token = attp.sign_in("a", &OwnKey::from_pem(&pem.into())).await;
    assert_eq!(token.ok()["scope"], "x y");
    let (code, said) = run_with(&attp, api_key, &register);
    assert!(code == 2 && said.contains("a.pem exists"), "{said}");
    let (code, said) = run_with(
        &attp,
        api_key,
        &["agent", "register", "--key-out", "no/b.pem"],
    );
    assert!(
        code == 2 && said.contains("BEGIN PRIVATE KEY"),
        "the key was lost: {said}"
    );

    let changed = json_of(&attp, "principal set acme --no-daily-limit");
    assert_eq!(
        (&changed["dailyLimit"], &changed["jurisdiction"]),
        (&Value::Null, &json!("GB"))
    );
    says(&attp, "principal kill acme", &["acme is killed"]);
    says(&attp, "principal list", &["acme", "GB", "killed"]);
    says(&attp, "principal rotate-key acme", &["attp_"]);
    assert_eq!(run_with(&attp, api_key, &["agent", "list"]).0, 2);
}

#[tokio::test]
async fn a_list_follows_its_pages() {
    let attp = Attp::start(Store::Embedded).await;
    let ids: Vec<_> = (0..105).map(|n| format!("a{n:03}")).collect();
    futures_util::future::join_all(ids.iter().map(|id| attp.token(id, 1))).await;
    let count = |line| json_of(&attp, line)["agents"].as_array().unwrap().len();
    assert_eq!(count("agent list --all"), 105);
    assert_eq!(count("agent list --limit 102"), 102);
    assert_eq!(count("agent list --prefix a10"), 5);
    says(&attp, "agent list", &["a049", "--all"]);
}

#[tokio::test]
async fn a_held_payment_is_approved() {
    let attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 3).await;
    let held = attp.probe(&token).await;
    let id = id_of(&held);
    says(
        &attp,
        "review list",
        &[id, "100.00 USD", "Acme Ltd", "probing"],
    );
    says(
        &attp,
        &format!("review approve {id} -r known"),
        &["approved", "by operator ops-1"],
    );
    assert_eq!(
        attp.pay(&token, "probe-4", 10_000).await["decision"],
        "allow"
    );
    says(&attp, &format!("review dismiss {id}"), &["Dismissed"]);
    says(&attp, "review list --queue anomalies", &["No reviews."]);
}

#[tokio::test]
async fn a_freeze_takes_two_operators() {
    let attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 2).await;
    says(
        &attp,
        "freeze start -r drill",
        &["Nothing is frozen", "A second operator must"],
    );
    assert!(attp.is_active(&token).await);
    std::fs::write(
        attp.path("token"),
        format!("\u{feff}{}\r\n", secret_of("ops-2")),
    )
    .unwrap();
    says(
        &attp,
        "freeze start --token-file token",
        &["frozen by operator ops-2", "drill"],
    );
    assert!(!attp.is_active(&token).await);
    says(&attp, "freeze lift", &["attp freeze lift"]);
    assert_eq!(json_of(&attp, "freeze status")["frozen"], true);
}

#[tokio::test]
async fn text_cannot_drive_the_terminal_and_mistakes_are_named() {
    let attp = Attp::start(Store::Embedded).await;
    let hostile = "\u{1b}[2J\u{9b}31m\r\u{202e}";
    says(&attp, "principal create acme", &[]);
    says(
        &attp,
        &format!("agent register a --principal acme --name {hostile}"),
        &[],
    );
    let kill = format!("agent kill a --reason {hostile}");
    for line in [&kill, "agent list", "agent show a", "agent show a --json"] {
        let said = says(&attp, line, &["[2J"]);
        assert!(
            !said.contains(['\u{1b}', '\u{9b}', '\r', '\u{202e}']),
            "{said:?}"
        );
    }
    assert_eq!(json_of(&attp, "agent show a")["name"], hostile);

    for (line, code, cause) in [
        ("agent kill nobody", 1, "no agent has the id 'nobody'"),
        ("agent show ..", 2, "cannot be an id"),
        ("agent grant a --level 5", 2, "L0 to L4"),
        ("agent register --public-key absent.pem", 2, "absent.pem"),
    ] {
        let arguments: Vec<_> = line.split(' ').collect();
        let (got, said) = run_with(&attp, &secret_of("ops-1"), &arguments);
        assert!(got == code && said.contains(cause), "{line}: {got} {said}");
    }
    for shell in ["bash", "zsh", "fish", "powershell"] {
        says(&attp, &format!("completions {shell}"), &["reactivate"]);
    }
}
