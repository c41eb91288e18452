//! `attp keys`.

use serde_json::{Value, json};

use super::output::{Column, printable_at, table};
use super::{Operation, Why, path};
use crate::cli::Outcome;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the authority's signing keys, newest first
    List,
    /// Publish a new key, which takes over once verifiers have had time to fetch it
    Rotate {
        /// How long it is published before it signs [default: the authority's setting]
        #[arg(long, value_name = "SECONDS")]
        publish_seconds: Option<u32>,
        #[command(flatten)]
        why: Why,
    },
    /// End every token of a key that has leaked; if it is signing, another takes over at once
    Revoke {
        // A thumbprint can begin with a hyphen.
        #[arg(allow_hyphen_values = true)]
        kid: String,
        #[command(flatten)]
        why: Why,
    },
}

const LIST: &[Column] = &[
    ("KID", |it| printable_at(it, "/kid")),
    ("STATE", |it| printable_at(it, "/state")),
    ("SIGNS FROM", |it| printable_at(it, "/signsFrom")),
    ("UNTIL", |it| printable_at(it, "/signsUntil")),
    ("PRIVATE KEY", |it| printable_at(it, "/privateKey")),
];

pub async fn run(Operation { command, api }: Operation<Command>) -> Outcome {
    let answer = match command {
        Command::List => api.get("/v1/keys").await?,
        Command::Rotate {
            publish_seconds,
            why,
        } => {
            let rotation = json!({"publishSeconds": publish_seconds, "reason": why.reason});
            api.post("/v1/keys/rotate", &rotation).await?
        }
        Command::Revoke { kid, why } => {
            let path = format!("{}/revoke", path("keys", &kid)?);
            api.post(&path, &json!({"reason": why.reason})).await?
        }
    };
    api.print(&answer, |list| {
        let keys = list.get("keys").and_then(Value::as_array);
        table(LIST, keys.map_or(&[], Vec::as_slice))
    });
    Ok(())
}
