//! The review queues, and one decision with its evidence.

use axum::response::Redirect;
use futures_util::future::{join_all, try_join_all};
use maud::{Markup, html};
use serde_json::{Value, json};

use crate::authority::reviews::{ReviewQuery, ReviewView};
use crate::console::confirm::Deed;
use crate::console::layout::Reply;
use crate::console::visit::Visit;
use crate::console::words::{self, plain, sentence};
use crate::console::{links, parts};
use crate::error::{Error, ErrorKind};
use crate::model::decision::{ActionStatus, principal_of_decision};
use crate::model::review_queue::ReviewQueue;
use crate::text::{printable_at, printable_json};

const PAGE: usize = 20;
/// Each queue, its name in an address, its title, and what is said when it is empty.
const QUEUES: [(ReviewQueue, &str, &str, &str); 3] = [
    (
        ReviewQueue::Held,
        "held",
        "Held actions",
        "No action is waiting for a person.",
    ),
    (
        ReviewQueue::Anomalies,
        "anomalies",
        "Anomalies",
        "No anomaly is open.",
    ),
    (
        ReviewQueue::Matches,
        "matches",
        "Sanctions matches",
        "No sanctions match is open.",
    ),
];

pub async fn queue(visit: &Visit) -> Result<Reply, Error> {
    let (authority, by) = (&visit.authority, &visit.by);
    let wanted = visit.fields.exact("queue").unwrap_or("held");
    let found = QUEUES.into_iter().find(|(_, name, ..)| *name == wanted);
    let (queue, _, title, none) =
        found.ok_or_else(|| Error::new(ErrorKind::NotFound, "there is no such queue"))?;
    let after = visit.fields.exact("after").map(str::to_owned);
    let page = authority
        .reviews
        .list_reviews(
            by,
            ReviewQuery {
                queue,
                principal: None,
                after,
                limit: Some(PAGE),
            },
        )
        .await?;
    let counts = try_join_all(QUEUES.map(|(queue, ..)| {
        authority
            .reports
            .count_waiting(by, queue, parts::MOST_COUNTED)
    }))
    .await?;
    let cards = join_all(page.reviews.iter().map(|review| card(visit, review))).await;
    let address = |name, after| {
        links::with(
            "/console/reviews",
            &[("queue", Some(name)), ("after", after)],
        )
    };
    let body = html! {
        div.heading {
            div { h1 { "Reviews" } p.muted { "Oldest first." @if !by.is_operator() { " Only an operator can rule on them." } } }
            nav.switch aria-label="Queues" {
                @for ((_, name, title, _), count) in QUEUES.into_iter().zip(counts) {
                    a href=(address(name, None)) aria-current=[(name == wanted).then_some("true")] { (title) " " b { (parts::count(count)) } }
                }
            }
        }
        @if cards.is_empty() { section.card { (parts::empty(none)) } }
        @for card in cards { (card) }
        @if page.next.is_some() { nav.pages aria-label="Pages" { a.button rel="next" href=(address(wanted, page.next.as_deref())) { "Next page" } } }
    };
    Ok(Reply::page(title, body))
}

pub async fn decision(visit: &Visit) -> Result<Reply, Error> {
    let id = visit.last_segment();
    let review = match (
        visit
            .authority
            .reviews
            .find_review(&visit.by, id.clone())
            .await,
        visit.fields.number("at")?,
    ) {
        // Its record has been dropped, but the chain keeps its envelope.
        (Err(error), Some(position)) if error.kind == ErrorKind::NotFound => {
            return Ok(Reply::other(Redirect::to(&links::chain(
                &principal_of_decision(&id)?,
                Some(position),
            ))));
        }
        (review, _) => review?,
    };
    let body = html! {
        div.heading { div { h1 { "Decision" } p.muted.id { (plain(&id)) } } }
        (card(visit, &review).await)
    };
    Ok(Reply::page("Decision", body))
}

/// All that a ruling should rest on.
pub async fn evidence(visit: &Visit, review: &ReviewView) -> Markup {
    let (state, now) = (&review.state, visit.now);
    let envelope = review.envelope.as_ref().unwrap_or(&Value::Null);
    html! {
        div.evidence {
            h2 { (visit.deed_in(envelope)) " " (status(state.status)) }
            p { (sentence(&state.answer.reason)) }
            dl.facts {
                dt { "Agent" }
                dd {
                    (parts::agent_link(visit, state.answer.agent_id.as_deref().unwrap_or_default()).await) " of " (plain(&review.principal_id))
                    ", acting at " (state.answer.trust_level) " with " (visit.money(state.answer.day_remaining)) " left for the day"
                }
                dt { "Asked" }
                dd { (printable_at(envelope, "/action")) " by " (printable_at(envelope, "/clientId")) ", " (parts::time(state.decided_at, now)) ", as " span.id { (plain(&state.action_id)) } }
                @if let Some(details) = &review.details { dt { "The call" } dd { (call(details)) } }
                @if let Some(code) = state.answer.code { dt { "Code" } dd.id { (code) } }
                @if let Some(anomaly) = &review.anomaly {
                    dt { @if anomaly.critical { "Critical anomaly" } @else { "Anomaly" } }
                    dd { (sentence(&words::anomalies(Some(&json!(anomaly.kinds))))) " It cost " (anomaly.points) " points." }
                }
                @for gate in items(review.evidence.as_ref(), "/compliance/gates") { (finding(gate)) }
                @if let Some(ends) = review.expires_at { dt { @if ends > now { "Runs out" } @else { "Ran out" } } dd { (parts::time(ends, now)) } }
                @for (name, ruling) in [("Ruling", &review.ruling), ("Dismissal", &review.dismissal)] {
                    @if let Some(it) = ruling { dt { (name) } dd { (parts::act("Made", Some(&it.by), (it.at, now), it.reason.as_deref())) } }
                }
            }
        }
    }
}

async fn card(visit: &Visit, review: &ReviewView) -> Markup {
    let (id, status) = (&review.state.answer.decision_id.0, review.state.status);
    let offers = [
        (Deed::Approve, status == ActionStatus::Held),
        (
            Deed::Reject,
            matches!(status, ActionStatus::Held | ActionStatus::Approved),
        ),
        (Deed::Clear, review.open_match),
        (
            Deed::Dismiss,
            review.anomaly.is_some() && review.dismissal.is_none(),
        ),
    ];
    html! {
        section.card.review {
            (evidence(visit, review).await)
            div.buttons { @for (deed, offered) in offers { @if offered && visit.by.is_operator() { (deed.button(id)) } } }
        }
    }
}

/// An approval fits only the call that this describes.
fn call(details: &Value) -> Markup {
    html! {
        @if details.get("shortened") == Some(&Value::Bool(true)) {
            p { (parts::badge("warn", "Shortened")) " The call is too long to be shown whole. An approval covers what is left out too." }
        }
        pre.id.call { (printable_json(&format!("{details:#}"))) }
    }
}

fn finding(gate: &Value) -> Markup {
    let hits = [
        ("Matches", "/matches"),
        ("Cleared:", "/cleared"),
        ("Near miss:", "/nearMisses"),
    ];
    html! {
        dt { (sentence(&format!("{} gate", printable_at(gate, "/gate"))).trim_end_matches('.')) }
        dd {
            @match printable_at(gate, "/result").as_str() { "allow" => "Passed. ", "review" => "Asks for a review. ", _ => "Denied. " }
            @if gate.get("detail").is_some() { (sentence(&printable_at(gate, "/detail"))) }
            @for (kind, pointer) in hits { @for hit in items(Some(gate), pointer) {
                p { (kind) " " strong { (printable_at(hit, "/name")) } " on " (printable_at(hit, "/list"))
                    @if hit.get("id") != hit.get("name") { " (entry " (printable_at(hit, "/id")) ")" }
                    ", with a likeness of " (printable_at(hit, "/score")) " in 100." }
            } }
        }
    }
}

fn items<'a>(value: Option<&'a Value>, pointer: &str) -> &'a [Value] {
    let items = value.and_then(|it| it.pointer(pointer)?.as_array());
    items.map_or(&[], Vec::as_slice)
}

fn status(status: ActionStatus) -> Markup {
    let (tone, words) = match status {
        ActionStatus::Held => ("warn", "Held"),
        ActionStatus::Denied => ("bad", "Denied"),
        ActionStatus::Rejected => ("bad", "Rejected"),
        ActionStatus::Expired => ("bad", "Ran out"),
        ActionStatus::Approved => ("good", "Approved"),
        ActionStatus::Pending => ("good", "Allowed"),
        ActionStatus::Success => ("good", "Succeeded"),
        ActionStatus::Failed => ("plain", "Failed"),
        ActionStatus::Disputed => ("warn", "Disputed"),
        ActionStatus::Reversed => ("plain", "Reversed"),
    };
    parts::badge(tone, words)
}
