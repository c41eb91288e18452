//! `attp freeze`.

use serde_json::{Value, json};

use super::output::printable_at;
use super::{Operation, Why, act_of, stop_of};
use crate::cli::Outcome;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show whether every agent is frozen, and any request that awaits a second operator
    Status,
    /// Ask to stop every agent; a second operator must ask too
    Start(Why),
    /// Ask to lift the freeze; a second operator must ask too
    Lift(Why),
}

pub async fn run(Operation { command, api }: Operation<Command>) -> Outcome {
    let status = match command {
        Command::Status => api.get("/v1/freeze").await?,
        Command::Start(why) => {
            api.post("/v1/freeze", &json!({"reason": why.reason}))
                .await?
        }
        Command::Lift(why) => {
            api.post("/v1/unfreeze", &json!({"reason": why.reason}))
                .await?
        }
    };
    api.print(&status, in_words);
    Ok(())
}

fn in_words(status: &Value) -> String {
    let (state, opposite) = match stop_of(status) {
        Some(stop) => (format!("Every agent is {stop}"), "lift"),
        None => ("Nothing is frozen".into(), "start"),
    };
    match status.get("pending") {
        None => state,
        Some(pending) => format!(
            "{state}\nA second operator must run `attp freeze {opposite}` before {}, as asked {}",
            printable_at(pending, "/expiresAt"),
            act_of(pending),
        ),
    }
}
