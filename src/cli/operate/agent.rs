//! `attp agent`: lists, shows, registers, stops and deletes agents.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::output::{Column, format_details, printable_at};
use super::{
    ApiClient, ListExtent, OperatorArgs, ReasonArg, TargetArgs, describe_stop, format_stop_status,
    resource_path,
};
use crate::cli::{CommandError, CommandResult};
use crate::config::create_private_file;
use crate::text;
use crate::trust::Level;

#[derive(clap::Subcommand)]
pub enum AgentCommand {
    /// List agents
    List {
        /// Only this principal's
        #[arg(long)]
        principal: Option<String>,
        /// Only ids that start with this
        #[arg(long)]
        prefix: Option<String>,
        /// Only those whose id or name, or a word in either, starts with this
        #[arg(long, short)]
        search: Option<String>,
        /// Only those at this level, L0 to L4
        #[arg(long, short, value_parser = parse_level)]
        level: Option<Level>,
        /// Only those with a stop of their own
        #[arg(long)]
        stopped: bool,
        #[command(flatten)]
        extent: ListExtent,
    },
    /// Show an agent's trust, limits and stop, and what a promotion still needs
    Show { id: String },
    /// Stop an agent from its next request
    Kill(TargetArgs),
    /// Lift an agent's stop
    Reactivate(TargetArgs),
    /// Stop an agent and end its passport
    Revoke(TargetArgs),
    /// Register an agent with a key of its own
    Register(RegisterArgs),
    /// Set an agent's level, up or down, and clear its penalties
    Grant {
        #[command(flatten)]
        target: TargetArgs,
        /// L0 to L4
        #[arg(long, short, value_parser = parse_level)]
        level: Level,
    },
    /// Approve the promotion of an L3 agent to L4
    Approve(TargetArgs),
    /// Delete an agent. Its id, keys, stop and spend stay with its principal
    Delete(TargetArgs),
    /// Free the id of a deleted agent for any principal or source
    Release {
        id: String,
        #[command(flatten)]
        options: ReleaseArgs,
    },
    /// Free a public key that no longer proves the agent that registered it
    ReleaseKey {
        /// The public key, as PEM or a JWK
        file: PathBuf,
        #[command(flatten)]
        options: ReleaseArgs,
    },
}

#[derive(clap::Args)]
pub struct ReleaseArgs {
    /// Go ahead although the agent or its principal is stopped; the stop will not hold for the next agent
    #[arg(long)]
    even_if_stopped: bool,
    #[command(flatten)]
    why: ReasonArg,
}

#[derive(clap::Args)]
pub struct RegisterArgs {
    /// Its id [default: a made-up one]
    id: Option<String>,
    /// Whose it is [default: the principal whose API key is used]
    #[arg(long)]
    principal: Option<String>,
    /// For display
    #[arg(long)]
    name: Option<String>,
    /// An action that it may take; may be repeated
    #[arg(long, value_delimiter = ',')]
    scope: Vec<String>,
    /// L0 to L4; only an operator may give one
    #[arg(long, short, value_parser = parse_level)]
    level: Option<Level>,
    /// Its public key, as PEM or a JWK [default: a key is generated]
    #[arg(long, value_name = "FILE")]
    public_key: Option<PathBuf>,
    /// Write the generated private key to this new file, instead of printing it
    #[arg(long, value_name = "FILE", conflicts_with = "public_key")]
    key_out: Option<PathBuf>,
}

const LIST_COLUMNS: &[Column] = &[
    ("ID", |it| printable_at(it, "/agentId")),
    ("NAME", |it| printable_at(it, "/name")),
    ("PRINCIPAL", |it| printable_at(it, "/principalId")),
    ("LEVEL", |it| {
        format!("L{}", printable_at(it, "/trust/level"))
    }),
    ("SCORE", |it| printable_at(it, "/trust/score")),
    ("CENTS IN 24 H", format_spend),
    ("STATE", |it| {
        match printable_at(it, "/refused").is_empty() {
            true => "active".into(),
            false => "stopped".into(),
        }
    }),
];

const DETAIL_FIELDS: &[Column] = &[
    ("Agent", |it| printable_at(it, "/agentId")),
    ("Name", |it| printable_at(it, "/name")),
    ("Principal", |it| printable_at(it, "/principalId")),
    ("State", format_state),
    ("Suspended at", |it| printable_at(it, "/suspendedAt")),
    ("Level", |it| printable_at(it, "/trust/label")),
    ("Score", |it| printable_at(it, "/trust/score")),
    ("Cooling until", |it| printable_at(it, "/coolingUntil")),
    ("Cents for one action", |it| {
        printable_at(it, "/limits/perAction")
    }),
    ("Cents in 24 hours", format_spend),
    ("Scope", |it| printable_at(it, "/scope")),
    ("Promotion", format_promotion),
    ("Enrolled", |it| {
        format!(
            "{} by {}",
            printable_at(it, "/enrolledAt"),
            printable_at(it, "/source")
        )
    }),
    ("Passport until", |it| {
        printable_at(it, "/passport/expiresAt")
    }),
];

pub async fn run(OperatorArgs { command, api }: OperatorArgs<AgentCommand>) -> CommandResult {
    let details: fn(&Value) -> String = |agent| format_details(DETAIL_FIELDS, agent);
    let (response, to_text): (_, fn(&Value) -> String) = match command {
        AgentCommand::List {
            principal,
            prefix,
            search,
            level,
            stopped,
            extent,
        } => {
            let filter = [
                ("principalId", principal),
                ("prefix", prefix),
                ("search", search),
                ("level", level.map(|it| it.number().to_string())),
                ("stopped", Some(stopped.to_string())),
            ];
            return api
                .print_list("agents", &filter, &extent, LIST_COLUMNS)
                .await;
        }
        AgentCommand::Register(args) => return register(&api, args).await,
        AgentCommand::Show { id } => (api.get(&resource_path("agents", &id)?).await?, details),
        AgentCommand::Kill(agent) => (
            api.post_action("agents", &agent, "kill").await?,
            format_stop_status,
        ),
        AgentCommand::Reactivate(agent) => (
            api.post_action("agents", &agent, "reactivate").await?,
            format_stop_status,
        ),
        AgentCommand::Revoke(agent) => (
            api.post_action("agents", &agent, "revoke").await?,
            format_stop_status,
        ),
        AgentCommand::Approve(agent) => {
            (api.post_action("agents", &agent, "approve").await?, details)
        }
        AgentCommand::Delete(agent) => {
            api.delete("agents", &agent).await?;
            let deleted = json!({"agentId": agent.id, "deleted": true});
            (deleted, |it| {
                format!("{} is deleted", printable_at(it, "/agentId"))
            })
        }
        AgentCommand::Release { id, options } => {
            let body =
                json!({"reason": options.why.reason, "evenIfStopped": options.even_if_stopped});
            let path = resource_path("agents", &id)? + "/release";
            (api.post(&path, &body).await?, |it| {
                let (id, principal) = (
                    printable_at(it, "/agentId"),
                    printable_at(it, "/principalId"),
                );
                format!("The id {id} is free; it belonged to the principal {principal}")
            })
        }
        AgentCommand::ReleaseKey { file, options } => {
            let key = text::read(&file).map_err(CommandError::Usage)?;
            let body = json!({"publicKey": key, "reason": options.why.reason, "evenIfStopped": options.even_if_stopped});
            (api.post("/v1/agent-keys/release", &body).await?, |it| {
                format!(
                    "The key is free; it belonged to the agent {}",
                    printable_at(it, "/agentId")
                )
            })
        }
        AgentCommand::Grant { target, level } => {
            let body = json!({"level": level, "reason": target.why.reason});
            (
                api.post(&(resource_path("agents", &target.id)? + "/grant"), &body)
                    .await?,
                details,
            )
        }
    };
    api.print(&response, to_text);
    Ok(())
}

async fn register(api: &ApiClient, args: RegisterArgs) -> CommandResult {
    if let Some(existing) = args.key_out.as_deref().filter(|path| path.exists()) {
        return Err(file_exists_error(existing));
    }
    let public_key = args.public_key.as_deref().map(text::read).transpose();
    let body = json!({
        "agentId": args.id, "principalId": args.principal, "name": args.name, "scope": args.scope,
        "level": args.level, "publicKey": public_key.map_err(CommandError::Usage)?,
    });
    let mut response = api.post("/v1/agents", &body).await?;
    // The authority returns the private key only once, so it is printed if it cannot be saved.
    let saved = args
        .key_out
        .map_or(Ok(()), |path| save_private_key(&mut response, &path));
    api.print(&response, |response| {
        let (id, until) = (
            printable_at(response, "/agentId"),
            printable_at(response, "/passport/expiresAt"),
        );
        let summary = format!("{id} is registered, with a passport until {until}");
        match response.get("privateKey").and_then(Value::as_str) {
            Some(pem) => format!(
                "{summary}. Its private key is shown only now:\n{}",
                pem.trim_end()
            ),
            None => summary,
        }
    });
    saved
}

/// Writes the private key to a new file, and removes it from `response` so that it is not printed.
fn save_private_key(response: &mut Value, path: &Path) -> CommandResult {
    let pem = response.get("privateKey").and_then(Value::as_str);
    if !create_private_file(path, pem.unwrap_or_default())? {
        return Err(file_exists_error(path));
    }
    response
        .as_object_mut()
        .map(|members| members.remove("privateKey"));
    Ok(())
}

fn file_exists_error(path: &Path) -> CommandError {
    CommandError::Usage(format!("{} exists; name a new file", path.display()))
}

fn parse_level(text: &str) -> Result<Level, &'static str> {
    let number = text.strip_prefix(['L', 'l']).unwrap_or(text).parse().ok();
    number
        .and_then(Level::from_number)
        .ok_or("a level is L0 to L4")
}

fn format_spend(agent: &Value) -> String {
    format!(
        "{} of {}",
        printable_at(agent, "/daySpent"),
        printable_at(agent, "/limits/daily")
    )
}

fn format_state(agent: &Value) -> String {
    let refused = Some(printable_at(agent, "/refused")).filter(|reason| !reason.is_empty());
    describe_stop(agent)
        .or(refused)
        .unwrap_or_else(|| "active".into())
}

/// Lists what the agent still needs for its next level.
fn format_promotion(agent: &Value) -> String {
    let Some(promotion) = agent.get("promotion").filter(|it| it.is_object()) else {
        return String::new();
    };
    let requirements = [
        ("/points", "{} more points"),
        ("/successes", "{} more successes"),
        ("/waitUntil", "to wait until {}"),
        ("/anomalyUntil", "no anomaly until {}"),
        ("/approval", "its principal's approval"),
        ("/higherCeiling", "a higher role or max_level"),
    ];
    let unmet: Vec<_> = (requirements
        .iter()
        .map(|(pointer, template)| (printable_at(promotion, pointer), template)))
    .filter(|(value, _)| !["", "0", "no"].contains(&value.as_str()))
    .map(|(value, template)| template.replace("{}", &value))
    .collect();
    format!(
        "L{} needs {}",
        printable_at(promotion, "/to"),
        unmet.join(", ")
    )
}
