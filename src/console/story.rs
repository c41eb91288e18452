//! An audit entry as a sentence.

use serde_json::Value;

use super::visit::Visit;
use super::words::anomalies;
use crate::text::at;

/// What happened, by whom and why. An entry of a type that is not known here is told by its type.
pub fn of(visit: &Visit, entry: &Value) -> String {
    let field = |name: &str| at(entry, &format!("/{name}"));
    let whole = if entry.get("agentId").is_some() {
        ""
    } else {
        " with all its agents"
    };
    let what = match field("type").as_str() {
        "action" => {
            let verdict = match field("decision").as_str() {
                "allow" => "Allowed",
                "review" => "Held",
                _ => "Denied",
            };
            format!("{verdict} {}", visit.deed_in(entry))
        }
        "outcome" => format!("The platform reported the outcome “{}”", field("status")),
        "evidence" => "Evidence for the decision before".into(),
        "token" => format!(
            "Got an L{} token for {}",
            field("trustLevel"),
            field("audiences")
        ),
        "claim" => format!(
            "Got an L{} claim through {}",
            field("trustLevel"),
            field("clientId")
        ),
        "enrol" => format!("Enrolled by {}", field("source")),
        "kill" => format!("Killed{whole}"),
        "reactivate" => format!("Reactivated{whole}"),
        "quarantine" => "Quarantined".into(),
        "revoke" => "Revoked".into(),
        "level" => format!(
            "Went from L{} to L{} at score {} ({})",
            field("from"),
            field("to"),
            field("score"),
            spaced(&field("cause"))
        ),
        "ceiling" => format!(
            "Its ceiling went from L{} to L{}",
            field("from"),
            field("to")
        ),
        "grant" => format!("Granted L{} ({})", field("level"), field("source")),
        "grantRequested" => format!("A grant of L{} was made", field("level")),
        "penalty" => format!(
            "Lost {} points ({})",
            field("points"),
            spaced(&field("offence"))
        ),
        "anomaly" => format!(
            "Lost {} points for {}",
            field("points"),
            anomalies(entry.get("kinds"))
        ),
        "dismissal" => format!(
            "Got back {} points for a dismissed anomaly",
            field("points")
        ),
        "review" => format!("Review {}", field("status")),
        "clearance" => format!(
            "Sanctions match of {} {}",
            field("counterparty"),
            field("status")
        ),
        "agentIdReleased" => "Its id was released".into(),
        "agentKeyReleased" => format!("Its former key {} was released", field("publicKeyHash")),
        "passport" => "Passport issued".into(),
        "freeze" => "Every agent frozen".into(),
        "unfreeze" => "Freeze lifted".into(),
        other => super::words::sentence(&spaced(other))
            .trim_end_matches('.')
            .to_owned(),
    };
    let by = match entry.pointer("/by/id") {
        Some(_) => format!(" by {} {}", field("by/role"), field("by/id")),
        None => String::new(),
    };
    match field("reason") {
        none if none.is_empty() => format!("{what}{by}"),
        reason => format!("{what}{by}: {reason}"),
    }
}

/// `criticalAnomaly` as `critical anomaly`.
fn spaced(name: &str) -> String {
    let letters = name.chars().flat_map(|c| {
        [
            c.is_ascii_uppercase().then_some(' '),
            Some(c.to_ascii_lowercase()),
        ]
    });
    letters.flatten().collect()
}
