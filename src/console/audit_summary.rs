//! Summarizes an audit entry in one line.

use serde_json::Value;

use super::format::{describe_action, describe_anomalies, sentence};
use crate::audit::AuditEntryType;
use crate::text::printable_at;
use crate::trust::Policy;

/// Says what happened, who did it and why. For a type that has no wording here, the name of the
/// type is shown.
pub fn describe_entry(policy: &Policy, entry: &Value) -> String {
    let field = |name: &str| printable_at(entry, &format!("/{name}"));
    let principal_suffix = if entry.get("agentId").is_some() {
        ""
    } else {
        " with all its agents"
    };
    let event = match AuditEntryType::of_entry(entry) {
        Some(AuditEntryType::Action) => {
            let verdict = match field("decision").as_str() {
                "allow" => "Allowed",
                "review" => "Held",
                _ => "Denied",
            };
            format!("{verdict} {}", describe_action(policy, entry))
        }
        Some(AuditEntryType::Outcome) => {
            format!("The platform reported the outcome “{}”", field("status"))
        }
        Some(AuditEntryType::Evidence) => "Evidence for the decision before".into(),
        Some(AuditEntryType::Token) => format!(
            "Got an L{} token for {}",
            field("trustLevel"),
            field("audiences")
        ),
        Some(AuditEntryType::Claim) => format!(
            "Got an L{} claim through {}",
            field("trustLevel"),
            field("clientId")
        ),
        Some(AuditEntryType::Enrol) => format!("Enrolled by {}", field("source")),
        Some(AuditEntryType::Kill) => format!("Killed{principal_suffix}"),
        Some(AuditEntryType::Reactivate) => format!("Reactivated{principal_suffix}"),
        Some(AuditEntryType::Quarantine) => "Quarantined".into(),
        Some(AuditEntryType::Revoke) => "Revoked".into(),
        Some(AuditEntryType::Level) => format!(
            "Went from L{} to L{} at score {} ({})",
            field("from"),
            field("to"),
            field("score"),
            split_camel_case(&field("cause"))
        ),
        Some(AuditEntryType::Ceiling) => format!(
            "Its ceiling went from L{} to L{}",
            field("from"),
            field("to")
        ),
        Some(AuditEntryType::Grant) => format!("Granted L{} ({})", field("level"), field("source")),
        Some(AuditEntryType::GrantRequested) => format!("A grant of L{} was made", field("level")),
        Some(AuditEntryType::Penalty) => format!(
            "Lost {} points ({})",
            field("points"),
            split_camel_case(&field("offence"))
        ),
        Some(AuditEntryType::Anomaly) => format!(
            "Lost {} points for {}",
            field("points"),
            describe_anomalies(entry.get("kinds"))
        ),
        Some(AuditEntryType::Dismissal) => format!(
            "Got back {} points for a dismissed anomaly",
            field("points")
        ),
        Some(AuditEntryType::Review) => format!("Review {}", field("status")),
        Some(AuditEntryType::Clearance) => format!(
            "Sanctions match of {} {}",
            field("counterparty"),
            field("status")
        ),
        Some(AuditEntryType::AgentIdReleased) => "Its id was released".into(),
        Some(AuditEntryType::AgentKeyReleased) => {
            format!("Its former key {} was released", field("publicKeyHash"))
        }
        Some(AuditEntryType::Passport) => "Passport issued".into(),
        Some(AuditEntryType::Freeze) => "Every agent frozen".into(),
        Some(AuditEntryType::Unfreeze) => "Freeze lifted".into(),
        _ => sentence(&split_camel_case(&field("type")))
            .trim_end_matches('.')
            .to_owned(),
    };
    let by = match entry.pointer("/by/id") {
        Some(_) => format!(" by {} {}", field("by/role"), field("by/id")),
        None => String::new(),
    };
    match field("reason") {
        reason if reason.is_empty() => format!("{event}{by}"),
        reason => format!("{event}{by}: {reason}"),
    }
}

/// Turns `criticalAnomaly` into `critical anomaly`.
fn split_camel_case(name: &str) -> String {
    let letters = name.chars().flat_map(|c| {
        [
            c.is_ascii_uppercase().then_some(' '),
            Some(c.to_ascii_lowercase()),
        ]
    });
    letters.flatten().collect()
}
