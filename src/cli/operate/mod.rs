//! The operator's commands, which call the authority's HTTP API. They print text and tables, or
//! JSON with `--json`.

pub mod agent;
pub mod freeze;
pub mod keys;
mod output;
pub mod principal;
pub mod review;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use super::remote::RemoteAuthority;
use super::{CommandError, CommandResult, print_line};
use output::{Column, printable_at};

/// The largest page size that every list endpoint accepts.
const MAX_PAGE_SIZE: usize = 100;

/// An operator subcommand, with the options that all of them take.
#[derive(clap::Args)]
pub struct OperatorArgs<C: clap::Subcommand> {
    #[command(subcommand)]
    command: C,
    #[command(flatten)]
    api: ApiClient,
}

#[derive(clap::Args)]
struct ApiClient {
    /// Print the authority's answer as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    remote: RemoteAuthority,
}

/// The id of the resource to change, and the reason for the change.
#[derive(clap::Args)]
pub struct TargetArgs {
    id: String,
    #[command(flatten)]
    why: ReasonArg,
}

#[derive(clap::Args)]
pub struct ReasonArg {
    /// Kept in the audit chain
    #[arg(long, short)]
    reason: Option<String>,
}

#[derive(clap::Args)]
pub struct ListExtent {
    /// Show at most this many
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    /// Show every one
    #[arg(long, conflicts_with = "limit")]
    all: bool,
}

impl ReasonArg {
    fn to_body(&self) -> Value {
        json!({"reason": self.reason})
    }
}

impl ApiClient {
    async fn get(&self, path: &str) -> Result<Value, CommandError> {
        self.fetch_json(self.remote.request(Method::GET, path)?)
            .await
    }

    async fn post(&self, path: &str, body: &Value) -> Result<Value, CommandError> {
        let request = self.remote.request(Method::POST, path)?;
        self.fetch_json(request.json(body)).await
    }

    /// Posts the reason to `/v1/{collection}/{id}/{verb}`.
    async fn post_action(
        &self,
        collection: &str,
        target: &TargetArgs,
        verb: &str,
    ) -> Result<Value, CommandError> {
        let path = format!("{}/{verb}", resource_path(collection, &target.id)?);
        self.post(&path, &target.why.to_body()).await
    }

    async fn delete(&self, collection: &str, target: &TargetArgs) -> CommandResult {
        let request = self
            .remote
            .request(Method::DELETE, &resource_path(collection, &target.id)?)?;
        let body = target.why.to_body();
        self.remote.send(request.json(&body)).await.map(drop)
    }

    /// Prints `/v1/{collection}`, fetching as many pages as `extent` asks for.
    async fn print_list(
        &self,
        collection: &str,
        filter: &[(&str, Option<String>)],
        extent: &ListExtent,
        columns: &[Column],
    ) -> CommandResult {
        let max_rows = if extent.all {
            usize::MAX
        } else {
            extent.limit as usize
        };
        let (mut rows, mut next) = (Vec::new(), None);
        loop {
            let request = self
                .remote
                .request(Method::GET, &format!("/v1/{collection}"))?;
            let request = request
                .query(filter)
                .query(&[("limit", MAX_PAGE_SIZE.min(max_rows - rows.len()))])
                .query(&[("after", &next)]);
            let page = self.fetch_json(request).await?;
            let items = page.get(collection).and_then(Value::as_array);
            rows.extend(items.into_iter().flatten().cloned());
            next = page.get("next").and_then(Value::as_str).map(str::to_owned);
            if next.is_none() || rows.len() >= max_rows {
                break;
            }
        }
        self.print(&json!({collection: rows, "next": next}), |_| {
            match rows.len() {
                0 => format!("No {collection}."),
                _ => output::format_table(columns, &rows),
            }
        });
        if next.is_some() && !self.json {
            eprintln!("There are more; --all shows them.");
        }
        Ok(())
    }

    /// Prints `response` as JSON if `--json` was given, or else as `to_text` formats it.
    fn print(&self, response: &Value, to_text: impl FnOnce(&Value) -> String) {
        print_line(if self.json {
            output::format_json(response)
        } else {
            to_text(response)
        });
    }

    async fn fetch_json(&self, request: RequestBuilder) -> Result<Value, CommandError> {
        let response = self.remote.send(request).await?;
        response.json().await.map_err(|_| {
            CommandError::Failed("the answer is not JSON; is --url the authority's?".into())
        })
    }
}

fn resource_path(collection: &str, id: &str) -> Result<String, CommandError> {
    // URL normalisation removes such a segment, even if it is percent-encoded, so the request would
    // go to another route.
    if matches!(id, "" | "." | "..") {
        return Err(CommandError::Usage(format!(
            "'{id}' cannot be an id in a URL"
        )));
    }
    let id = utf8_percent_encode(id, NON_ALPHANUMERIC);
    Ok(format!("/v1/{collection}/{id}"))
}

/// Describes the `stop` member of an agent, a principal or the freeze status, if there is one.
fn describe_stop(status: &Value) -> Option<String> {
    let verb = match status.pointer("/stop/kind")?.as_str()? {
        "kill" => "killed",
        "quarantine" => "quarantined",
        "revoke" => "revoked",
        "freeze" => "frozen",
        _ => "stopped",
    };
    Some(format!(
        "{verb} {}",
        describe_admin_action(status.get("stop")?)
    ))
}

/// Describes who took a management action, when and why, leaving out what is missing.
fn describe_admin_action(action: &Value) -> String {
    let parts = [
        (
            "by ",
            format!(
                "{} {}",
                printable_at(action, "/by/role"),
                printable_at(action, "/by/id")
            ),
        ),
        (" at ", printable_at(action, "/at")),
        (": ", printable_at(action, "/reason")),
    ];
    let present = parts.iter().filter(|(_, text)| !text.trim().is_empty());
    let description: String = present
        .map(|(prefix, text)| format!("{prefix}{text}"))
        .collect();
    description.trim_start().to_owned()
}

/// Formats the response to a kill, a revocation or a reactivation.
fn format_stop_status(status: &Value) -> String {
    let state = describe_stop(status).unwrap_or_else(|| "not stopped".into());
    format!("{} is {state}", printable_at(status, "/id"))
}
