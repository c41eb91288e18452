//! `attp freeze`: shows, starts and lifts the freeze of all agents. A change takes two operators.

use serde_json::Value;

use super::output::printable_at;
use super::{OperatorArgs, ReasonArg, describe_admin_action, describe_stop};
use crate::cli::CommandResult;

#[derive(clap::Subcommand)]
pub enum FreezeCommand {
    /// Show whether every agent is frozen, and any request that awaits a second operator
    Status,
    /// Ask to stop every agent; a second operator must ask too
    Start(ReasonArg),
    /// Ask to lift the freeze; a second operator must ask too
    Lift(ReasonArg),
}

pub async fn run(OperatorArgs { command, api }: OperatorArgs<FreezeCommand>) -> CommandResult {
    let status = match command {
        FreezeCommand::Status => api.get("/v1/freeze").await?,
        FreezeCommand::Start(why) => api.post("/v1/freeze", &why.to_body()).await?,
        FreezeCommand::Lift(why) => api.post("/v1/unfreeze", &why.to_body()).await?,
    };
    api.print(&status, format_freeze_status);
    Ok(())
}

fn format_freeze_status(status: &Value) -> String {
    let (state, next_command) = match describe_stop(status) {
        Some(stop) => (format!("Every agent is {stop}"), "lift"),
        None => ("Nothing is frozen".into(), "start"),
    };
    match status.get("pending") {
        None => state,
        Some(pending) => format!(
            "{state}\nA second operator must run `attp freeze {next_command}` before {}, as asked {}",
            printable_at(pending, "/expiresAt"),
            describe_admin_action(pending),
        ),
    }
}
