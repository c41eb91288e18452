//! Tests that archiving moves only old entries, and that readers see the same chain afterwards.

use futures_util::TryStreamExt;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::authority::tests::{TestAuthority, from_json, operator};
use crate::clock::DAY_MS;
use crate::error::Error;
use crate::txn::Key;
use crate::txn::chain::{checkpoint_log, entry_log};

impl TestAuthority {
    /// Appends `entries` audit entries to the chain `p`, and seals it.
    async fn append_and_seal(&self, entries: usize) {
        let written = self
            .authority
            .transactions
            .transact("p", Vec::new(), move |txn| {
                (0..entries).try_for_each(|n| {
                    txn.audit(
                        None,
                        &crate::audit::AuditEntryType::Token.with(json!({"n": n})),
                    )
                    .map(drop)
                })
            });
        written.await.unwrap();
        self.authority
            .audit_log
            .seal_chains(Instant::now())
            .await
            .unwrap();
    }

    async fn archive_step(&self, days: Option<u32>) -> Result<Value, Error> {
        let request = from_json(json!({"chain": "p", "olderThanDays": days}));
        Ok(json!(
            self.authority
                .archive
                .archive_next_segment(&operator(1), request)
                .await?
        ))
    }

    /// Archives until nothing is left to move. Returns the last archived position.
    async fn archive_all(&self, days: Option<u32>) -> u64 {
        loop {
            let response = self.archive_step(days).await.unwrap();
            if response["file"].is_null() {
                return response["archivedUntil"].as_u64().unwrap();
            }
        }
    }

    /// Exports the chain `p`, leaving out the final checkpoint, which is signed anew each time.
    async fn export_lines(&self, from: u64) -> Result<Vec<u8>, Error> {
        let by = operator(1);
        let export = self
            .authority
            .audit_log
            .export_chain(&by, "p".into(), from)
            .await?;
        let mut pages: Vec<_> = export.try_collect().await?;
        pages.pop();
        Ok(pages.concat())
    }

    async fn positions_in(&self, log: &str) -> Vec<u64> {
        let entries = self
            .authority
            .transactions
            .read_log("p", log, 1, 9_999)
            .await
            .unwrap();
        entries.into_iter().map(|(position, _)| position).collect()
    }
}

#[tokio::test]
async fn only_old_entries_are_archived_and_reads_are_unchanged() {
    let (fixture, _) = TestAuthority::new().await;
    for entries in [70, 1, 30] {
        fixture.append_and_seal(entries).await;
    }
    let old = fixture.positions_in(&entry_log("p")).await.len() as u64;
    fixture.clock.advance_ms(120 * DAY_MS - 1);
    fixture.append_and_seal(20).await;
    let read_all = async || {
        let mut read = Vec::new();
        for from in 1..=old + 21 {
            let entries = fixture
                .authority
                .archive
                .stored_entries("p", from, 50)
                .await
                .unwrap();
            read.push((fixture.export_lines(from).await.unwrap(), entries));
        }
        read
    };
    let before = read_all().await;

    assert_eq!(fixture.archive_all(None).await, 0);
    fixture.clock.advance_ms(1);
    assert_eq!(fixture.archive_all(None).await, old);
    assert!(
        fixture
            .authority
            .archive
            .progress("p")
            .await
            .unwrap()
            .segments
            > 3
    );
    let kept = fixture.positions_in(&entry_log("p")).await;
    assert_eq!(kept, Vec::from_iter(old..=old + 20));
    let kept = fixture.positions_in(&checkpoint_log("p")).await;
    assert_eq!(kept, [3, 4]);
    assert!(read_all().await == before);

    assert_eq!(fixture.archive_all(Some(0)).await, old + 20);
    assert!(read_all().await == before);
    fixture.append_and_seal(1).await;
    let checked = fixture
        .authority
        .audit_log
        .verify_chain(&operator(1), "p".into())
        .await;
    assert_eq!(checked.unwrap().unwrap().position, old + 21);
}

#[tokio::test]
async fn an_export_is_complete_when_archiving_runs_during_it() {
    let (fixture, _) = TestAuthority::new().await;
    for _ in 0..3 {
        fixture.append_and_seal(400).await;
    }
    let whole = fixture.export_lines(1).await.unwrap();
    let by = operator(1);
    let export = fixture
        .authority
        .audit_log
        .export_chain(&by, "p".into(), 1)
        .await;
    let mut export = std::pin::pin!(export.unwrap());
    let first = export.try_next().await.unwrap().unwrap();
    fixture.append_and_seal(5).await;
    fixture.archive_all(Some(0)).await;
    let mut rest: Vec<_> = export.try_collect().await.unwrap();
    rest.pop();
    assert!([first, rest.concat()].concat() == whole);
}

#[tokio::test]
async fn a_step_that_fails_trims_nothing() {
    let (fixture, _) = TestAuthority::new().await;
    fixture.append_and_seal(3).await;
    let (log, folder) = (entry_log("p"), &fixture.authority.archive.folder);
    let before = fixture.positions_in(&log).await;
    std::fs::write(&folder.path, "a file in the folder's place").unwrap();
    let error = fixture.archive_step(Some(0)).await.unwrap_err();
    assert!(error.hint.contains("cannot be written"), "{error}");

    std::fs::remove_file(&folder.path).unwrap();
    let transactions = &fixture.authority.transactions;
    let key = || Key::new("warrant", "p");
    let trim = || transactions.trim_logs("p", (key(), 1_u8), vec![(log.clone(), 2)]);
    assert_eq!(trim().await, Ok(false));
    assert_eq!(fixture.positions_in(&log).await, before);
    transactions.create("p", key(), 1, None).await.unwrap();
    assert_eq!(trim().await, Ok(true));
    let error = fixture.archive_step(Some(0)).await.unwrap_err();
    assert!(error.hint.contains("position 1,"), "{error}");
    assert_eq!(fixture.positions_in(&log).await, before[1..]);
}
