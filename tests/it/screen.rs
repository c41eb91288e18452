//! `attp screen`, and the lists in `attp check` and `attp serve`.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::attp_command;

const LIST: &str = "id,name\nV-1,Zoë Vorpal-Quill\nV-2,Zephyrion Marine LLC\n";

/// The exit code, standard output and standard error of a command run beside `own.csv`.
fn run(list: &[u8], arguments: &[&str], input: &[u8]) -> (i32, String, String) {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("own.csv"), list).unwrap();
    let config = "listen = '127.0.0.1:0'\n[gates.sanctions]\nlists = ['own.csv']";
    fs::write(folder.path().join("attp.toml"), config).unwrap();
    let mut command = attp_command(folder.path());
    command.args(arguments).stdin(Stdio::piped());
    let mut child = (command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn())
    .unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

fn screen(list: &[u8], more: &[&str], input: &[u8]) -> (i32, String, String) {
    run(
        list,
        &[&["screen", "--list", "own.csv"], more].concat(),
        input,
    )
}

#[test]
fn each_name_gets_a_line_and_a_match_exits_with_one() {
    let input = b"VORPAL-QUILL, Zo\xeb\r\n\r\nAcme Ltd\r\nIrina Vorpal-Quill";
    let (code, out, _) = screen(LIST.as_bytes(), &["--json"], input);
    let lines: Vec<Value> = out.lines().map(|it| it.parse().unwrap()).collect();
    assert_eq!((code, lines.len()), (1, 3));
    let hit = json!({"list": "own.csv", "id": "V-1", "name": "Zoë Vorpal-Quill", "score": 100});
    assert_eq!(
        lines[0],
        json!({"query": "VORPAL-QUILL, Zoë", "match": true, "results": [hit]})
    );
    assert_eq!(
        lines[1],
        json!({"query": "Acme Ltd", "match": false, "results": []})
    );
    let near_miss = lines[2]["results"][0]["score"].as_u64().unwrap();
    assert!(
        lines[2]["match"] == false && (55..70).contains(&near_miss),
        "{}",
        lines[2]
    );
}

#[test]
fn a_name_is_answered_before_the_next_is_sent() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("own.csv"), LIST).unwrap();
    let mut command = attp_command(folder.path());
    command.args(["screen", "--json", "--list", "own.csv"]);
    let mut child = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
    for (name, matches) in [("Acme", false), ("Zephyrion Marine", true)] {
        writeln!(child.stdin.as_ref().unwrap(), "{name}").unwrap();
        let answer: Value = answers.next().unwrap().unwrap().parse().unwrap();
        assert_eq!(answer["match"], matches);
    }
    assert_eq!(child.wait().unwrap().code(), Some(1));
}

#[test]
fn a_clear_name_exits_with_zero_and_is_shown_as_text() {
    let (code, out, _) = screen(LIST.as_bytes(), &["Acme\u{1b}[2J"], b"");
    assert_eq!((code, out.as_str()), (0, "clear  Acme\\u{1b}[2J\n"));
    let (code, out, _) = screen(
        LIST.as_bytes(),
        &["--threshold", "100", "Zefyrion Marine"],
        b"",
    );
    assert!(
        code == 0 && out.contains("Zephyrion Marine LLC  [own.csv V-2]"),
        "{out}"
    );
}

#[test]
fn an_unreadable_list_stops_every_command_with_its_file_line_and_cause() {
    let broken = b"id,name\n1,Fine\n2,\"Never closed\n";
    let cause = "own.csv, line 3: a quote is never closed";
    for (arguments, expected) in [
        (&["screen", "--list", "own.csv", "Acme"][..], 2),
        (&["serve"], 2),
        (&["check"], 1),
    ] {
        let (code, out, errors) = run(broken, arguments, b"");
        assert_eq!(code, expected, "{errors}");
        assert!(
            out.contains(cause) || errors.contains(cause),
            "{out}{errors}"
        );
    }
    let (code, out, _) = run(LIST.as_bytes(), &["check"], b"");
    assert!(
        code == 0 && out.contains("list own.csv: 2 entries"),
        "{out}"
    );
}

#[test]
fn a_wallet_matches_only_exactly() {
    let hex = format!("0x{}", "aB".repeat(20));
    let base58 = "1Vorpa1Vorpa1Vorpa1Vorpa1Vorpa1xyz";
    let list = format!(
        "7,\"QUILL\"{},\"Digital Currency Address - ETH {hex}; alt. Digital Currency Address - XBT {base58}.\"\n",
        ",-0- ".repeat(9)
    );
    for (query, expected) in [
        (hex.to_lowercase(), 1),
        (format!("bitcoin:{base58}?amount=1"), 1),
        (base58.to_lowercase(), 0),
        (hex.replace("0xa", "0xc"), 0),
    ] {
        assert_eq!(
            screen(list.as_bytes(), &[&query], b"").0,
            expected,
            "{query}"
        );
    }
}
