//! `attp review`: lists and rules on held actions, anomalies and sanctions matches.

use serde_json::Value;

use super::output::{Column, format_details, format_json, printable_at};
use super::{ListExtent, OperatorArgs, TargetArgs, describe_admin_action, resource_path};
use crate::cli::CommandResult;
use crate::trust::format_money;

#[derive(clap::Subcommand)]
pub enum ReviewCommand {
    /// List what waits for a person, oldest first
    List {
        /// Held actions, undismissed anomalies, or uncleared sanctions matches
        #[arg(long, default_value = "held", value_parser = ["held", "anomalies", "matches"])]
        queue: String,
        /// Only this principal's
        #[arg(long)]
        principal: Option<String>,
        #[command(flatten)]
        extent: ListExtent,
    },
    /// Show any decision, with its reason and evidence
    Show { id: String },
    /// Let a held action go ahead when it is sent again
    Approve(TargetArgs),
    /// Deny a held action for good
    Reject(TargetArgs),
    /// Return the points that an anomaly cost
    Dismiss(TargetArgs),
    /// Declare a decision's sanctions matches false
    Clear(TargetArgs),
}

const LIST_COLUMNS: &[Column] = &[
    ("DECISION", |it| printable_at(it, "/decisionId")),
    ("AGENT", |it| printable_at(it, "/agentId")),
    ("AMOUNT", format_amount),
    ("COUNTERPARTY", |it| {
        printable_at(it, "/envelope/counterparty")
    }),
    ("STATUS", |it| printable_at(it, "/status")),
    ("ANOMALIES", |it| printable_at(it, "/anomaly/kinds")),
];

const DETAIL_FIELDS: &[Column] = &[
    ("Decision", |it| printable_at(it, "/decisionId")),
    ("Status", |it| printable_at(it, "/status")),
    ("Reason", |it| printable_at(it, "/reason")),
    ("Code", |it| printable_at(it, "/code")),
    ("Agent", |it| printable_at(it, "/agentId")),
    ("Principal", |it| printable_at(it, "/principalId")),
    ("Action", |it| printable_at(it, "/envelope/action")),
    ("Amount", format_amount),
    ("Counterparty", |it| {
        printable_at(it, "/envelope/counterparty")
    }),
    ("Decided", |it| printable_at(it, "/decidedAt")),
    ("Runs out", |it| printable_at(it, "/expiresAt")),
    ("Anomalies", |it| printable_at(it, "/anomaly/kinds")),
    ("Gates", format_gates),
    ("Ruled on", |it| {
        it.get("ruling")
            .map(describe_admin_action)
            .unwrap_or_default()
    }),
    ("Dismissed", |it| {
        it.get("dismissal")
            .map(describe_admin_action)
            .unwrap_or_default()
    }),
];

pub async fn run(OperatorArgs { command, api }: OperatorArgs<ReviewCommand>) -> CommandResult {
    let response = match command {
        ReviewCommand::List {
            queue,
            principal,
            extent,
        } => {
            let filter = [("queue", Some(queue)), ("principal", principal)];
            return api
                .print_list("reviews", &filter, &extent, LIST_COLUMNS)
                .await;
        }
        ReviewCommand::Show { id } => api.get(&resource_path("reviews", &id)?).await?,
        ReviewCommand::Approve(review) => api.post_action("reviews", &review, "approve").await?,
        ReviewCommand::Reject(review) => api.post_action("reviews", &review, "reject").await?,
        ReviewCommand::Dismiss(review) => api.post_action("reviews", &review, "dismiss").await?,
        ReviewCommand::Clear(review) => api.post_action("reviews", &review, "clear").await?,
    };
    api.print(&response, format_review);
    Ok(())
}

/// An approval applies only to the exact call in `details`, so that is printed in full.
fn format_review(review: &Value) -> String {
    match review.get("details") {
        Some(details) => format!(
            "{}\n\nThe call:\n{}",
            format_details(DETAIL_FIELDS, review),
            format_json(details)
        ),
        None => format_details(DETAIL_FIELDS, review),
    }
}

fn format_amount(review: &Value) -> String {
    let magnitude = review
        .pointer("/envelope/magnitude")
        .and_then(Value::as_u64);
    let currency = printable_at(review, "/envelope/currency");
    // Only the authority knows how many decimals a currency outside ISO 4217 has.
    let to_text = |magnitude| match currency.len() {
        3 => format_money(magnitude, &currency),
        _ => format!("{magnitude} minor units of {currency}"),
    };
    magnitude
        .filter(|it| *it > 0)
        .map(to_text)
        .unwrap_or_default()
}

fn format_gates(review: &Value) -> String {
    let gates = review
        .pointer("/evidence/compliance/gates")
        .and_then(Value::as_array);
    let summaries = gates.into_iter().flatten().map(|gate| {
        let hits = gate.get("matches").and_then(Value::as_array);
        let hits = hits.into_iter().flatten().map(|hit| {
            let [name, list, score] = ["/name", "/list", "/score"].map(|it| printable_at(hit, it));
            format!("{name} on {list}, {score}%")
        });
        let parts = [printable_at(gate, "/result"), printable_at(gate, "/detail")]
            .into_iter()
            .chain(hits);
        let parts: Vec<_> = parts.filter(|part| !part.is_empty()).collect();
        format!("{}: {}", printable_at(gate, "/gate"), parts.join(", "))
    });
    summaries.collect::<Vec<_>>().join("; ")
}
