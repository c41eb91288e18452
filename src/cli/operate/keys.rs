//! `attp keys`: lists, rotates and revokes the authority's signing keys.

use serde_json::{Value, json};

use super::output::{Column, format_table, printable_at};
use super::{OperatorArgs, ReasonArg, resource_path};
use crate::cli::CommandResult;

#[derive(clap::Subcommand)]
pub enum KeysCommand {
    /// List the authority's signing keys, newest first
    List,
    /// Publish a new key, which takes over once verifiers have had time to fetch it
    Rotate {
        /// How long it is published before it signs [default: the authority's setting]
        #[arg(long, value_name = "SECONDS")]
        publish_seconds: Option<u32>,
        #[command(flatten)]
        why: ReasonArg,
    },
    /// End every token of a key that has leaked; if it is signing, another takes over at once
    Revoke {
        // A kid is a base64url thumbprint, which can begin with a hyphen.
        #[arg(allow_hyphen_values = true)]
        kid: String,
        #[command(flatten)]
        why: ReasonArg,
    },
}

const LIST_COLUMNS: &[Column] = &[
    ("KID", |it| printable_at(it, "/kid")),
    ("STATE", |it| printable_at(it, "/state")),
    ("SIGNS FROM", |it| printable_at(it, "/signsFrom")),
    ("UNTIL", |it| printable_at(it, "/signsUntil")),
    ("PRIVATE KEY", |it| printable_at(it, "/privateKey")),
];

pub async fn run(OperatorArgs { command, api }: OperatorArgs<KeysCommand>) -> CommandResult {
    let response = match command {
        KeysCommand::List => api.get("/v1/keys").await?,
        KeysCommand::Rotate {
            publish_seconds,
            why,
        } => {
            let rotation = json!({"publishSeconds": publish_seconds, "reason": why.reason});
            api.post("/v1/keys/rotate", &rotation).await?
        }
        KeysCommand::Revoke { kid, why } => {
            let path = format!("{}/revoke", resource_path("keys", &kid)?);
            api.post(&path, &why.to_body()).await?
        }
    };
    api.print(&response, |list| {
        let keys = list.get("keys").and_then(Value::as_array);
        format_table(LIST_COLUMNS, keys.map_or(&[], Vec::as_slice))
    });
    Ok(())
}
