//! The confirmation page of an [`AdminAction`], and its execution. The page explains the action and
//! requires a reason.

use axum::response::{IntoResponse, Redirect};
use maud::{Markup, html};

use super::admin_action::AdminAction;
use super::format::{display_text, level_name};
use super::layout::PageResponse;
use super::pages::{agent, agents, no_such_page, reviews};
use super::session::SessionRequest;
use super::{components, cookies, links};
use crate::api::checked_reason;
use crate::error::Error;
use crate::ids::PrincipalId;
use crate::trust::Level;

pub async fn page(request: &SessionRequest) -> Result<PageResponse, Error> {
    confirmation_form(requested_action(request)?, request, None).await
}

/// Executes the action and redirects. If it fails, shows the form again with the error.
pub async fn submit(request: &SessionRequest) -> Result<PageResponse, Error> {
    let action = requested_action(request)?;
    match execute(action, request).await {
        Ok(next) => {
            tracing::info!(by = %request.by, id = display_text(target_id(request)), deed = action.name(), "done in the console");
            let mut response = Redirect::to(&next).into_response();
            cookies::FLASH.set(&request.authority, &mut response, action.name());
            Ok(PageResponse::raw(response))
        }
        Err(error) => confirmation_form(action, request, Some(error)).await,
    }
}

/// The action that the path names, if the logged-in manager may take it.
fn requested_action(request: &SessionRequest) -> Result<AdminAction, Error> {
    let action = AdminAction::from_name(&request.last_path_segment()).ok_or_else(no_such_page)?;
    let open_to_principals = [
        AdminAction::Kill,
        AdminAction::Reactivate,
        AdminAction::Promote,
        AdminAction::KillPrincipal,
        AdminAction::ReactivatePrincipal,
    ];
    // The authority enforces this too. Checking here avoids showing a principal a form that can
    // only fail.
    if !open_to_principals.contains(&action) {
        request.by.check_operator()?;
    }
    Ok(action)
}

/// Executes the action, and returns the URL of the page that shows the result.
async fn execute(action: AdminAction, request: &SessionRequest) -> Result<String, Error> {
    let reason = checked_reason(request.fields.trimmed("reason").map(str::to_owned))?;
    if reason.is_none() {
        return Err(Error::invalid(
            "give a reason, for whoever reads the audit chain later",
        ));
    }
    let (authority, by, id) = (
        &request.authority,
        request.by.clone(),
        target_id(request).to_owned(),
    );
    match action {
        AdminAction::Kill => drop(authority.stops.kill_agent(by, id, reason).await?),
        AdminAction::Reactivate => drop(authority.stops.reactivate_agent(by, id, reason).await?),
        AdminAction::Grant => {
            let level =
                agents::level_field(request)?.ok_or_else(|| Error::invalid("choose a level"))?;
            drop(
                authority
                    .registry
                    .grant_level(&by, id, level, reason)
                    .await?,
            );
        }
        AdminAction::Promote => drop(
            authority
                .registry
                .approve_l4_promotion(&by, id, reason)
                .await?,
        ),
        AdminAction::KillPrincipal => drop(
            authority
                .stops
                .kill_principal(by, PrincipalId::new(id), reason)
                .await?,
        ),
        AdminAction::ReactivatePrincipal => drop(
            authority
                .stops
                .reactivate_principal(by, PrincipalId::new(id), reason)
                .await?,
        ),
        AdminAction::Approve => drop(authority.reviews.approve_review(by, id, reason).await?),
        AdminAction::Reject => drop(authority.reviews.reject_review(by, id, reason).await?),
        AdminAction::Dismiss => drop(authority.reviews.dismiss_anomaly(by, id, reason).await?),
        AdminAction::Clear => drop(
            authority
                .reviews
                .clear_matches(by, id, None, reason)
                .await?,
        ),
        AdminAction::Freeze | AdminAction::Unfreeze => drop(
            authority
                .freeze
                .vote_freeze(by, action == AdminAction::Freeze, reason)
                .await?,
        ),
    }
    Ok(return_url(action, target_id(request)))
}

async fn confirmation_form(
    action: AdminAction,
    request: &SessionRequest,
    error: Option<Error>,
) -> Result<PageResponse, Error> {
    let (id, label) = (target_id(request), action.label());
    let body = html! {
        section.card.confirm {
            h1 { (label) }
            p { (action.effect()) }
            @if let Some(error) = &error { (components::error_notice(error)) }
            (target_summary(action, request, id).await?)
            form.stack method="post" action=(action.confirmation_url(id)) {
                (request.csrf_input())
                @if action == AdminAction::Grant { (level_select(request)) }
                label for="reason" { "Reason " span.muted { "(kept in the audit chain)" } }
                input #reason name="reason" value=[request.fields.trimmed("reason").filter(|_| error.is_some())] maxlength="1024" autocomplete="off" required autofocus;
                div.buttons {
                    button class={ "solid " (if action.button_class() == "danger" { "danger" } else { "primary" }) } { (label) }
                    a.button href=(return_url(action, id)) { "Cancel" }
                }
            }
        }
    };
    Ok(PageResponse::Html {
        title: label.into(),
        body,
        error,
    })
}

/// Shows the agent, principal or decision that the action applies to, so that the user can check it
/// before confirming.
async fn target_summary(
    action: AdminAction,
    request: &SessionRequest,
    id: &str,
) -> Result<Markup, Error> {
    let (authority, by) = (&request.authority, &request.by);
    Ok(match action {
        AdminAction::Kill | AdminAction::Reactivate | AdminAction::Grant | AdminAction::Promote => {
            agent::summary_facts(request, &authority.registry.agent_view(by, id).await?)
        }
        AdminAction::KillPrincipal | AdminAction::ReactivatePrincipal => {
            html! { dl.facts { dt { "Principal" } dd { (display_text(&authority.principals.find_principal(by, &PrincipalId::new(id)).await?.id)) } } }
        }
        AdminAction::Approve | AdminAction::Reject | AdminAction::Dismiss | AdminAction::Clear => {
            reviews::evidence(
                request,
                &authority.reviews.find_review(by, id.to_owned()).await?,
            )
            .await
        }
        AdminAction::Freeze | AdminAction::Unfreeze => html! {},
    })
}

/// The page to go to after the action is executed or cancelled.
fn return_url(action: AdminAction, id: &str) -> String {
    match action {
        AdminAction::Kill | AdminAction::Reactivate | AdminAction::Grant | AdminAction::Promote => {
            links::agent(id)
        }
        AdminAction::KillPrincipal | AdminAction::ReactivatePrincipal => links::principal(id),
        AdminAction::Approve | AdminAction::Reject => "/console/reviews".into(),
        AdminAction::Dismiss => "/console/reviews?queue=anomalies".into(),
        AdminAction::Clear => "/console/reviews?queue=matches".into(),
        AdminAction::Freeze | AdminAction::Unfreeze => "/console".into(),
    }
}

fn target_id(request: &SessionRequest) -> &str {
    request.fields.get("id").unwrap_or_default()
}

fn level_select(request: &SessionRequest) -> Markup {
    html! {
        label for="level" { "New level" }
        select #level name="level" required {
            option value="" { "Choose a level" }
            @for level in Level::ALL {
                option value=(level.number()) {
                    (level_name(level)) ": " (request.money(request.policy().limits(level).daily_cents)) " a day"
                }
            }
        }
    }
}
