//! Pagination of lists that are ordered by id.

use serde::Serialize;

use crate::error::Error;
use crate::txn::Transactions;

const DEFAULT_PAGE: usize = 50;
const MAX_PAGE: usize = 200;

/// Which part of a list is wanted. Lists are in the byte order of their ids.
#[derive(Default)]
pub struct Paging {
    pub after: Option<String>,
    pub prefix: Option<String>,
    pub limit: Option<usize>,
}

#[derive(Serialize)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `after` of the next page, if there is one.
    pub next: Option<String>,
}

impl Paging {
    pub fn checked_limit(&self) -> Result<usize, Error> {
        let limit = self.limit.unwrap_or(DEFAULT_PAGE);
        if !(1..=MAX_PAGE).contains(&limit) {
            return Err(Error::invalid("limit: must be from 1 to 200"));
        }
        Ok(limit)
    }
}

pub async fn page_of_ids(
    transactions: &Transactions,
    scope: Option<&str>,
    index: &str,
    paging: &Paging,
) -> Result<Page<String>, Error> {
    let limit = paging.checked_limit()?;
    let prefix = paging.prefix.clone().unwrap_or_default();
    let from = paging
        .after
        .as_ref()
        .map(|after| format!("{after}\0"))
        .unwrap_or_default();
    let mut items = transactions
        .index(scope, index, (&from).max(&prefix), limit + 1)
        .await?;
    items.retain(|id| id.starts_with(&prefix));
    let more = items.len() > limit;
    items.truncate(limit);
    Ok(Page {
        next: items.last().filter(|_| more).cloned(),
        items,
    })
}
