//! `attp principal`: lists, creates, changes and stops principals.

use serde_json::{Map, Value, json};

use super::output::{Column, format_details, printable_at};
use super::{
    ListExtent, OperatorArgs, TargetArgs, describe_stop, format_stop_status, resource_path,
};
use crate::cli::CommandResult;

#[derive(clap::Subcommand)]
pub enum PrincipalCommand {
    /// List principals
    List(ListExtent),
    /// Show a principal
    Show { id: String },
    /// Create a principal, and print its API key
    Create(PrincipalArgs),
    /// Change a principal's settings
    Set {
        #[command(flatten)]
        settings: PrincipalArgs,
        /// Remove its own daily limit
        #[arg(long, conflicts_with = "daily_limit")]
        no_daily_limit: bool,
    },
    /// Replace a principal's API key; the old one ends at once
    RotateKey { id: String },
    /// Stop every agent of a principal
    Kill(TargetArgs),
    /// Lift a principal's stop
    Reactivate(TargetArgs),
}

#[derive(clap::Args)]
pub struct PrincipalArgs {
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

const LIST_COLUMNS: &[Column] = &[
    ("ID", |it| printable_at(it, "/id")),
    ("COUNTRY", |it| printable_at(it, "/jurisdiction")),
    ("CENTS A DAY", |it| printable_at(it, "/dailyLimit")),
    ("API KEY", |it| printable_at(it, "/hasApiKey")),
    ("STATE", format_state),
];

const DETAIL_FIELDS: &[Column] = &[
    ("Principal", |it| printable_at(it, "/id")),
    ("State", format_state),
    ("Country", |it| printable_at(it, "/jurisdiction")),
    ("Cents a day", |it| printable_at(it, "/dailyLimit")),
    ("Public", |it| printable_at(it, "/public")),
    ("API key", |it| printable_at(it, "/hasApiKey")),
    ("Created", |it| printable_at(it, "/createdAt")),
];

pub async fn run(OperatorArgs { command, api }: OperatorArgs<PrincipalCommand>) -> CommandResult {
    let details: fn(&Value) -> String = |principal| format_details(DETAIL_FIELDS, principal);
    let (response, to_text): (_, fn(&Value) -> String) = match command {
        PrincipalCommand::List(extent) => {
            return api
                .print_list("principals", &[], &extent, LIST_COLUMNS)
                .await;
        }
        PrincipalCommand::Show { id } => {
            (api.get(&resource_path("principals", &id)?).await?, details)
        }
        PrincipalCommand::Create(settings) => {
            let mut body = settings.to_body();
            body.insert("id".into(), settings.id.into());
            (
                api.post("/v1/principals", &body.into()).await?,
                format_api_key,
            )
        }
        PrincipalCommand::Set {
            settings,
            no_daily_limit,
        } => {
            let mut body = settings.to_body();
            body.extend(no_daily_limit.then(|| ("dailyLimit".into(), Value::Null)));
            (
                api.post(&resource_path("principals", &settings.id)?, &body.into())
                    .await?,
                details,
            )
        }
        PrincipalCommand::RotateKey { id } => (
            api.post(&(resource_path("principals", &id)? + "/keys"), &json!({}))
                .await?,
            format_api_key,
        ),
        PrincipalCommand::Kill(target) => (
            api.post_action("principals", &target, "kill").await?,
            format_stop_status,
        ),
        PrincipalCommand::Reactivate(target) => (
            api.post_action("principals", &target, "reactivate").await?,
            format_stop_status,
        ),
    };
    api.print(&response, to_text);
    Ok(())
}

impl PrincipalArgs {
    /// The settings that were given, as a request body. The others are left out, because a null
    /// would remove the setting.
    fn to_body(&self) -> Map<String, Value> {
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

fn format_state(principal: &Value) -> String {
    describe_stop(principal).unwrap_or_else(|| "active".into())
}

fn format_api_key(response: &Value) -> String {
    let (id, key) = (
        printable_at(response, "/id"),
        printable_at(response, "/apiKey"),
    );
    format!("The API key of {id} is shown only now:\n{key}")
}
