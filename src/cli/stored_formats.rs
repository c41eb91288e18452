//! Tests that every later build can read all the data that a release wrote.
//!
//! `tests/stored/make.py` recorded each store, with requests about it and that release's responses.
//! These tests replay the requests. They run the authority in-process, because its clock must be
//! set to the time of the recording.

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

const OPERATOR_TOKEN: &str = "ops-1-token-0123456789";

/// A line of `questions.jsonl`: a request, when it was sent, and the expected response.
#[derive(Deserialize)]
struct RecordedExchange {
    at: i64,
    method: String,
    path: String,
    headers: HashMap<String, String>,
    body: String,
    status: u16,
    /// Strings that the response body must contain.
    says: Vec<String>,
    /// The recorded JSON body. `"*"` matches any value, and the actual body may have more members.
    answer: Value,
}

/// A line of `chains.jsonl`: an audit chain as it was when the store was recorded.
#[derive(Deserialize)]
struct RecordedChain {
    chain: String,
    /// The number of export lines that `sha256` covers.
    lines: usize,
    sha256: String,
    end: serde_json::Map<String, Value>,
}

/// A line of `redis.jsonl`: a key, its time to live and its value.
#[derive(Deserialize)]
struct RecordedRedisKey {
    key: String,
    ms: Option<i64>,
    string: Option<String>,
    #[serde(default)]
    zset: Vec<String>,
    #[serde(default)]
    stream: Vec<[String; 3]>,
}

/// A temporary copy of a recorded store, with a clock set to the time of the recording.
struct StoreFixture {
    source_dir: PathBuf,
    folder: tempfile::TempDir,
    redis: Option<Redis>,
    clock: Clock,
    /// Edits each recorded request before it is sent.
    edit_request: fn(&mut RecordedExchange),
}

/// The fixture directories: one for each format version, and one for each variant of a version that
/// a release wrote.
fn format_dirs() -> Vec<PathBuf> {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored");
    let all = fs::read_dir(&stored).unwrap().map(|it| it.unwrap().path());
    let folders: Vec<_> = all.filter(|it| it.join("embedded").is_dir()).collect();
    assert!((1..=FORMAT_VERSION).all(|n| folders.contains(&stored.join(format!("format-{n}")))));
    folders
}

impl StoreFixture {
    fn open(format: &Path, store: &str) -> Self {
        let fixture = format.join(store);
        let folder = tempfile::tempdir().unwrap();
        copy_files(&fixture, folder.path());
        copy_files(&fixture.join("data"), &folder.path().join("attp-data"));
        let first: RecordedExchange = read_json_lines(&fixture.join("questions.jsonl")).remove(0);
        Self {
            redis: (store == "redis").then(|| start_redis_from(&fixture)),
            clock: Clock::manual(Time::from_ms(first.at)),
            source_dir: fixture,
            folder,
            edit_request: |_| {},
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

    /// Starts an authority on the store, and checks it against the recording.
    async fn assert_matches_recording(&self) {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let app = wiring::build_app(self.config(), self.clock.clone()).await;
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::select! {
            () = super::serve::run_until(app.unwrap(), listener, std::future::pending()) => {}
            () = self.replay(&url) => {}
        }
    }

    async fn replay(&self, url: &str) {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]);
        let http = http.build().unwrap();
        for mut exchange in
            read_json_lines::<RecordedExchange>(&self.source_dir.join("questions.jsonl"))
        {
            (self.edit_request)(&mut exchange);
            self.clock.advance_ms(exchange.at - self.clock.now().ms());
            let method = exchange.method.parse().unwrap();
            let request = http
                .request(method, format!("{url}{}", exchange.path))
                .headers((&exchange.headers).try_into().unwrap())
                .body(exchange.body.clone());
            let response = request.send().await.unwrap();
            let (status, text) = (response.status(), response.text().await.unwrap());
            let context = format!("{} {} gave {text}", exchange.path, exchange.body);
            assert_eq!(status, exchange.status, "{context}");
            for word in &exchange.says {
                assert!(text.contains(word), "{word} is missing: {context}");
            }
            let answer = serde_json::from_str(&text).unwrap_or_default();
            assert_json_includes(&answer, &exchange.answer, "", &context);
        }

        let get = async |path: &str| {
            let request = http.get(format!("{url}{path}")).bearer_auth(OPERATOR_TOKEN);
            request.send().await.unwrap().text().await.unwrap()
        };
        let keys = serde_json::from_str(&get("/.well-known/jwks.json").await).unwrap();
        for recorded in read_json_lines::<RecordedChain>(&self.source_dir.join("chains.jsonl")) {
            let export = get(&format!("/v1/audit?chain={}", recorded.chain)).await;
            let stored: String = export.split_inclusive('\n').take(recorded.lines).collect();
            assert_eq!(
                hex::encode(crypto::sha256(stored)),
                recorded.sha256,
                "{export}"
            );
            let mut verifier = ChainVerifier::new(&keys).unwrap();
            verifier.require_inclusion(&recorded.end).unwrap();
            for line in export.lines() {
                verifier.verify_line(line.as_bytes()).unwrap();
            }
            verifier.finish().unwrap();
        }
    }
}

/// Asserts that `actual` has everything in `recorded`. `pointer` and `context` are for the failure
/// message.
fn assert_json_includes(actual: &Value, recorded: &Value, pointer: &str, context: &str) {
    match (actual, recorded) {
        (_, Value::String(any)) if any == "*" => {}
        (Value::Object(_), Value::Object(members)) => {
            for (name, member) in members {
                assert_json_includes(&actual[name], member, &format!("{pointer}/{name}"), context);
            }
        }
        (Value::Array(actual), Value::Array(items)) if actual.len() == items.len() => {
            for (n, (actual, item)) in actual.iter().zip(items).enumerate() {
                assert_json_includes(actual, item, &format!("{pointer}/{n}"), context);
            }
        }
        _ => assert_eq!(actual, recorded, "at {pointer}: {context}"),
    }
}

fn read_json_lines<T: DeserializeOwned>(path: &Path) -> Vec<T> {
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

fn start_redis_from(fixture: &Path) -> Redis {
    let (redis, mut commands) = (Redis::start(), redis::pipe());
    let bytes = |text: &str| hex::decode(text).unwrap();
    for recorded in read_json_lines::<RecordedRedisKey>(&fixture.join("redis.jsonl")) {
        if let Some(value) = &recorded.string {
            commands.set(&recorded.key, bytes(value));
        }
        for member in &recorded.zset {
            commands.zadd(&recorded.key, member, 0);
        }
        for [id, field, entry] in &recorded.stream {
            let add = commands.cmd("XADD").arg(&recorded.key).arg(id);
            add.arg(field).arg(bytes(entry));
        }
        if let Some(ms) = recorded.ms {
            // Redis's clock cannot be stopped, so add an hour lest a key expire during a slow run.
            commands.pexpire(&recorded.key, ms + HOUR_MS);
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
    for format in format_dirs() {
        for store in ["embedded", "redis"] {
            let mut fixture = StoreFixture::open(&format, store);
            let (mut file, clock) = (Vec::new(), fixture.clock.clone());
            let config = fixture.config();
            recovery::back_up(&config, &clock, &mut file).await.unwrap();
            fixture.redis = fixture.redis.take().is_none().then(Redis::start);
            let (config, mut file) = (fixture.config(), std::io::Cursor::new(file));
            // As in `start_redis_from`, each time to live gets an extra hour.
            let clock = Clock::manual(clock.now().plus_ms(-HOUR_MS));
            let restored = recovery::restore(&config, &clock, &mut file, Default::default());
            restored.await.unwrap();
            fixture.assert_matches_recording().await;
        }
    }
}

#[tokio::test]
async fn every_embedded_format_opens_whole() {
    for format in format_dirs() {
        StoreFixture::open(&format, "embedded")
            .assert_matches_recording()
            .await;
    }
}

/// A gateway adds `details` and `attempt` to a request. It must still match a hold that was stored
/// without them.
#[tokio::test]
async fn a_stored_hold_without_details_fits_a_request_with_them() {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/format-1-arrays");
    let mut fixture = StoreFixture::open(&stored, "embedded");
    let is_hold = |exchange: &RecordedExchange| exchange.body.contains("probe-4");
    let exchanges =
        read_json_lines::<RecordedExchange>(&fixture.source_dir.join("questions.jsonl"));
    assert_eq!(exchanges.into_iter().filter(is_hold).count(), 3);
    fixture.edit_request = |exchange| {
        if exchange.body.contains("probe-4") {
            let more = r#"{"details":{"path":"/pay"},"attempt":{"id":"1"},"#;
            exchange.body = exchange.body.replacen('{', more, 1);
        }
    };
    fixture.assert_matches_recording().await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn every_redis_format_opens_whole() {
    for format in format_dirs() {
        StoreFixture::open(&format, "redis")
            .assert_matches_recording()
            .await;
    }
}
