//! `attp audit archive`: has the authority move old audit entries from its store to files. Each
//! request writes one file, so the command repeats it until nothing is left to move.

use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::remote::RemoteAuthority;
use super::{CommandError, CommandResult, print_line};
use crate::audit::SYSTEM_CHAIN;
use crate::text::printable;

#[derive(clap::Args)]
pub struct ArchiveArgs {
    /// A principal's id, or `system` [default: every chain]
    #[arg(long)]
    chain: Option<String>,
    /// Move what was sealed at least this long ago [default: the policy's outcome_days]
    #[arg(long, value_name = "DAYS")]
    older_than_days: Option<u32>,
    #[command(flatten)]
    remote: RemoteAuthority,
}

#[derive(Deserialize)]
struct ArchivedFile {
    /// `None` when nothing is left to archive.
    file: Option<String>,
    entries: u64,
}

#[derive(Deserialize)]
struct PrincipalIdPage {
    principals: Vec<ListedPrincipal>,
    next: Option<String>,
}

#[derive(Deserialize)]
struct ListedPrincipal {
    id: String,
}

pub async fn run(args: ArchiveArgs) -> CommandResult {
    let (mut entries, mut failed) = (0, 0);
    let first_chain = args.chain.as_deref().unwrap_or(SYSTEM_CHAIN);
    let mut result = args.archive_chain(first_chain, &mut entries).await;
    let (mut has_more, mut after) = (args.chain.is_none(), None);
    while has_more {
        let request = args.remote.request(Method::GET, "/v1/principals")?;
        let page: PrincipalIdPage = args.fetch_json(request.query(&[("after", after)])).await?;
        for ListedPrincipal { id } in page.principals {
            // A chain that fails must not prevent the others from being archived.
            match args.archive_chain(&id, &mut entries).await {
                Err(CommandError::Failed(cause)) => {
                    eprintln!("attp: {}: {cause}", printable(&id, 255));
                    failed += 1;
                }
                other => other?,
            }
        }
        (has_more, after) = (page.next.is_some(), page.next);
    }
    print_line(format!("entries archived: {entries}"));
    if failed > 0 {
        result = result.and(Err(CommandError::Failed(format!(
            "chains not archived: {failed}"
        ))));
    }
    result
}

impl ArchiveArgs {
    /// Archives all that is due in one chain, and adds the number of entries moved to `entries`.
    async fn archive_chain(&self, chain: &str, entries: &mut u64) -> CommandResult {
        let body = json!({"chain": chain, "olderThanDays": self.older_than_days});
        loop {
            let request = self.remote.request(Method::POST, "/v1/audit/archive")?;
            let archived: ArchivedFile = self.fetch_json(request.json(&body)).await?;
            let Some(file) = archived.file else {
                return Ok(());
            };
            *entries += archived.entries;
            print_line(printable(&file, 200));
        }
    }

    async fn fetch_json<T: DeserializeOwned>(
        &self,
        request: RequestBuilder,
    ) -> Result<T, CommandError> {
        let body = self.remote.send(request).await?.json().await;
        body.map_err(|error| self.remote.connection_error(&error))
    }
}
