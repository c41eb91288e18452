//! `attp backup` and `attp restore`.

use std::fs;
use std::process::{Output, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use futures_util::future::join_all;
use serde_json::json;

use crate::actions::gist;
use crate::support::*;

const DAY_LIMIT: u64 = 50_000;

on_both_stores!(a_backup_made_under_load_is_consistent);

/// Gives what it printed.
#[track_caller]
pub fn succeeds(output: Output, words: &str) -> String {
    let said = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(
        output.status.success() && said.contains(words),
        "{output:?}"
    );
    said
}

#[track_caller]
pub fn fails(output: Output, code: i32, words: &str) {
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(code) && said.contains(words),
        "{output:?}"
    );
}

/// Replaces the `store` of the config, and adds tables.
fn switch_store(attp: &Attp, store: &str, tables: &str) {
    let config = fs::read_to_string(attp.path("attp.toml")).unwrap();
    let config = config.split("# switched").next().unwrap();
    let old = config.lines().find(|it| it.starts_with("store")).unwrap();
    let config = config.replace(old, &format!("store = '{store}'"));
    fs::write(
        attp.path("attp.toml"),
        format!("{config}\n# switched\n{tables}"),
    )
    .unwrap();
}

/// Writes `backup` while agents enrol and pay, then lets `prepare` change the config, and restores.
async fn back_up_under_load_and_restore(attp: &mut Attp, prepare: impl FnOnce(&Attp)) {
    let round = format!("kept-{}", unique());
    let (kept, killed) = (attp.token(&round, 2).await, format!("killed-{round}"));
    attp.token(&killed, 2).await;
    attp.operate(&killed, "kill").await;
    let (done, paid) = (AtomicBool::new(false), AtomicU64::new(0));
    let load = (0..4).map(async |_| {
        while !done.load(Ordering::SeqCst) {
            let token = attp.token(&unique(), 2).await;
            assert_eq!(gist(&attp.pay(&token, "1", 7).await), "allow");
            paid.fetch_add(1, Ordering::SeqCst);
        }
    });
    let backup = async {
        eventually("load", async || paid.load(Ordering::SeqCst) > 8).await;
        let acknowledged = paid.load(Ordering::SeqCst);
        let mut command = tokio::process::Command::from(attp_command(&attp.path("")));
        let output = command
            .args(["backup", "backup", "--replace"])
            .output()
            .await;
        done.store(true, Ordering::SeqCst);
        succeeds(output.unwrap(), "Wrote");
        acknowledged
    };
    let (_, acknowledged) = tokio::join!(join_all(load), backup);
    attp.token(&format!("late-{round}"), 2).await;
    attp.crash();
    prepare(attp);
    succeeds(attp.command(&["restore", "backup", "--replace"]), "is lost");
    attp.crash_and_restart().await;

    let entries = attp.audit("corp").await;
    let agents_in = |kind: &'static str| {
        let entries = entries.iter().filter(move |it| it["type"] == kind);
        entries.map(|it| it["agentId"].as_str().unwrap())
    };
    assert!(agents_in("action").count() as u64 >= acknowledged);
    let mut listed = Vec::new();
    loop {
        let after = listed.last().map(|it| format!("&after={it}"));
        let path = format!("/v1/agents?limit=200{}", after.unwrap_or_default());
        let page = attp.get(As::OPS, &path).await.ok();
        for agent in page["agents"].as_array().unwrap() {
            listed.push(agent["agentId"].as_str().unwrap().to_owned());
        }
        if page["next"].is_null() {
            break;
        }
    }
    let mut enrolled: Vec<_> = agents_in("enrol").collect();
    enrolled.sort_unstable();
    assert_eq!(listed, enrolled);
    assert!(!listed.contains(&format!("late-{round}")));
    // The newest, among which the backup was cut.
    for agent in agents_in("enrol")
        .rev()
        .take(30)
        .filter(|it| it.len() == 32)
    {
        let spent = 7 * agents_in("action").filter(|it| *it == agent).count() as u64;
        let token = attp.token(agent, 2).await;
        assert_eq!(attp.live(&token, "day_remaining").await, DAY_LIMIT - spent);
    }
    assert!(attp.is_active(&kept).await);
    let refused = attp.exchange(&attp.issuer.token(&killed, 2)).await;
    refused.refused(400, &["ATTP-KILL-SWITCH-ACTIVE"]);
}

async fn a_backup_made_under_load_is_consistent(store: Store) {
    back_up_under_load_and_restore(&mut Attp::start(store).await, |_| {}).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn data_moves_through_a_cluster_and_a_sentinel_and_back() {
    let (cluster, primary) = (Cluster::start(), Redis::start());
    let watch = format!("sentinel monitor attp 127.0.0.1 {} 1", primary.port());
    let sentinel = Redis::start_sentinel(&watch);
    let documented = |page: &str, start: &str| {
        let page = fs::read_to_string(format!("{}/docs/{page}", env!("CARGO_MANIFEST_DIR")));
        let page = page.unwrap();
        let line = page.lines().find_map(|it| it.strip_prefix(start));
        line.unwrap().to_owned()
    };
    let service = documented("redis.md", "user attp ");
    let more = documented("backup.md", "ACL SETUSER attp ");
    let user = format!("ACL SETUSER attp {service} {more}");
    primary.command(&user.split(' ').collect::<Vec<_>>());
    let login = "[redis]\nsentinel_primary = 'attp'\nusername = 'attp'\npassword = 'PASSWORD'";

    let mut attp = Attp::start(Store::Embedded).await;
    for (store, tables) in [
        (cluster.nodes[0].url(), ""),
        (sentinel.url(), login),
        ("embedded".into(), ""),
    ] {
        back_up_under_load_and_restore(&mut attp, |attp| switch_store(attp, &store, tables)).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_came_back_empty_is_restored() {
    let mut attp = Attp::start(Store::Redis).await;
    let token = attp.token("a", 2).await;
    attp.pay(&token, "1", 700).await;
    let file = attp.command(&["backup", "-"]).stdout;
    fs::write(attp.path("backup"), file).unwrap();
    fails(attp.command(&["restore", "backup"]), 2, "--replace");
    attp.redis().command(&["FLUSHALL"]);
    fails(attp.command(&["backup", "empty"]), 1, "does not hold");
    assert!(!attp.path("empty").exists());

    succeeds(
        attp.command(&["restore", "backup"]),
        "Restart every replica",
    );
    assert_eq!(attp.get(As::Nobody, "/readyz").await.status, 503);
    attp.crash_and_restart().await;
    assert_eq!(attp.live(&token, "day_remaining").await, DAY_LIMIT - 700);

    // As on a replica with a data_dir of its own.
    fs::write(attp.path("attp-data/redis-identity"), "1:earlier").unwrap();
    succeeds(attp.command(&["store", "reset", "--accept-loss"]), "");
    let again = attp.replica().await.pay(&token, "1", 700).await;
    assert_eq!(again["repeat"], true);
    assert!(attp.is_active(&token).await);
}

#[tokio::test]
async fn a_restore_refuses_before_it_changes_anything() {
    let mut attp = Attp::start(Store::Embedded).await;
    attp.token("a", 2).await;
    succeeds(attp.command(&["backup", "backup"]), "not in it");
    fails(attp.command(&["backup", "backup"]), 2, "--replace");
    succeeds(attp.command(&["restore", "backup", "--dry-run"]), "whole");
    attp.operate("a", "kill").await;
    let replace = |attp: &Attp, file| attp.command(&["restore", file, "--replace"]);
    fails(replace(&attp, "backup"), 2, "stop it first");
    attp.crash();
    fails(attp.command(&["restore", "backup"]), 2, "not empty");

    let good = fs::read(attp.path("backup")).unwrap();
    let place = good.windows(9).position(|it| it == b"oidc:corp").unwrap();
    let altered = [&good[..place], b"x", &good[place + 1..]].concat();
    for (bytes, cause) in [
        (&good[..good.len() - 1], "cut off"),
        (&good[..good.len() / 2], "cut off"),
        (&altered, "changed"),
        (&[], "not a backup"),
    ] {
        fs::write(attp.path("bad"), bytes).unwrap();
        fails(replace(&attp, "bad"), 1, cause);
    }
    fails(replace(&attp, "absent"), 2, "absent");
    attp.crash_and_restart().await;
    let trust = attp.get(As::Nobody, "/v1/trust/a").await.ok();
    assert_eq!(trust["status"], "REVOKED");
}

#[tokio::test]
async fn a_backup_has_no_key_and_a_restore_asks_for_the_same_ones() {
    let mut attp = Attp::start(Store::Embedded).await;
    let api_key = attp.principal(json!({"id": "acme"})).await;
    succeeds(attp.command(&["backup", "backup"]), "");
    attp.crash();
    fs::rename(attp.path("attp-data"), attp.path("lost")).unwrap();
    fails(attp.command(&["backup", "other"]), 2, "lacks");
    let file = String::from_utf8_lossy(&fs::read(attp.path("backup")).unwrap()).into_owned();
    fs::create_dir(attp.path("attp-data")).unwrap();
    for name in ["signing-key.pem", "passport-key.pem"] {
        fails(attp.command(&["restore", "backup"]), 2, name);
        let (old, new) = (format!("lost/{name}"), format!("attp-data/{name}"));
        assert!(!attp.path(&new).exists());
        let pem = fs::read_to_string(attp.path(&old)).unwrap();
        assert!(pem.lines().all(|line| !file.contains(line)));
        fs::write(attp.path(&new), pem).unwrap();
    }
    succeeds(attp.command(&["restore", "backup", "--dry-run"]), "whole");

    let other_key = OwnKey::p256().private_pem();
    fs::write(attp.path("attp-data/signing-key.pem"), other_key).unwrap();
    fails(
        attp.command(&["restore", "backup"]),
        2,
        "--accept-other-keys",
    );
    let piped = attp_command(&attp.path(""))
        .args(["restore", "-", "--accept-other-keys"])
        .stdin(Stdio::from(fs::File::open(attp.path("backup")).unwrap()))
        .output();
    succeeds(piped.unwrap(), "Restored");
    attp.crash_and_restart().await;
    let own = attp.get(As::Bearer(&api_key), "/v1/principals/acme").await;
    assert_eq!(own.ok()["id"], "acme");
}

#[tokio::test]
async fn nothing_serves_after_a_restore_that_failed() {
    let mut attp = Attp::start(Store::Embedded).await;
    let token = attp.token("a", 2).await;
    succeeds(attp.command(&["backup", "backup"]), "");
    attp.crash();
    fs::write(attp.path("attp-data/store.sqlite"), "damaged").unwrap();
    let obstacle = attp.path("attp-data/restoring.sqlite");
    fs::create_dir(&obstacle).unwrap();
    let restore = ["restore", "backup", "--replace"];
    fails(attp.command(&restore), 1, "serves nothing");
    fails(attp.command(&["serve"]), 2, "interrupted");
    fails(attp.command(&["backup", "other"]), 2, "interrupted");

    fs::remove_dir(obstacle).unwrap();
    succeeds(attp.command(&restore), "Restored");
    attp.crash_and_restart().await;
    assert!(attp.is_active(&token).await);
}
