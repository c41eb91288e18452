//! Pagination of lists that are ordered by id.

use serde::Serialize;

use crate::error::Error;
use crate::txn::Transactions;

const DEFAULT_PAGE_SIZE: usize = 50;
const MAX_PAGE_SIZE: usize = 200;

/// Selects a page of a list. Lists are sorted by the bytes of their ids.
#[derive(Default)]
pub struct PageRequest {
    pub after: Option<String>,
    pub prefix: Option<String>,
    pub limit: Option<usize>,
}

#[derive(Serialize)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The value of `after` that selects the next page, if there is one.
    pub next: Option<String>,
}

impl PageRequest {
    pub fn checked_limit(&self) -> Result<usize, Error> {
        let limit = self.limit.unwrap_or(DEFAULT_PAGE_SIZE);
        if !(1..=MAX_PAGE_SIZE).contains(&limit) {
            return Err(Error::invalid("limit: must be from 1 to 200"));
        }
        Ok(limit)
    }
}

/// Reads one page of ids from a store index.
pub async fn read_id_page(
    transactions: &Transactions,
    partition_key: Option<&str>,
    index: &str,
    request: &PageRequest,
) -> Result<Page<String>, Error> {
    let limit = request.checked_limit()?;
    let prefix = request.prefix.clone().unwrap_or_default();
    let from = request
        .after
        .as_ref()
        .map(|after| format!("{after}\0"))
        .unwrap_or_default();
    let mut items = transactions
        .read_index(partition_key, index, (&from).max(&prefix), limit + 1)
        .await?;
    items.retain(|id| id.starts_with(&prefix));
    let has_more = items.len() > limit;
    items.truncate(limit);
    Ok(Page {
        next: items.last().filter(|_| has_more).cloned(),
        items,
    })
}
