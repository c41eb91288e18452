//! The operator's commands, over the HTTP API: tables for people, and `--json` for scripts.

pub mod agent;
pub mod freeze;
pub mod keys;
mod output;
pub mod principal;
pub mod review;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use super::remote::Remote;
use super::{Failure, Outcome, say};
use output::{Column, printable_at};

/// The most that every list of the API gives at once.
const PAGE: usize = 100;

/// A command, with the options that all of them take.
#[derive(clap::Args)]
pub struct Operation<C: clap::Subcommand> {
    #[command(subcommand)]
    command: C,
    #[command(flatten)]
    api: Api,
}

#[derive(clap::Args)]
struct Api {
    /// Print the authority's answer as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

/// What is changed, and why.
#[derive(clap::Args)]
pub struct Target {
    id: String,
    #[command(flatten)]
    why: Why,
}

#[derive(clap::Args)]
pub struct Why {
    /// Kept in the audit chain
    #[arg(long, short)]
    reason: Option<String>,
}

#[derive(clap::Args)]
pub struct Extent {
    /// Show at most this many
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    /// Show every one
    #[arg(long, conflicts_with = "limit")]
    all: bool,
}

impl Api {
    async fn get(&self, path: &str) -> Result<Value, Failure> {
        self.answer(self.remote.request(Method::GET, path)?).await
    }

    async fn post(&self, path: &str, body: &Value) -> Result<Value, Failure> {
        let request = self.remote.request(Method::POST, path)?;
        self.answer(request.json(body)).await
    }

    /// Posts a reason to `/v1/{things}/{id}/{verb}`.
    async fn change(&self, things: &str, target: &Target, verb: &str) -> Result<Value, Failure> {
        let path = format!("{}/{verb}", path(things, &target.id)?);
        self.post(&path, &json!({"reason": target.why.reason}))
            .await
    }

    async fn delete(&self, things: &str, target: &Target) -> Outcome {
        let request = self
            .remote
            .request(Method::DELETE, &path(things, &target.id)?)?;
        let body = json!({"reason": target.why.reason});
        self.remote.send(request.json(&body)).await.map(drop)
    }

    /// Prints `/v1/{things}`, following its pages as far as `extent` asks.
    async fn list(
        &self,
        things: &str,
        filter: &[(&str, Option<String>)],
        extent: &Extent,
        columns: &[Column],
    ) -> Outcome {
        let wanted = if extent.all {
            usize::MAX
        } else {
            extent.limit as usize
        };
        let (mut rows, mut next) = (Vec::new(), None);
        loop {
            let request = self.remote.request(Method::GET, &format!("/v1/{things}"))?;
            let request = request
                .query(filter)
                .query(&[("limit", PAGE.min(wanted - rows.len()))])
                .query(&[("after", &next)]);
            let page = self.answer(request).await?;
            let items = page.get(things).and_then(Value::as_array);
            rows.extend(items.into_iter().flatten().cloned());
            next = page.get("next").and_then(Value::as_str).map(str::to_owned);
            if next.is_none() || rows.len() >= wanted {
                break;
            }
        }
        self.print(&json!({things: rows, "next": next}), |_| match rows.len() {
            0 => format!("No {things}."),
            _ => output::table(columns, &rows),
        });
        if next.is_some() && !self.json {
            eprintln!("There are more; --all shows them.");
        }
        Ok(())
    }

    fn print(&self, answer: &Value, for_people: impl FnOnce(&Value) -> String) {
        say(if self.json {
            output::json(answer)
        } else {
            for_people(answer)
        });
    }

    async fn answer(&self, request: RequestBuilder) -> Result<Value, Failure> {
        let response = self.remote.send(request).await?;
        response.json().await.map_err(|_| {
            Failure::Negative("the answer is not JSON; is --url the authority's?".into())
        })
    }
}

fn path(things: &str, id: &str) -> Result<String, Failure> {
    // A URL drops such a segment, encoded or not, and would then name another route.
    if matches!(id, "" | "." | "..") {
        return Err(Failure::Usage(format!("'{id}' cannot be an id in a URL")));
    }
    let id = utf8_percent_encode(id, NON_ALPHANUMERIC);
    Ok(format!("/v1/{things}/{id}"))
}

/// The stop of an agent, a principal or everything, in words.
fn stop_of(holder: &Value) -> Option<String> {
    let verb = match holder.pointer("/stop/kind")?.as_str()? {
        "kill" => "killed",
        "quarantine" => "quarantined",
        "revoke" => "revoked",
        "freeze" => "frozen",
        _ => "stopped",
    };
    Some(format!("{verb} {}", act_of(holder.get("stop")?)))
}

/// Who did something, when and why.
fn act_of(act: &Value) -> String {
    let parts = [
        (
            "by ",
            format!(
                "{} {}",
                printable_at(act, "/by/role"),
                printable_at(act, "/by/id")
            ),
        ),
        (" at ", printable_at(act, "/at")),
        (": ", printable_at(act, "/reason")),
    ];
    let given = parts.iter().filter(|(_, text)| !text.trim().is_empty());
    let words: String = given
        .map(|(joint, text)| format!("{joint}{text}"))
        .collect();
    words.trim_start().to_owned()
}

/// The answer to a kill or a reactivation.
fn switch(status: &Value) -> String {
    let state = stop_of(status).unwrap_or_else(|| "not stopped".into());
    format!("{} is {state}", printable_at(status, "/id"))
}
