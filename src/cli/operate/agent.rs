//! `attp agent`.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::output::{Column, facts, printable_at};
use super::{Api, Extent, Operation, Target, Why, path, stop_of, switch};
use crate::cli::{Failure, Outcome};
use crate::config::create_private_file;
use crate::text;
use crate::trust::Level;

#[derive(clap::Subcommand)]
pub enum Command {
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
        #[arg(long, short, value_parser = level)]
        level: Option<Level>,
        /// Only those with a stop of their own
        #[arg(long)]
        stopped: bool,
        #[command(flatten)]
        extent: Extent,
    },
    /// Show an agent's trust, limits and stop, and what a promotion still needs
    Show { id: String },
    /// Stop an agent from its next request
    Kill(Target),
    /// Lift an agent's stop
    Reactivate(Target),
    /// Stop an agent and end its passport
    Revoke(Target),
    /// Register an agent with a key of its own
    Register(New),
    /// Set an agent's level, up or down, and clear its penalties
    Grant {
        #[command(flatten)]
        target: Target,
        /// L0 to L4
        #[arg(long, short, value_parser = level)]
        level: Level,
    },
    /// Approve the promotion of an L3 agent to L4
    Approve(Target),
    /// Delete an agent. Its id, keys, stop and spend stay with its principal
    Delete(Target),
    /// Free the id of a deleted agent for any principal or source
    Release {
        id: String,
        #[command(flatten)]
        options: ReleaseOptions,
    },
    /// Free a public key that no longer proves the agent that registered it
    ReleaseKey {
        /// The public key, as PEM or a JWK
        file: PathBuf,
        #[command(flatten)]
        options: ReleaseOptions,
    },
}

#[derive(clap::Args)]
pub struct ReleaseOptions {
    /// Go ahead although the agent or its principal is stopped; the stop will not hold for the next agent
    #[arg(long)]
    even_if_stopped: bool,
    #[command(flatten)]
    why: Why,
}

#[derive(clap::Args)]
pub struct New {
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
    #[arg(long, short, value_parser = level)]
    level: Option<Level>,
    /// Its public key, as PEM or a JWK [default: a key is generated]
    #[arg(long, value_name = "FILE")]
    public_key: Option<PathBuf>,
    /// Write the generated private key to this new file, instead of printing it
    #[arg(long, value_name = "FILE", conflicts_with = "public_key")]
    key_out: Option<PathBuf>,
}

const LIST: &[Column] = &[
    ("ID", |it| printable_at(it, "/agentId")),
    ("NAME", |it| printable_at(it, "/name")),
    ("PRINCIPAL", |it| printable_at(it, "/principalId")),
    ("LEVEL", |it| {
        format!("L{}", printable_at(it, "/trust/level"))
    }),
    ("SCORE", |it| printable_at(it, "/trust/score")),
    ("CENTS IN 24 H", spend),
    ("STATE", |it| {
        match printable_at(it, "/refused").is_empty() {
            true => "active".into(),
            false => "stopped".into(),
        }
    }),
];

const FACTS: &[Column] = &[
    ("Agent", |it| printable_at(it, "/agentId")),
    ("Name", |it| printable_at(it, "/name")),
    ("Principal", |it| printable_at(it, "/principalId")),
    ("State", state),
    ("Suspended at", |it| printable_at(it, "/suspendedAt")),
    ("Level", |it| printable_at(it, "/trust/label")),
    ("Score", |it| printable_at(it, "/trust/score")),
    ("Cooling until", |it| printable_at(it, "/coolingUntil")),
    ("Cents for one action", |it| {
        printable_at(it, "/limits/perAction")
    }),
    ("Cents in 24 hours", spend),
    ("Scope", |it| printable_at(it, "/scope")),
    ("Promotion", promotion),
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

pub async fn run(Operation { command, api }: Operation<Command>) -> Outcome {
    let show: fn(&Value) -> String = |agent| facts(FACTS, agent);
    let (answer, for_people): (_, fn(&Value) -> String) = match command {
        Command::List {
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
            return api.list("agents", &filter, &extent, LIST).await;
        }
        Command::Register(new) => return register(&api, new).await,
        Command::Show { id } => (api.get(&path("agents", &id)?).await?, show),
        Command::Kill(agent) => (api.change("agents", &agent, "kill").await?, switch),
        Command::Reactivate(agent) => (api.change("agents", &agent, "reactivate").await?, switch),
        Command::Revoke(agent) => (api.change("agents", &agent, "revoke").await?, switch),
        Command::Approve(agent) => (api.change("agents", &agent, "approve").await?, show),
        Command::Delete(agent) => {
            api.delete("agents", &agent).await?;
            let deleted = json!({"agentId": agent.id, "deleted": true});
            (deleted, |it| {
                format!("{} is deleted", printable_at(it, "/agentId"))
            })
        }
        Command::Release { id, options } => {
            let body =
                json!({"reason": options.why.reason, "evenIfStopped": options.even_if_stopped});
            let path = path("agents", &id)? + "/release";
            (api.post(&path, &body).await?, |it| {
                let (id, principal) = (
                    printable_at(it, "/agentId"),
                    printable_at(it, "/principalId"),
                );
                format!("The id {id} is free; it belonged to the principal {principal}")
            })
        }
        Command::ReleaseKey { file, options } => {
            let key = text::read(&file).map_err(Failure::Usage)?;
            let body = json!({"publicKey": key, "reason": options.why.reason, "evenIfStopped": options.even_if_stopped});
            (api.post("/v1/agent-keys/release", &body).await?, |it| {
                format!(
                    "The key is free; it belonged to the agent {}",
                    printable_at(it, "/agentId")
                )
            })
        }
        Command::Grant { target, level } => {
            let body = json!({"level": level, "reason": target.why.reason});
            (
                api.post(&(path("agents", &target.id)? + "/grant"), &body)
                    .await?,
                show,
            )
        }
    };
    api.print(&answer, for_people);
    Ok(())
}

async fn register(api: &Api, new: New) -> Outcome {
    if let Some(taken) = new.key_out.as_deref().filter(|path| path.exists()) {
        return Err(exists(taken));
    }
    let public_key = new.public_key.as_deref().map(text::read).transpose();
    let body = json!({
        "agentId": new.id, "principalId": new.principal, "name": new.name, "scope": new.scope,
        "level": new.level, "publicKey": public_key.map_err(Failure::Usage)?,
    });
    let mut answer = api.post("/v1/agents", &body).await?;
    // A key that cannot be saved is printed, since it is given only once.
    let saved = new
        .key_out
        .map_or(Ok(()), |path| move_key(&mut answer, &path));
    api.print(&answer, |answer| {
        let (id, until) = (
            printable_at(answer, "/agentId"),
            printable_at(answer, "/passport/expiresAt"),
        );
        let said = format!("{id} is registered, with a passport until {until}");
        match answer.get("privateKey").and_then(Value::as_str) {
            Some(pem) => format!(
                "{said}. Its private key is shown only now:\n{}",
                pem.trim_end()
            ),
            None => said,
        }
    });
    saved
}

fn move_key(answer: &mut Value, path: &Path) -> Outcome {
    let pem = answer.get("privateKey").and_then(Value::as_str);
    if !create_private_file(path, pem.unwrap_or_default())? {
        return Err(exists(path));
    }
    answer
        .as_object_mut()
        .map(|members| members.remove("privateKey"));
    Ok(())
}

fn exists(path: &Path) -> Failure {
    Failure::Usage(format!("{} exists; name a new file", path.display()))
}

fn level(text: &str) -> Result<Level, &'static str> {
    let number = text.strip_prefix(['L', 'l']).unwrap_or(text).parse().ok();
    number
        .and_then(Level::from_number)
        .ok_or("a level is L0 to L4")
}

fn spend(agent: &Value) -> String {
    format!(
        "{} of {}",
        printable_at(agent, "/daySpent"),
        printable_at(agent, "/limits/daily")
    )
}

fn state(agent: &Value) -> String {
    let refused = Some(printable_at(agent, "/refused")).filter(|why| !why.is_empty());
    stop_of(agent)
        .or(refused)
        .unwrap_or_else(|| "active".into())
}

fn promotion(agent: &Value) -> String {
    let Some(promotion) = agent.get("promotion").filter(|it| it.is_object()) else {
        return String::new();
    };
    let needs = [
        ("/points", "{} more points"),
        ("/successes", "{} more successes"),
        ("/waitUntil", "to wait until {}"),
        ("/anomalyUntil", "no anomaly until {}"),
        ("/approval", "its principal's approval"),
        ("/higherCeiling", "a higher role or max_level"),
    ];
    let unmet: Vec<_> = (needs
        .iter()
        .map(|(pointer, words)| (printable_at(promotion, pointer), words)))
    .filter(|(value, _)| !["", "0", "no"].contains(&value.as_str()))
    .map(|(value, words)| words.replace("{}", &value))
    .collect();
    format!(
        "L{} needs {}",
        printable_at(promotion, "/to"),
        unmet.join(", ")
    )
}
