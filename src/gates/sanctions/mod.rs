//! Screens counterparties against sanctions lists (attp-01 section 8.2).

#[cfg(test)]
mod evaluation;
mod feed;
mod keeper;
mod screener;
mod search;
mod source;
#[cfg(test)]
mod tests;

use futures_util::future::BoxFuture;

use super::{Answer, Checked, Finding, Gate, Query};
pub use keeper::{Keeper, Status};
pub use screener::{DEFAULT_THRESHOLD, Hit, Screener};
pub use search::Screening;
pub use source::Source;

pub const THRESHOLDS: std::ops::RangeInclusive<u8> = 1..=100;
pub const NO_NAMES: &str =
    "the lists hold no names; OFAC's addresses and comments need its main file";

/// A longer text can take milliseconds to screen, so it leaves the threads that serve requests.
const MAX_INLINE_BYTES: usize = 100;

#[derive(Clone, Debug)]
pub struct Settings {
    pub sources: Vec<Source>,
    pub threshold: u8,
    pub refresh_ms: i64,
    /// How long a list stays good after its source last confirmed it.
    pub max_age_ms: i64,
    /// How long a publisher's list in a file stays good after the file was written.
    pub max_file_age_ms: Option<i64>,
    pub max_shrink_percent: u8,
}

impl Gate for Keeper {
    fn name(&self) -> &str {
        "sanctions"
    }

    fn check<'a>(&'a self, query: &'a Query<'a>) -> BoxFuture<'a, Checked> {
        Box::pin(self.judge(query))
    }
}

impl Keeper {
    async fn judge(&self, query: &Query<'_>) -> Checked {
        let named = query
            .counterparty
            .filter(|name| super::names::has_words(name));
        let Some(name) = named else {
            let reason = "a financial action must name its counterparty";
            let denial = Finding::new(Answer::Deny, format!("sanctions gate: {reason}"));
            return Ok(query.financial.then(|| denial.detailed(reason)));
        };
        let snapshot = self.snapshot();
        let screening = match snapshot.search.recall(name) {
            Some(screening) => screening,
            None if name.len() <= MAX_INLINE_BYTES => snapshot.search.screen(name),
            None => {
                let (search, name) = (snapshot.search.clone(), name.to_owned());
                blocking(move || search.screen(&name)).await?
            }
        };
        let finding = match self.lack(&snapshot) {
            None => Finding::allow(),
            Some(lack) if query.financial => {
                let reason = "sanctions gate: a list is missing or out of date";
                Finding::new(Answer::Deny, reason).detailed(lack)
            }
            // It goes ahead, but it is not to be called clear.
            Some(_) if screening.matches.is_empty() => return Ok(None),
            Some(lack) => Finding::allow().detailed(lack),
        };
        let screening = Some(screening);
        Ok(Some(Finding {
            screening,
            ..finding
        }))
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, String> {
    let done = tokio::task::spawn_blocking(work).await;
    done.map_err(|error| error.to_string())
}
