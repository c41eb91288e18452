//! The pages of the review queues, and the page of one decision with its evidence.

use axum::response::Redirect;
use futures_util::future::{join_all, try_join_all};
use maud::{Markup, html};
use serde_json::{Value, json};

use crate::authority::reviews::{ReviewQuery, ReviewView};
use crate::console::admin_action::AdminAction;
use crate::console::format::{self, display_text, sentence};
use crate::console::layout::PageResponse;
use crate::console::session::SessionRequest;
use crate::console::{components, links};
use crate::error::{Error, ErrorKind};
use crate::model::decision::{ActionStatus, principal_of_decision};
use crate::model::review_queue::ReviewQueue;
use crate::text::{printable_at, printable_json};

const PAGE_SIZE: usize = 20;
/// Each queue with its name in URLs, its title, and the text shown when it is empty.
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

pub async fn queue_page(request: &SessionRequest) -> Result<PageResponse, Error> {
    let (authority, by) = (&request.authority, &request.by);
    let selected = request.fields.get("queue").unwrap_or("held");
    let found = QUEUES.into_iter().find(|(_, name, ..)| *name == selected);
    let (queue, _, title, empty_text) =
        found.ok_or_else(|| Error::new(ErrorKind::NotFound, "there is no such queue"))?;
    let after = request.fields.get("after").map(str::to_owned);
    let page = authority
        .reviews
        .list_reviews(
            by,
            ReviewQuery {
                queue,
                principal: None,
                after,
                limit: Some(PAGE_SIZE),
            },
        )
        .await?;
    let counts = try_join_all(QUEUES.map(|(queue, ..)| {
        authority
            .reports
            .count_waiting_reviews(by, queue, components::MAX_QUEUE_COUNT)
    }))
    .await?;
    let cards = join_all(
        page.reviews
            .iter()
            .map(|review| review_card(request, review)),
    )
    .await;
    let queue_url = |name, after| {
        links::with_query(
            "/console/reviews",
            &[("queue", Some(name)), ("after", after)],
        )
    };
    let body = html! {
        div.heading {
            div { h1 { "Reviews" } p.muted { "Oldest first." @if !by.is_operator() { " Only an operator can rule on them." } } }
            nav.switch aria-label="Queues" {
                @for ((_, name, title, _), count) in QUEUES.into_iter().zip(counts) {
                    a href=(queue_url(name, None)) aria-current=[(name == selected).then_some("true")] { (title) " " b { (components::queue_count(count)) } }
                }
            }
        }
        @if cards.is_empty() { section.card { (components::empty_state(empty_text)) } }
        @for card in cards { (card) }
        @if page.next.is_some() { nav.pages aria-label="Pages" { a.button rel="next" href=(queue_url(selected, page.next.as_deref())) { "Next page" } } }
    };
    Ok(PageResponse::html(title, body))
}

pub async fn decision_page(request: &SessionRequest) -> Result<PageResponse, Error> {
    let id = request.last_path_segment();
    let review = match (
        request
            .authority
            .reviews
            .find_review(&request.by, id.clone())
            .await,
        request.fields.number("at")?,
    ) {
        // The decision's record has been dropped, but its envelope is still in the audit chain.
        (Err(error), Some(position)) if error.kind == ErrorKind::NotFound => {
            return Ok(PageResponse::raw(Redirect::to(&links::audit_chain(
                &principal_of_decision(&id)?,
                Some(position),
            ))));
        }
        (review, _) => review?,
    };
    let body = html! {
        div.heading { div { h1 { "Decision" } p.muted.id { (display_text(&id)) } } }
        (review_card(request, &review).await)
    };
    Ok(PageResponse::html("Decision", body))
}

/// Everything that an operator needs in order to rule on a decision.
pub async fn evidence(request: &SessionRequest, review: &ReviewView) -> Markup {
    let (state, now) = (&review.state, request.now);
    let envelope = review.envelope.as_ref().unwrap_or(&Value::Null);
    html! {
        div.evidence {
            h2 { (format::describe_action(request.policy(), envelope)) " " (status_badge(state.status)) }
            p { (sentence(&state.answer.reason)) }
            dl.facts {
                dt { "Agent" }
                dd {
                    (components::agent_link(request, state.answer.agent_id.as_deref().unwrap_or_default()).await) " of " (display_text(&review.principal_id))
                    ", acting at " (state.answer.trust_level) " with " (request.money(state.answer.day_remaining)) " left for the day"
                }
                dt { "Asked" }
                dd { (printable_at(envelope, "/action")) " by " (printable_at(envelope, "/clientId")) ", " (components::relative_time(state.decided_at, now)) ", as " span.id { (display_text(&state.action_id)) } }
                @if let Some(details) = &review.details { dt { "The call" } dd { (call_details(details)) } }
                @if let Some(code) = state.answer.code { dt { "Code" } dd.id { (code) } }
                @if let Some(anomaly) = &review.anomaly {
                    dt { @if anomaly.critical { "Critical anomaly" } @else { "Anomaly" } }
                    dd { (sentence(&format::describe_anomalies(Some(&json!(anomaly.kinds))))) " It cost " (anomaly.points) " points." }
                }
                @for gate in array_at(review.evidence.as_ref(), "/compliance/gates") { (gate_result(gate)) }
                @if let Some(expiry) = review.expires_at { dt { @if expiry > now { "Runs out" } @else { "Ran out" } } dd { (components::relative_time(expiry, now)) } }
                @for (name, ruling) in [("Ruling", &review.ruling), ("Dismissal", &review.dismissal)] {
                    @if let Some(it) = ruling { dt { (name) } dd { (components::attribution("Made", Some(&it.by), (it.at, now), it.reason.as_deref())) } }
                }
            }
        }
    }
}

async fn review_card(request: &SessionRequest, review: &ReviewView) -> Markup {
    let (id, status) = (&review.state.answer.decision_id.0, review.state.status);
    let actions = [
        (AdminAction::Approve, status == ActionStatus::Held),
        (
            AdminAction::Reject,
            matches!(status, ActionStatus::Held | ActionStatus::Approved),
        ),
        (AdminAction::Clear, review.open_match),
        (
            AdminAction::Dismiss,
            review.anomaly.is_some() && review.dismissal.is_none(),
        ),
    ];
    html! {
        section.card.review {
            (evidence(request, review).await)
            div.buttons { @for (action, is_available) in actions { @if is_available && request.by.is_operator() { (action.button(id)) } } }
        }
    }
}

/// Shows the details of the call. An approval applies only to that exact call.
fn call_details(details: &Value) -> Markup {
    html! {
        @if details.get("shortened") == Some(&Value::Bool(true)) {
            p { (components::badge("warn", "Shortened")) " The call is too long to be shown whole. An approval covers what is left out too." }
        }
        pre.id.call { (printable_json(&format!("{details:#}"))) }
    }
}

fn gate_result(gate: &Value) -> Markup {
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
            @for (kind, pointer) in hits { @for hit in array_at(Some(gate), pointer) {
                p { (kind) " " strong { (printable_at(hit, "/name")) } " on " (printable_at(hit, "/list"))
                    @if hit.get("id") != hit.get("name") { " (entry " (printable_at(hit, "/id")) ")" }
                    ", with a likeness of " (printable_at(hit, "/score")) " in 100." }
            } }
        }
    }
}

fn array_at<'a>(value: Option<&'a Value>, pointer: &str) -> &'a [Value] {
    let items = value.and_then(|it| it.pointer(pointer)?.as_array());
    items.map_or(&[], Vec::as_slice)
}

fn status_badge(status: ActionStatus) -> Markup {
    let (tone, label) = match status {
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
    components::badge(tone, label)
}
