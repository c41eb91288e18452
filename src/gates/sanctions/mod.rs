//! Screens counterparties against sanctions lists (attp-01 section 8.2).

mod cache;
#[cfg(test)]
mod evaluation;
mod feed;
mod screener;
mod source;
#[cfg(test)]
mod tests;
mod updater;

use futures_util::future::BoxFuture;

use super::{ComplianceGate, GateAnswer, GateFinding, GateInput, GateResult};
pub use cache::ScreeningResult;
pub use screener::{DEFAULT_THRESHOLD, Screener, ScreeningHit};
pub use source::ListSource;
pub use updater::{ListStatus, ListUpdater};

pub const THRESHOLD_RANGE: std::ops::RangeInclusive<u8> = 1..=100;
pub const NO_NAMES_ERROR: &str =
    "the lists hold no names; OFAC's addresses and comments need its main file";

/// A longer name can take milliseconds to screen, so it is screened on the blocking pool.
const MAX_INLINE_BYTES: usize = 100;

#[derive(Clone, Debug)]
pub struct SanctionsSettings {
    pub sources: Vec<ListSource>,
    pub threshold: u8,
    pub refresh_ms: i64,
    /// How long a list stays valid after it was last fetched successfully.
    pub max_age_ms: i64,
    /// How long an official list in a local file stays valid after the file was last modified.
    pub max_file_age_ms: Option<i64>,
    /// An update that removes more than this share of a list's records is rejected.
    pub max_shrink_percent: u8,
}

impl ComplianceGate for ListUpdater {
    fn name(&self) -> &str {
        "sanctions"
    }

    fn check<'a>(&'a self, query: &'a GateInput<'a>) -> BoxFuture<'a, GateResult> {
        Box::pin(self.screen_counterparty(query))
    }
}

impl ListUpdater {
    async fn screen_counterparty(&self, query: &GateInput<'_>) -> GateResult {
        let named = query
            .counterparty
            .filter(|name| super::names::has_words(name));
        let Some(name) = named else {
            let reason = "a financial action must name its counterparty";
            let denial = GateFinding::new(GateAnswer::Deny, format!("sanctions gate: {reason}"));
            return Ok(query.financial.then(|| denial.with_detail(reason)));
        };
        let snapshot = self.snapshot();
        let screening = match snapshot.screener.cached(name) {
            Some(screening) => screening,
            None if name.len() <= MAX_INLINE_BYTES => snapshot.screener.screen(name),
            None => {
                let (screener, name) = (snapshot.screener.clone(), name.to_owned());
                run_blocking(move || screener.screen(&name)).await?
            }
        };
        let finding = match self.unusable_reason(&snapshot) {
            None => GateFinding::allow(),
            Some(problem) if query.financial => {
                let reason = "sanctions gate: a list is missing or out of date";
                GateFinding::new(GateAnswer::Deny, reason).with_detail(problem)
            }
            // A non-financial action may proceed, but must not be recorded as screened and clear.
            Some(_) if screening.matches.is_empty() => return Ok(None),
            Some(problem) => GateFinding::allow().with_detail(problem),
        };
        let screening = Some(screening);
        Ok(Some(GateFinding {
            screening,
            ..finding
        }))
    }
}

async fn run_blocking<T: Send + 'static>(
    task: impl FnOnce() -> T + Send + 'static,
) -> Result<T, String> {
    let done = tokio::task::spawn_blocking(task).await;
    done.map_err(|error| error.to_string())
}
