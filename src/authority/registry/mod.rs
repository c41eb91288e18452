//! Principals, agents with keys of their own, and what their owners may see and change.

mod agents;
mod assertion;
mod attestation;
mod change;
mod keys;
mod levels;
mod passport;
mod principals;
mod release;
mod view;

use serde::Serialize;

use super::{Authority, Error};
pub use agents::{NewAgent, Registered};
pub use assertion::Asserted;
pub use attestation::{Attestation, Attested, Attestor};
pub use keys::KeyChange;
pub use principals::{ApiKey, NewPrincipal, PrincipalChange, PrincipalView};
pub use release::{ReleaseOrder, Released};
pub use view::{AgentView, SpendLimits, Trust};

/// The source of every agent that was registered rather than enrolled by a credential.
const SOURCE: &str = "registry";
const DEFAULT_PAGE: usize = 50;
const MAX_PAGE: usize = 200;

/// What the operator allows principals to register.
#[derive(Default)]
pub struct RegistrySettings {
    pub attestors: Vec<Attestor>,
    /// A principal may point us only at key sets under one of these URLs.
    pub key_set_prefixes: Vec<url::Url>,
}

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

impl Authority {
    async fn page_of_ids(
        &self,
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
        let mut items = self
            .ledger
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
}

/// An ISO 3166-1 alpha-2 code, in capitals.
fn country(given: &str) -> Result<String, Error> {
    match given.parse::<crate::gates::Country>() {
        Ok(_) => Ok(given.trim().to_ascii_uppercase()),
        Err(problem) => Err(Error::invalid(format!("jurisdiction: {problem}"))),
    }
}
