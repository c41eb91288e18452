//! `attp review`.

use serde_json::Value;

use super::output::{Column, facts, json, printable_at};
use super::{Extent, Operation, Target, act_of, path};
use crate::cli::Outcome;
use crate::trust::format_money;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List what waits for a person, oldest first
    List {
        /// Held actions, undismissed anomalies, or uncleared sanctions matches
        #[arg(long, default_value = "held", value_parser = ["held", "anomalies", "matches"])]
        queue: String,
        /// Only this principal's
        #[arg(long)]
        principal: Option<String>,
        #[command(flatten)]
        extent: Extent,
    },
    /// Show any decision, with its reason and evidence
    Show { id: String },
    /// Let a held action go ahead when it is sent again
    Approve(Target),
    /// Deny a held action for good
    Reject(Target),
    /// Return the points that an anomaly cost
    Dismiss(Target),
    /// Declare a decision's sanctions matches false
    Clear(Target),
}

const LIST: &[Column] = &[
    ("DECISION", |it| printable_at(it, "/decisionId")),
    ("AGENT", |it| printable_at(it, "/agentId")),
    ("AMOUNT", amount),
    ("COUNTERPARTY", |it| {
        printable_at(it, "/envelope/counterparty")
    }),
    ("STATUS", |it| printable_at(it, "/status")),
    ("ANOMALIES", |it| printable_at(it, "/anomaly/kinds")),
];

const FACTS: &[Column] = &[
    ("Decision", |it| printable_at(it, "/decisionId")),
    ("Status", |it| printable_at(it, "/status")),
    ("Reason", |it| printable_at(it, "/reason")),
    ("Code", |it| printable_at(it, "/code")),
    ("Agent", |it| printable_at(it, "/agentId")),
    ("Principal", |it| printable_at(it, "/principalId")),
    ("Action", |it| printable_at(it, "/envelope/action")),
    ("Amount", amount),
    ("Counterparty", |it| {
        printable_at(it, "/envelope/counterparty")
    }),
    ("Decided", |it| printable_at(it, "/decidedAt")),
    ("Runs out", |it| printable_at(it, "/expiresAt")),
    ("Anomalies", |it| printable_at(it, "/anomaly/kinds")),
    ("Gates", gates),
    ("Ruled on", |it| {
        it.get("ruling").map(act_of).unwrap_or_default()
    }),
    ("Dismissed", |it| {
        it.get("dismissal").map(act_of).unwrap_or_default()
    }),
];

pub async fn run(Operation { command, api }: Operation<Command>) -> Outcome {
    let answer = match command {
        Command::List {
            queue,
            principal,
            extent,
        } => {
            let filter = [("queue", Some(queue)), ("principal", principal)];
            return api.list("reviews", &filter, &extent, LIST).await;
        }
        Command::Show { id } => api.get(&path("reviews", &id)?).await?,
        Command::Approve(review) => api.change("reviews", &review, "approve").await?,
        Command::Reject(review) => api.change("reviews", &review, "reject").await?,
        Command::Dismiss(review) => api.change("reviews", &review, "dismiss").await?,
        Command::Clear(review) => api.change("reviews", &review, "clear").await?,
    };
    api.print(&answer, shown);
    Ok(())
}

/// An approval fits only the call in `details`, so they are shown whole.
fn shown(review: &Value) -> String {
    match review.get("details") {
        Some(details) => format!("{}\n\nThe call:\n{}", facts(FACTS, review), json(details)),
        None => facts(FACTS, review),
    }
}

fn amount(review: &Value) -> String {
    let magnitude = review
        .pointer("/envelope/magnitude")
        .and_then(Value::as_u64);
    let currency = printable_at(review, "/envelope/currency");
    // Only the authority knows the decimals of a currency outside ISO 4217.
    let shown = |magnitude| match currency.len() {
        3 => format_money(magnitude, &currency),
        _ => format!("{magnitude} minor units of {currency}"),
    };
    magnitude
        .filter(|it| *it > 0)
        .map(shown)
        .unwrap_or_default()
}

fn gates(review: &Value) -> String {
    let gates = review
        .pointer("/evidence/compliance/gates")
        .and_then(Value::as_array);
    let said = gates.into_iter().flatten().map(|gate| {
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
    said.collect::<Vec<_>>().join("; ")
}
