//! Finds agents of different principals that appear to have one owner (attp-01 section 14.3).

use super::ReportService;
use crate::audit::SYSTEM_CHAIN;
use crate::clock::DAY_MS;
use crate::error::Error;
use crate::model::manager::Manager;
use crate::model::sybil_signals::{
    FINGERPRINT_INDEX, SybilHint, split_index_member, sybil_hints_key,
};

const SCAN_BATCH_SIZE: usize = 500;
const HINT_RETENTION_MS: i64 = 7 * DAY_MS;
const MAX_HINTS: usize = 50;

/// The state of a scan of the fingerprint index, between batches.
#[derive(Default)]
pub struct SybilScan {
    /// The index member at which the next batch starts.
    from: String,
    /// The hint for the fingerprint at which the last batch ended, which may have more members.
    partial_hint: Option<SybilHint>,
}

impl ReportService {
    /// Lists the current hints, newest first. Only operators see them, because each hint names
    /// several principals.
    pub async fn sybil_hints(&self, by: &Manager) -> Result<Vec<SybilHint>, Error> {
        if !by.is_operator() {
            return Ok(Vec::new());
        }
        let mut hints = self
            .transactions
            .get(SYSTEM_CHAIN, &sybil_hints_key())
            .await?
            .unwrap_or_default();
        hints.retain(|hint| self.clock.now().ms_since(hint.seen) < HINT_RETENTION_MS);
        Ok(hints)
    }

    /// Scans the next batch of the fingerprint index, and stores a hint for each fingerprint that
    /// several principals share.
    pub(super) async fn scan_for_sybil_hints(&self, scan: &mut SybilScan) -> Result<(), Error> {
        let members = self
            .transactions
            .read_index_sequentially(FINGERPRINT_INDEX, &scan.from, SCAN_BATCH_SIZE)
            .await?;
        let (now, mut found) = (self.clock.now(), Vec::from_iter(scan.partial_hint.take()));
        for member in &members {
            let Some((mark, (principal, agent))) = split_index_member(member) else {
                continue;
            };
            if found.last().is_none_or(|hint| hint.mark != mark) {
                found.extend(SybilHint::from_fingerprint(mark, now));
            }
            if let Some(hint) = found.last_mut().filter(|hint| hint.mark == mark) {
                hint.add_agent(principal, agent);
            }
        }
        *scan = match members.last().and_then(|last| split_index_member(last)) {
            // Skip this principal's other agents with this fingerprint, which would add nothing.
            // `\x0b` sorts just after the line feed that ends the principal's id.
            Some((mark, (principal, _))) if members.len() == SCAN_BATCH_SIZE => SybilScan {
                from: format!("{mark}\n{principal}\x0b"),
                partial_hint: found.last().cloned(),
            },
            _ => SybilScan::default(),
        };
        found.retain(|hint| hint.parties.len() > 1 && now.ms_since(hint.seen) < HINT_RETENTION_MS);
        if found.is_empty() {
            return Ok(());
        }
        let saved = self.transactions.transact(
            SYSTEM_CHAIN,
            vec![sybil_hints_key().into_name()],
            move |txn| {
                let before = txn.get(&sybil_hints_key())?.unwrap_or_default();
                let others = before
                    .iter()
                    .filter(|old| found.iter().all(|new| !new.replaces(old)));
                let mut hints: Vec<_> = others.chain(&found).cloned().collect();
                hints.sort_by(|a, b| (b.seen, &a.mark).cmp(&(a.seen, &b.mark)));
                hints.truncate(MAX_HINTS);
                if hints != *before {
                    txn.put(sybil_hints_key(), hints);
                }
                Ok(())
            },
        );
        saved.await
    }
}
