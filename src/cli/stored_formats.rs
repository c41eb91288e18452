//! Data that a release wrote must open whole in every later build.
//!
//! `tests/stored/make.py` recorded each store with that release's answers about it. These tests run
//! in the process because the clock must stand where it stood then.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::audit::ChainVerifier;
use crate::clock::{Clock, HOUR_MS, Time};
use crate::config::{Config, ConfigDocument, recovery, wiring};
use crate::crypto;
use crate::store::FORMAT_VERSION;
use crate::test_redis::Redis;

const OPERATOR: &str = "ops-1-token-0123456789";

#[derive(Deserialize)]
struct Question {
    at: i64,
    method: String,
    path: String,
    headers: HashMap<String, String>,
    body: String,
    status: u16,
    says: Vec<String>,
    /// `"*"` stands for any value, and today's answer may have more members.
    answer: Value,
}

#[derive(Deserialize)]
struct Chain {
    chain: String,
    /// How many lines of its export were stored, and their hash.
    lines: usize,
    sha256: String,
    end: serde_json::Map<String, Value>,
}

#[derive(Deserialize)]
struct RedisKey {
    key: String,
    ms: Option<i64>,
    string: Option<String>,
    #[serde(default)]
    zset: Vec<String>,
    #[serde(default)]
    stream: Vec<[String; 3]>,
}

/// A copy of a fixture, with its clock.
struct Opened {
    fixture: PathBuf,
    folder: tempfile::TempDir,
    redis: Option<Redis>,
    clock: Clock,
    /// Changes each question before it is asked.
    reword: fn(&mut Question),
}

/// A folder for each format, and one for each other way in which a release wrote it.
fn formats() -> Vec<PathBuf> {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored");
    let all = fs::read_dir(&stored).unwrap().map(|it| it.unwrap().path());
    let folders: Vec<_> = all.filter(|it| it.join("embedded").is_dir()).collect();
    assert!((1..=FORMAT_VERSION).all(|n| folders.contains(&stored.join(format!("format-{n}")))));
    folders
}

impl Opened {
    fn of(format: &Path, store: &str) -> Self {
        let fixture = format.join(store);
        let folder = tempfile::tempdir().unwrap();
        copy_files(&fixture, folder.path());
        copy_files(&fixture.join("data"), &folder.path().join("attp-data"));
        let first: Question = lines(&fixture.join("questions.jsonl")).remove(0);
        Self {
            redis: (store == "redis").then(|| filled_redis(&fixture)),
            clock: Clock::manual(Time::from_ms(first.at)),
            fixture,
            folder,
            reword: |_| {},
        }
    }

    fn config(&self) -> Config {
        let document = ConfigDocument::read(&self.folder.path().join("attp.toml")).unwrap();
        let store = self.redis.as_ref().map(Redis::url);
        Config::from_document(&document, &|name| {
            store.clone().filter(|_| name == "ATTP_STORE")
        })
        .unwrap()
    }

    async fn assert_whole(&self) {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let app = wiring::build(self.config(), self.clock.clone()).await;
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::select! {
            () = super::serve::run_until(app.unwrap(), listener, std::future::pending()) => {}
            () = self.examine(&url) => {}
        }
    }

    async fn examine(&self, url: &str) {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]);
        let http = http.build().unwrap();
        for mut question in lines::<Question>(&self.fixture.join("questions.jsonl")) {
            (self.reword)(&mut question);
            self.clock.advance_ms(question.at - self.clock.now().ms());
            let method = question.method.parse().unwrap();
            let request = http
                .request(method, format!("{url}{}", question.path))
                .headers((&question.headers).try_into().unwrap())
                .body(question.body.clone());
            let response = request.send().await.unwrap();
            let (status, text) = (response.status(), response.text().await.unwrap());
            let asked = format!("{} {} gave {text}", question.path, question.body);
            assert_eq!(status, question.status, "{asked}");
            for word in &question.says {
                assert!(text.contains(word), "{word} is missing: {asked}");
            }
            let answer = serde_json::from_str(&text).unwrap_or_default();
            assert_holds(&answer, &question.answer, "", &asked);
        }

        let get = async |path: &str| {
            let request = http.get(format!("{url}{path}")).bearer_auth(OPERATOR);
            request.send().await.unwrap().text().await.unwrap()
        };
        let keys = serde_json::from_str(&get("/.well-known/jwks.json").await).unwrap();
        for old in lines::<Chain>(&self.fixture.join("chains.jsonl")) {
            let export = get(&format!("/v1/audit?chain={}", old.chain)).await;
            let stored: String = export.split_inclusive('\n').take(old.lines).collect();
            assert_eq!(hex::encode(crypto::sha256(stored)), old.sha256, "{export}");
            let mut verifier = ChainVerifier::new(&keys).unwrap();
            verifier.require_inclusion(&old.end).unwrap();
            for line in export.lines() {
                verifier.verify_line(line.as_bytes()).unwrap();
            }
            verifier.finish().unwrap();
        }
    }
}

fn assert_holds(found: &Value, recorded: &Value, place: &str, asked: &str) {
    match (found, recorded) {
        (_, Value::String(any)) if any == "*" => {}
        (Value::Object(_), Value::Object(members)) => {
            for (name, member) in members {
                assert_holds(&found[name], member, &format!("{place}/{name}"), asked);
            }
        }
        (Value::Array(found), Value::Array(items)) if found.len() == items.len() => {
            for (n, (found, item)) in found.iter().zip(items).enumerate() {
                assert_holds(found, item, &format!("{place}/{n}"), asked);
            }
        }
        _ => assert_eq!(found, recorded, "at {place}: {asked}"),
    }
}

fn lines<T: DeserializeOwned>(path: &Path) -> Vec<T> {
    let text = fs::read_to_string(path).unwrap();
    let parsed = text.lines().map(|line| serde_json::from_str(line).unwrap());
    parsed.collect()
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_file() {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

fn filled_redis(fixture: &Path) -> Redis {
    let (redis, mut commands) = (Redis::start(), redis::pipe());
    let bytes = |text: &str| hex::decode(text).unwrap();
    for found in lines::<RedisKey>(&fixture.join("redis.jsonl")) {
        if let Some(value) = &found.string {
            commands.set(&found.key, bytes(value));
        }
        for member in &found.zset {
            commands.zadd(&found.key, member, 0);
        }
        for [id, field, entry] in &found.stream {
            let add = commands.cmd("XADD").arg(&found.key).arg(id);
            add.arg(field).arg(bytes(entry));
        }
        if let Some(ms) = found.ms {
            // Redis's clock cannot be stopped, and a busy machine must not outlast a record.
            commands.pexpire(&found.key, ms + HOUR_MS);
        }
    }
    let client = redis::Client::open(redis.url()).unwrap();
    commands
        .exec(&mut client.get_connection().unwrap())
        .unwrap();
    redis
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn every_format_is_whole_after_a_move_to_the_other_store() {
    for format in formats() {
        for store in ["embedded", "redis"] {
            let mut opened = Opened::of(&format, store);
            let (mut file, clock) = (Vec::new(), opened.clock.clone());
            let config = opened.config();
            recovery::back_up(&config, &clock, &mut file).await.unwrap();
            opened.redis = opened.redis.take().is_none().then(Redis::start);
            let (config, mut file) = (opened.config(), std::io::Cursor::new(file));
            // As in `filled_redis`, lifetimes get an hour more.
            let clock = Clock::manual(clock.now().plus_ms(-HOUR_MS));
            let restored = recovery::restore(&config, &clock, &mut file, Default::default());
            restored.await.unwrap();
            opened.assert_whole().await;
        }
    }
}

#[tokio::test]
async fn every_embedded_format_opens_whole() {
    for format in formats() {
        Opened::of(&format, "embedded").assert_whole().await;
    }
}

/// A gateway adds both members to an action that was held when it sent neither.
#[tokio::test]
async fn a_stored_hold_without_details_fits_a_request_with_them() {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/format-1-arrays");
    let mut opened = Opened::of(&stored, "embedded");
    let is_hold = |question: &Question| question.body.contains("probe-4");
    let questions = lines::<Question>(&opened.fixture.join("questions.jsonl"));
    assert_eq!(questions.into_iter().filter(is_hold).count(), 3);
    opened.reword = |question| {
        if question.body.contains("probe-4") {
            let more = r#"{"details":{"path":"/pay"},"attempt":{"id":"1"},"#;
            question.body = question.body.replacen('{', more, 1);
        }
    };
    opened.assert_whole().await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn every_redis_format_opens_whole() {
    for format in formats() {
        Opened::of(&format, "redis").assert_whole().await;
    }
}
