//! Finding agents of different principals that seem to have one owner (attp-01 section 14.3).

use super::ReportService;
use crate::audit::SYSTEM_CHAIN;
use crate::clock::DAY_MS;
use crate::error::Error;
use crate::model::manager::Manager;
use crate::model::sybil_signals::{FINGERPRINT_INDEX, SybilHint, hints_key, split_index_member};

const READ_AT_ONCE: usize = 500;
const KEPT_MS: i64 = 7 * DAY_MS;
const MAX_HINTS: usize = 50;

/// A walk through the index, with what it has seen of the mark at which it stopped.
#[derive(Default)]
pub struct HintScan {
    from: String,
    open: Option<SybilHint>,
}

impl ReportService {
    /// Newest first. A hint names several principals, so none of them may see it.
    pub async fn sybil_hints(&self, by: &Manager) -> Result<Vec<SybilHint>, Error> {
        if !by.is_operator() {
            return Ok(Vec::new());
        }
        let mut hints = self
            .transactions
            .get(SYSTEM_CHAIN, &hints_key())
            .await?
            .unwrap_or_default();
        hints.retain(|hint| self.clock.now().ms_since(hint.seen) < KEPT_MS);
        Ok(hints)
    }

    pub(super) async fn scan_for_sybil_hints(&self, scan: &mut HintScan) -> Result<(), Error> {
        let members = self
            .transactions
            .index_sequentially(FINGERPRINT_INDEX, &scan.from, READ_AT_ONCE)
            .await?;
        let (now, mut found) = (self.clock.now(), Vec::from_iter(scan.open.take()));
        for member in &members {
            let Some((mark, (principal, agent))) = split_index_member(member) else {
                continue;
            };
            if found.last().is_none_or(|hint| hint.mark != mark) {
                found.extend(SybilHint::of_mark(mark, now));
            }
            if let Some(hint) = found.last_mut().filter(|hint| hint.mark == mark) {
                hint.add(principal, agent);
            }
        }
        *scan = match members.last().and_then(|last| split_index_member(last)) {
            // The rest of this principal's agents at this mark would tell nothing new.
            Some((mark, (principal, _))) if members.len() == READ_AT_ONCE => HintScan {
                from: format!("{mark}\n{principal}\x0b"),
                open: found.last().cloned(),
            },
            _ => HintScan::default(),
        };
        found.retain(|hint| hint.parties.len() > 1 && now.ms_since(hint.seen) < KEPT_MS);
        if found.is_empty() {
            return Ok(());
        }
        let kept =
            self.transactions
                .transact(SYSTEM_CHAIN, vec![hints_key().into_name()], move |txn| {
                    let before = txn.get(&hints_key())?.unwrap_or_default();
                    let others = before
                        .iter()
                        .filter(|old| found.iter().all(|new| !new.replaces(old)));
                    let mut hints: Vec<_> = others.chain(&found).cloned().collect();
                    hints.sort_by(|a, b| (b.seen, &a.mark).cmp(&(a.seen, &b.mark)));
                    hints.truncate(MAX_HINTS);
                    if hints != *before {
                        txn.put(hints_key(), hints);
                    }
                    Ok(())
                });
        kept.await
    }
}
