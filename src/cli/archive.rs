//! `attp audit archive`. The authority moves one file for each request.

use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::remote::Remote;
use super::{Failure, Outcome, say};
use crate::audit::SYSTEM_CHAIN;
use crate::text::printable;

#[derive(clap::Args)]
pub struct Options {
    /// A principal's id, or `system` [default: every chain]
    #[arg(long)]
    chain: Option<String>,
    /// Move what was sealed at least this long ago [default: the policy's outcome_days]
    #[arg(long, value_name = "DAYS")]
    older_than_days: Option<u32>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Deserialize)]
struct Moved {
    file: Option<String>,
    entries: u64,
}

#[derive(Deserialize)]
struct Page {
    principals: Vec<Principal>,
    next: Option<String>,
}

#[derive(Deserialize)]
struct Principal {
    id: String,
}

pub async fn run(options: Options) -> Outcome {
    let (mut entries, mut failed) = (0, 0);
    let first = options.chain.as_deref().unwrap_or(SYSTEM_CHAIN);
    let mut outcome = options.archive(first, &mut entries).await;
    let (mut more, mut after) = (options.chain.is_none(), None);
    while more {
        let request = options.remote.request(Method::GET, "/v1/principals")?;
        let page: Page = options.ask(request.query(&[("after", after)])).await?;
        for Principal { id } in page.principals {
            // One broken chain must not keep the others in the store.
            match options.archive(&id, &mut entries).await {
                Err(Failure::Negative(cause)) => {
                    eprintln!("attp: {}: {cause}", printable(&id, 255));
                    failed += 1;
                }
                other => other?,
            }
        }
        (more, after) = (page.next.is_some(), page.next);
    }
    say(format!("entries archived: {entries}"));
    if failed > 0 {
        outcome = outcome.and(Err(Failure::Negative(format!(
            "chains not archived: {failed}"
        ))));
    }
    outcome
}

impl Options {
    async fn archive(&self, chain: &str, entries: &mut u64) -> Outcome {
        let body = json!({"chain": chain, "olderThanDays": self.older_than_days});
        loop {
            let request = self.remote.request(Method::POST, "/v1/audit/archive")?;
            let moved: Moved = self.ask(request.json(&body)).await?;
            let Some(file) = moved.file else {
                return Ok(());
            };
            *entries += moved.entries;
            say(printable(&file, 200));
        }
    }

    async fn ask<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Failure> {
        let answer = self.remote.send(request).await?.json().await;
        answer.map_err(|error| self.remote.unreachable(&error))
    }
}
