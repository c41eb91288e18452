//! `attp principal`.

use serde_json::{Map, Value, json};

use super::output::{Column, facts, printable_at};
use super::{Extent, Operation, Target, path, stop_of, switch};
use crate::cli::Outcome;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List principals
    List(Extent),
    /// Show a principal
    Show { id: String },
    /// Create a principal, and print its API key
    Create(Settings),
    /// Change a principal's settings
    Set {
        #[command(flatten)]
        settings: Settings,
        /// Remove its own daily limit
        #[arg(long, conflicts_with = "daily_limit")]
        no_daily_limit: bool,
    },
    /// Replace a principal's API key; the old one ends at once
    RotateKey { id: String },
    /// Stop every agent of a principal
    Kill(Target),
    /// Lift a principal's stop
    Reactivate(Target),
}

#[derive(clap::Args)]
pub struct Settings {
    id: String,
    /// A two-letter country code
    #[arg(long, value_name = "COUNTRY")]
    jurisdiction: Option<String>,
    /// What all its agents together may spend in 24 hours
    #[arg(long, value_name = "CENTS")]
    daily_limit: Option<u64>,
    /// Whether anyone may see who it is
    #[arg(long)]
    public: Option<bool>,
}

const LIST: &[Column] = &[
    ("ID", |it| printable_at(it, "/id")),
    ("COUNTRY", |it| printable_at(it, "/jurisdiction")),
    ("CENTS A DAY", |it| printable_at(it, "/dailyLimit")),
    ("API KEY", |it| printable_at(it, "/hasApiKey")),
    ("STATE", state),
];

const FACTS: &[Column] = &[
    ("Principal", |it| printable_at(it, "/id")),
    ("State", state),
    ("Country", |it| printable_at(it, "/jurisdiction")),
    ("Cents a day", |it| printable_at(it, "/dailyLimit")),
    ("Public", |it| printable_at(it, "/public")),
    ("API key", |it| printable_at(it, "/hasApiKey")),
    ("Created", |it| printable_at(it, "/createdAt")),
];

pub async fn run(Operation { command, api }: Operation<Command>) -> Outcome {
    let show: fn(&Value) -> String = |principal| facts(FACTS, principal);
    let (answer, for_people): (_, fn(&Value) -> String) = match command {
        Command::List(extent) => return api.list("principals", &[], &extent, LIST).await,
        Command::Show { id } => (api.get(&path("principals", &id)?).await?, show),
        Command::Create(settings) => {
            let mut body = settings.given();
            body.insert("id".into(), settings.id.into());
            (api.post("/v1/principals", &body.into()).await?, api_key)
        }
        Command::Set {
            settings,
            no_daily_limit,
        } => {
            let mut body = settings.given();
            body.extend(no_daily_limit.then(|| ("dailyLimit".into(), Value::Null)));
            (
                api.post(&path("principals", &settings.id)?, &body.into())
                    .await?,
                show,
            )
        }
        Command::RotateKey { id } => (
            api.post(&(path("principals", &id)? + "/keys"), &json!({}))
                .await?,
            api_key,
        ),
        Command::Kill(it) => (api.change("principals", &it, "kill").await?, switch),
        Command::Reactivate(it) => (api.change("principals", &it, "reactivate").await?, switch),
    };
    api.print(&answer, for_people);
    Ok(())
}

impl Settings {
    /// Without nulls, which would remove a setting.
    fn given(&self) -> Map<String, Value> {
        let members = [
            ("jurisdiction", json!(self.jurisdiction)),
            ("dailyLimit", json!(self.daily_limit)),
            ("public", json!(self.public)),
        ];
        let given = members.into_iter().filter(|(_, value)| !value.is_null());
        given
            .map(|(name, value)| (name.to_owned(), value))
            .collect()
    }
}

fn state(principal: &Value) -> String {
    stop_of(principal).unwrap_or_else(|| "active".into())
}

fn api_key(answer: &Value) -> String {
    let (id, key) = (printable_at(answer, "/id"), printable_at(answer, "/apiKey"));
    format!("The API key of {id} is shown only now:\n{key}")
}
