//! Everything that the console can change. Each deed is explained, needs a reason, and is confirmed.

use axum::response::{IntoResponse, Redirect};
use maud::{Markup, html};

use super::layout::Reply;
use super::pages::{agent, agents, reviews};
use super::visit::Visit;
use super::words::{level_name, plain};
use super::{cookies, links, parts};
use crate::api::checked_reason;
use crate::error::{Error, ErrorKind};
use crate::ids::PrincipalId;
use crate::trust::Level;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Deed {
    Kill,
    Reactivate,
    Grant,
    Promote,
    KillPrincipal,
    ReactivatePrincipal,
    Approve,
    Reject,
    Dismiss,
    Clear,
    Freeze,
    Unfreeze,
}

/// A deed, its name in an address, its button, what it will do, and what is said afterwards.
#[rustfmt::skip]
const DEEDS: [(Deed, [&str; 4]); 12] = [
    (Deed::Kill, ["kill", "Kill agent",
        "Its tokens end at once, and every request is refused until a person reactivates it.",
        "The agent is killed."]),
    (Deed::Reactivate, ["reactivate", "Reactivate agent",
        "Its own stop and any suspension are lifted. Tokens from before the stop stay dead.",
        "The agent's stop is lifted."]),
    (Deed::Grant, ["grant", "Grant a level",
        "This sets its level, up or down, and clears its penalties. Its ceiling still holds.",
        "The level is granted."]),
    (Deed::Promote, ["promote", "Approve for L4",
        "It rises to L4 once it has met the other needs of that promotion.",
        "The promotion is approved."]),
    (Deed::KillPrincipal, ["kill-principal", "Kill all its agents",
        "Every agent of this principal is refused until a person reactivates the principal.",
        "The principal is killed."]),
    (Deed::ReactivatePrincipal, ["reactivate-principal", "Reactivate principal",
        "Its agents can get new tokens, unless they have a stop of their own.",
        "The principal's stop is lifted."]),
    (Deed::Approve, ["approve", "Approve",
        "The action goes ahead when the platform sends it again, if stops, gates and limits still allow it.",
        "The action is approved."]),
    (Deed::Reject, ["reject", "Reject",
        "The action is denied for good.",
        "The action is rejected."]),
    (Deed::Dismiss, ["dismiss", "Dismiss anomaly",
        "The agent gets back the points that the anomaly cost. A hold on the action stays.",
        "The anomaly is dismissed."]),
    (Deed::Clear, ["clear", "Clear as a false match",
        "You declare that the counterparty is none of the listed parties below. This principal's agents may then deal with it.",
        "The match is cleared."]),
    (Deed::Freeze, ["freeze", "Freeze every agent",
        "Once two operators have asked within 10 minutes, no agent of any principal gets a token or may act.",
        "Your request to freeze is recorded."]),
    (Deed::Unfreeze, ["unfreeze", "Lift the freeze",
        "Once two operators have asked within 10 minutes, agents can get new tokens again.",
        "Your request to lift the freeze is recorded."]),
];

pub async fn ask(visit: &Visit) -> Result<Reply, Error> {
    Deed::of(visit)?.form(visit, None).await
}

pub async fn act(visit: &Visit) -> Result<Reply, Error> {
    let deed = Deed::of(visit)?;
    match deed.carry_out(visit).await {
        Ok(next) => {
            tracing::info!(by = %visit.by, id = plain(id_in(visit)), deed = deed.name(), "done in the console");
            let mut response = Redirect::to(&next).into_response();
            cookies::DONE.set(&visit.authority, &mut response, deed.name());
            Ok(Reply::other(response))
        }
        Err(error) => deed.form(visit, Some(error)).await,
    }
}

impl Deed {
    pub fn named(name: &str) -> Option<Self> {
        DEEDS
            .iter()
            .find(|(_, [known, ..])| *known == name)
            .map(|(deed, _)| *deed)
    }

    pub fn label(self) -> &'static str {
        let [_, label, ..] = self.words();
        label
    }

    pub fn done(self) -> &'static str {
        let [.., done] = self.words();
        done
    }

    /// Leads to the confirmation. `id` is that of the agent, principal or decision.
    pub fn button(self, id: &str) -> Markup {
        html! { a class={ "button " (self.tone()) } href=(self.address(id)) { (self.label()) } }
    }

    fn of(visit: &Visit) -> Result<Self, Error> {
        let deed = Self::named(&visit.last_segment());
        let deed =
            deed.ok_or_else(|| Error::new(ErrorKind::NotFound, "the console has no such page"))?;
        let for_owners = [
            Self::Kill,
            Self::Reactivate,
            Self::Promote,
            Self::KillPrincipal,
            Self::ReactivatePrincipal,
        ];
        // The authority would refuse the deed itself. This spares an owner the form.
        if !for_owners.contains(&deed) {
            visit.by.check_operator()?;
        }
        Ok(deed)
    }

    /// Gives the page that shows the result.
    async fn carry_out(self, visit: &Visit) -> Result<String, Error> {
        let reason = checked_reason(visit.fields.typed("reason").map(str::to_owned))?;
        if reason.is_none() {
            return Err(Error::invalid(
                "give a reason, for whoever reads the audit chain later",
            ));
        }
        let (it, by, id) = (&visit.authority, visit.by.clone(), id_in(visit).to_owned());
        match self {
            Self::Kill => drop(it.stops.kill_agent(by, id, reason).await?),
            Self::Reactivate => drop(it.stops.reactivate_agent(by, id, reason).await?),
            Self::Grant => {
                let level =
                    agents::level_in(visit)?.ok_or_else(|| Error::invalid("choose a level"))?;
                drop(it.registry.grant_level(&by, id, level, reason).await?);
            }
            Self::Promote => drop(it.registry.approve_agent(&by, id, reason).await?),
            Self::KillPrincipal => drop(
                it.stops
                    .kill_principal(by, PrincipalId::new(id), reason)
                    .await?,
            ),
            Self::ReactivatePrincipal => drop(
                it.stops
                    .reactivate_principal(by, PrincipalId::new(id), reason)
                    .await?,
            ),
            Self::Approve => drop(it.reviews.approve_review(by, id, reason).await?),
            Self::Reject => drop(it.reviews.reject_review(by, id, reason).await?),
            Self::Dismiss => drop(it.reviews.dismiss_anomaly(by, id, reason).await?),
            Self::Clear => drop(it.reviews.clear_matches(by, id, None, reason).await?),
            Self::Freeze | Self::Unfreeze => drop(
                it.freeze
                    .vote_freeze(by, self == Self::Freeze, reason)
                    .await?,
            ),
        }
        Ok(self.home(id_in(visit)))
    }

    async fn form(self, visit: &Visit, error: Option<Error>) -> Result<Reply, Error> {
        let (id, [_, label, effect, _]) = (id_in(visit), self.words());
        let body = html! {
            section.card.confirm {
                h1 { (label) }
                p { (effect) }
                @if let Some(error) = &error { (parts::problem(error)) }
                (self.subject(visit, id).await?)
                form.stack method="post" action=(self.address(id)) {
                    (visit.form_guard())
                    @if self == Self::Grant { (levels(visit)) }
                    label for="reason" { "Reason " span.muted { "(kept in the audit chain)" } }
                    input #reason name="reason" value=[visit.fields.typed("reason").filter(|_| error.is_some())] maxlength="1024" autocomplete="off" required autofocus;
                    div.buttons {
                        button class={ "solid " (if self.tone() == "danger" { "danger" } else { "primary" }) } { (label) }
                        a.button href=(self.home(id)) { "Cancel" }
                    }
                }
            }
        };
        Ok(Reply::Page {
            title: label.into(),
            body,
            error,
        })
    }

    /// What the deed is about, so that nobody confirms it blind.
    async fn subject(self, visit: &Visit, id: &str) -> Result<Markup, Error> {
        let (authority, by) = (&visit.authority, &visit.by);
        Ok(match self {
            Self::Kill | Self::Reactivate | Self::Grant | Self::Promote => {
                agent::summary(visit, &authority.registry.agent_view(by, id).await?)
            }
            Self::KillPrincipal | Self::ReactivatePrincipal => {
                html! { dl.facts { dt { "Principal" } dd { (plain(&authority.principals.find_principal(by, &PrincipalId::new(id)).await?.id)) } } }
            }
            Self::Approve | Self::Reject | Self::Dismiss | Self::Clear => {
                reviews::evidence(
                    visit,
                    &authority.reviews.find_review(by, id.to_owned()).await?,
                )
                .await
            }
            Self::Freeze | Self::Unfreeze => html! {},
        })
    }

    fn home(self, id: &str) -> String {
        match self {
            Self::Kill | Self::Reactivate | Self::Grant | Self::Promote => links::agent(id),
            Self::KillPrincipal | Self::ReactivatePrincipal => links::principal(id),
            Self::Approve | Self::Reject => "/console/reviews".into(),
            Self::Dismiss => "/console/reviews?queue=anomalies".into(),
            Self::Clear => "/console/reviews?queue=matches".into(),
            Self::Freeze | Self::Unfreeze => "/console".into(),
        }
    }

    fn address(self, id: &str) -> String {
        let id = Some(id).filter(|id| !id.is_empty());
        links::with(&format!("/console/confirm/{}", self.name()), &[("id", id)])
    }

    fn tone(self) -> &'static str {
        match self {
            Self::Kill | Self::KillPrincipal | Self::Reject | Self::Freeze => "danger",
            Self::Approve | Self::Reactivate | Self::ReactivatePrincipal => "primary",
            _ => "",
        }
    }

    fn name(self) -> &'static str {
        let [name, ..] = self.words();
        name
    }

    fn words(self) -> [&'static str; 4] {
        DEEDS
            .iter()
            .find(|(deed, _)| *deed == self)
            .map(|(_, words)| *words)
            .unwrap_or_default()
    }
}

fn id_in(visit: &Visit) -> &str {
    visit.fields.exact("id").unwrap_or_default()
}

fn levels(visit: &Visit) -> Markup {
    html! {
        label for="level" { "New level" }
        select #level name="level" required {
            option value="" { "Choose a level" }
            @for level in Level::ALL {
                option value=(level.number()) {
                    (level_name(level)) ": " (visit.money(visit.policy().limits(level).daily_cents)) " a day"
                }
            }
        }
    }
}
