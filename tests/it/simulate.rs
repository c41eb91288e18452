//! `attp simulate`.

use std::process::Output;

use serde_json::{Value, json};

use crate::support::attp_command;

const HISTORY: &str = include_str!("../../examples/history.jsonl");

fn simulate(events: impl AsRef<[u8]>, config: Option<&str>) -> Output {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("events.jsonl"), events).unwrap();
    let mut command = attp_command(folder.path());
    command.args(["simulate", "events.jsonl"]);
    if let Some(config) = config {
        std::fs::write(folder.path().join("try.toml"), config).unwrap();
        command.args(["--config", "try.toml"]);
    }
    command.output().unwrap()
}

fn lines(output: &Output) -> Vec<Value> {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let text = std::str::from_utf8(&output.stdout).unwrap();
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[test]
fn the_example_runs_as_the_manual_shows() {
    let output = simulate(HISTORY, None);
    let reports = lines(&output);
    assert_eq!(reports.len(), HISTORY.lines().count());
    let second = String::from_utf8_lossy(&output.stdout)
        .lines()
        .nth(1)
        .unwrap()
        .to_owned();
    assert!(
        include_str!("../../docs/simulate.md").contains(&second),
        "{second}"
    );
    assert_eq!(
        (&reports[8]["level"], &reports[8]["limitLevel"]),
        (&json!(1), &json!(0))
    );
    assert_eq!(
        (&reports[9]["decision"], reports[9].get("code")),
        (&json!("allow"), Some(&Value::Null))
    );
    assert_eq!(
        (&reports[15]["decision"], &reports[15]["anomalies"]),
        (&json!("review"), &json!(["probing"]))
    );
}

#[test]
fn a_config_lends_only_its_policy() {
    let config = "store_env = 'UNSET'\n[policy.l1]\nper_action_cents = 1500";
    assert_eq!(
        lines(&simulate(HISTORY, Some(config)))[1]["decision"],
        "allow"
    );
    let refused = simulate(HISTORY, Some("[policy]\ncooling_hour = 1"));
    assert_eq!(refused.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("`cooling_hours`"));
}

#[test]
fn encoding_line_endings_and_order_do_not_matter() {
    let clean = lines(&simulate(HISTORY, None));
    let windows = format!("\u{feff}{}", HISTORY.replace('\n', "\r\n\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(lines(&simulate(utf16, None)), clean);
    let backward: Vec<_> = HISTORY.lines().rev().collect();
    assert!(
        lines(&simulate(backward.join("\n"), None))
            .iter()
            .rev()
            .eq(&clean)
    );
}

#[test]
fn a_bad_line_is_named_and_nothing_is_printed() {
    assert_eq!(simulate("\n", None).status.code(), Some(2));
    let enrol = HISTORY.lines().next().unwrap();
    let event = |rest: &str| format!(r#"{{"at": "2026-02-01T00:00:00Z", {rest}}}"#);
    for (line, cause) in [
        (
            event(r#""agent": "b", "event": "query""#),
            "no `enrol` event",
        ),
        (event(r#""agent": "a", "event": "enrol""#), "enrolled twice"),
        (
            event(r#""agent": "a", "event": "pay""#),
            "unknown variant `pay`",
        ),
        (
            event(r#""agent": "a", "event": "action", "action": "x", "magnitude": -1"#),
            "magnitude",
        ),
        (
            event(r#""agent": "a", "event": "action", "action": "x", "currency": "EUR""#),
            "currency",
        ),
        (
            r#"{"at": "1/2/2026", "agent": "a", "event": "query"}"#.into(),
            "RFC 3339",
        ),
        ("{".into(), "invalid JSON"),
    ] {
        let output = simulate(format!("{enrol}\n\n{line}\n"), None);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(2), 0));
        assert!(
            message.contains("events.jsonl, line 3: ") && message.contains(cause),
            "{message}"
        );
    }
}
