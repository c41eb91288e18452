//! Tests of list updates and of the sanctions gate, against a list server on loopback.

use std::sync::{Arc, Mutex};

use axum::http::StatusCode;
use axum::response::Redirect;
use axum::routing::get;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;
use crate::clock::{Clock, DAY_MS, HOUR_MS, Time};
use crate::gates::{GateChain, GateEvaluation};
use crate::trust::{self, Policy, RefusalCode};

const LISTED: &str = "Zorvan Quillfeather";

/// A list server on loopback, with the cache folder and clock for the updater under test.
struct Fixture {
    served: Arc<Mutex<(StatusCode, String)>>,
    url: String,
    folder: TempDir,
    clock: Clock,
}

impl Fixture {
    async fn serving(list: &str) -> Self {
        let served = Arc::new(Mutex::new((StatusCode::OK, list.to_owned())));
        let shared = served.clone();
        let app = axum::Router::new()
            .route("/list.csv", get(async || Redirect::temporary("/signed")))
            .route("/signed", get(async move || shared.lock().unwrap().clone()));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!(
            "http://{}/list.csv?key=hush",
            listener.local_addr().unwrap()
        );
        tokio::spawn(async { axum::serve(listener, app).await });
        Self {
            served,
            url,
            folder: TempDir::new().unwrap(),
            clock: Clock::manual(Time::from_seconds(1_800_000_000)),
        }
    }

    async fn open(&self, list: &str) -> Arc<ListUpdater> {
        let settings = SanctionsSettings {
            sources: ListSource::parse_all(&[list.to_owned()], self.folder.path()).unwrap(),
            threshold: DEFAULT_THRESHOLD,
            refresh_ms: HOUR_MS,
            max_age_ms: DAY_MS,
            max_file_age_ms: Some(2 * DAY_MS),
            max_shrink_percent: 25,
        };
        let updater = ListUpdater::open(settings, self.folder.path(), self.clock.clone());
        let updater = updater.await.unwrap();
        updater.await_first_downloads().await;
        Arc::new(updater)
    }

    async fn publish(&self, updater: &ListUpdater, status: StatusCode, list: &str) {
        *self.served.lock().unwrap() = (status, list.to_owned());
        self.clock.advance_ms(HOUR_MS);
        updater.refresh_due().await;
    }
}

/// A list in OFAC's CSV format with `count` entries, of which the last is named `last`.
fn sdn(count: usize, last: &str) -> String {
    let row = |at: usize| {
        let name = if at == count {
            last.into()
        } else {
            format!("HULL {at}")
        };
        format!("{at},\"{name}\"{}\r\n", ",-0- ".repeat(10))
    };
    (1..=count).map(row).collect::<String>() + "\u{1a}"
}

async fn evaluate(
    updater: &Arc<ListUpdater>,
    counterparty: &str,
    financial: bool,
) -> GateEvaluation {
    let mut chain = GateChain::default();
    chain.push(updater.clone());
    let query = GateInput {
        counterparty: Some(counterparty),
        financial,
        ..GateInput::default()
    };
    chain.evaluate(&query).await
}

fn denial_code(evaluation: &GateEvaluation) -> Option<RefusalCode> {
    match evaluation.verdict(&Policy::default()) {
        trust::GateVerdict::Deny { code, .. } => Some(code),
        _ => None,
    }
}

async fn pay(updater: &Arc<ListUpdater>, counterparty: &str) -> Option<RefusalCode> {
    denial_code(&evaluate(updater, counterparty, true).await)
}

#[tokio::test]
async fn a_new_version_invalidates_cached_results() {
    let fixture = Fixture::serving(&sdn(20, "Old Name")).await;
    let updater = fixture.open(&fixture.url).await;
    assert_eq!(pay(&updater, LISTED).await, None);
    assert_eq!(
        pay(&updater, "Old Name").await,
        Some(RefusalCode::SanctionsMatch)
    );
    fixture
        .publish(&updater, StatusCode::OK, &sdn(19, LISTED))
        .await;
    assert_eq!(
        pay(&updater, LISTED).await,
        Some(RefusalCode::SanctionsMatch)
    );
    assert_eq!(pay(&updater, "Old Name").await, None);
}

#[tokio::test]
async fn a_bad_download_keeps_the_old_list_and_raises_the_alarm() {
    let whole = sdn(20, LISTED);
    let fixture = Fixture::serving(&whole).await;
    let updater = fixture.open(&fixture.url).await;
    for (status, body, cause) in [
        (StatusCode::OK, "", "empty"),
        (
            StatusCode::OK,
            whole.split_at(whole.len() - 20).0,
            "line 20: the row has 9 of 12",
        ),
        (
            StatusCode::OK,
            sdn(19, "x").trim_end_matches('\u{1a}'),
            "end mark",
        ),
        (StatusCode::OK, &sdn(10, "x"), "shrank from 20 to 10"),
        (
            StatusCode::OK,
            &"1,2,\"Quay 4\",-0- ,-0- ,-0- \r\n".repeat(20),
            "another of the publisher's files",
        ),
        (
            StatusCode::OK,
            &(1..15).fold(whole.clone(), |list, at| {
                list.replace(&format!("\"HULL {at}\""), "")
            }),
            "shrank from 20 to 6",
        ),
        (
            StatusCode::OK,
            "<sdnList><sdnEntry><uid>1</uid><surname>X</surname></sdnEntry></sdnList>",
            "no entry of the list has a name",
        ),
        (
            StatusCode::OK,
            "<!DOCTYPE html><html>Down</html>",
            "web page",
        ),
        (StatusCode::SERVICE_UNAVAILABLE, &sdn(20, "x"), "503"),
    ] {
        fixture.publish(&updater, status, body).await;
        let alarm = updater.statuses().remove(0).alarm.unwrap();
        assert!(alarm.contains(cause) && !alarm.contains("hush"), "{alarm}");
        assert_eq!(
            pay(&updater, LISTED).await,
            Some(RefusalCode::SanctionsMatch)
        );
        assert_eq!(pay(&updater, "Acme Ltd").await, None);
    }
    fixture.publish(&updater, StatusCode::OK, &whole).await;
    assert_eq!(updater.statuses()[0].alarm, None);
}

#[tokio::test]
async fn a_restart_uses_the_cached_download_until_it_is_too_old() {
    let fixture = Fixture::serving(&sdn(20, LISTED)).await;
    let first = fixture.open(&fixture.url).await;
    fixture.publish(&first, StatusCode::OK, &sdn(2, "x")).await;

    let updater = fixture.open(&fixture.url).await;
    updater.refresh_due().await;
    assert_eq!(
        pay(&updater, LISTED).await,
        Some(RefusalCode::SanctionsMatch)
    );
    assert_eq!(pay(&updater, "Acme Ltd").await, None);

    fixture.clock.advance_ms(DAY_MS);
    let updater = fixture.open(&fixture.url).await;
    assert_eq!(pay(&updater, "Acme Ltd").await, Some(RefusalCode::GateDeny));
    let other = evaluate(&updater, "Acme Ltd", false).await;
    assert_eq!(other.result(), None);
    let mut cleared = evaluate(&updater, LISTED, true).await;
    cleared.clear_matches(|_| true);
    assert_eq!(denial_code(&cleared), Some(RefusalCode::GateDeny));
}

#[tokio::test]
async fn a_payment_needs_a_list_and_a_counterparty() {
    let fixture = Fixture::serving("").await;
    let updater = fixture.open(&fixture.url).await;
    assert_eq!(pay(&updater, "Acme Ltd").await, Some(RefusalCode::GateDeny));
    fixture
        .publish(&updater, StatusCode::OK, &sdn(3, LISTED))
        .await;
    assert_eq!(pay(&updater, "Acme Ltd").await, None);
    for nobody in ["", " -- ", "\u{200b}"] {
        assert_eq!(pay(&updater, nobody).await, Some(RefusalCode::GateDeny));
    }
}

#[tokio::test]
async fn an_edited_file_is_read_at_once_and_each_match_is_cleared_by_itself() {
    let fixture = Fixture::serving("").await;
    let path = fixture.folder.path().join("own.csv");
    std::fs::write(&path, "id,name\n1,Someone Else\n").unwrap();
    let updater = fixture.open("own.csv").await;
    std::fs::write(&path, format!("id,name\n1,{LISTED}\n2,{LISTED} Ltd\n")).unwrap();
    updater.refresh_due().await;

    let mut evaluation = evaluate(&updater, LISTED, true).await;
    evaluation.clear_matches(|hit| hit.id == "1");
    assert_eq!(denial_code(&evaluation), Some(RefusalCode::SanctionsMatch));
    evaluation.clear_matches(|hit| hit.id == "2");
    assert_eq!(denial_code(&evaluation), None);
    let record: Value = json!(evaluation);
    assert_eq!(record["result"], "allow");
    assert_eq!(record["gates"][0]["lists"][0]["source"], "own.csv");
    assert_eq!(
        record["gates"][0]["cleared"][0],
        json!({"list": "own.csv", "id": "1", "name": LISTED, "score": 100})
    );
}

#[tokio::test]
async fn a_publishers_file_that_nobody_updates_expires() {
    let fixture = Fixture::serving("").await;
    let path = fixture.folder.path().join("sdn.csv");
    std::fs::write(&path, sdn(3, LISTED)).unwrap();
    let written = std::time::UNIX_EPOCH + std::time::Duration::from_secs(1_800_000_000);
    let file = std::fs::File::options().write(true).open(&path).unwrap();
    file.set_modified(written).unwrap();
    let updater = fixture.open("sdn.csv").await;
    for (days, expected) in [(2, None), (1, Some(RefusalCode::GateDeny))] {
        fixture.clock.advance_ms(days * DAY_MS);
        updater.refresh_due().await;
        assert_eq!(pay(&updater, "Acme Ltd").await, expected);
    }
    assert!(
        updater.statuses()[0]
            .alarm
            .as_ref()
            .unwrap()
            .contains("was last written")
    );
}

#[tokio::test]
async fn a_load_error_starts_with_the_location() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("own.csv");
    let sources = ListSource::parse_all(&["own.csv".to_owned()], folder.path()).unwrap();
    let missing = sources[0].load().await.unwrap_err();
    assert!(missing.starts_with(&format!("{}: cannot read it", path.display())));
    std::fs::write(&path, "").unwrap();
    let empty = sources[0].load().await.unwrap_err();
    assert_eq!(
        empty,
        format!("{}, line 1: the file is empty", path.display())
    );
}

#[test]
fn short_names_resolve_to_urls_and_labels_are_unique() {
    let written = ["OFAC", "a/own.csv", "b/own.csv", "a/own.csv"].map(String::from);
    let sources = ListSource::parse_all(&written, "/etc".as_ref()).unwrap();
    let labels: Vec<_> = sources.iter().map(|it| it.label.as_str()).collect();
    assert_eq!(labels, ["ofac", "own.csv", "own.csv#2"]);
    assert!(sources[0].location.to_string().ends_with("/SDN.XML"));
}
