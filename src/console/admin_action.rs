//! The actions that change state from the console, with the text and the button of each.

use maud::{Markup, html};

use super::links;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AdminAction {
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

/// The wording of an [`AdminAction`].
struct AdminActionText {
    /// Identifies the action in URLs, the flash cookie and the log.
    name: &'static str,
    label: &'static str,
    effect: &'static str,
    success_message: &'static str,
}

impl AdminAction {
    const ALL: [Self; 12] = [
        Self::Kill,
        Self::Reactivate,
        Self::Grant,
        Self::Promote,
        Self::KillPrincipal,
        Self::ReactivatePrincipal,
        Self::Approve,
        Self::Reject,
        Self::Dismiss,
        Self::Clear,
        Self::Freeze,
        Self::Unfreeze,
    ];

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|action| action.name() == name)
    }

    pub fn name(self) -> &'static str {
        self.text().name
    }

    /// The text of the button, and the title of the confirmation page.
    pub fn label(self) -> &'static str {
        self.text().label
    }

    /// What the action will do, as the confirmation page explains it.
    pub fn effect(self) -> &'static str {
        self.text().effect
    }

    pub fn success_message(self) -> &'static str {
        self.text().success_message
    }

    /// A link to the confirmation page. `id` identifies the agent, principal or decision, and is
    /// empty for a freeze or an unfreeze.
    pub fn button(self, id: &str) -> Markup {
        html! { a class={ "button " (self.button_class()) } href=(self.confirmation_url(id)) { (self.label()) } }
    }

    pub fn confirmation_url(self, id: &str) -> String {
        let id = Some(id).filter(|id| !id.is_empty());
        links::with_query(&format!("/console/confirm/{}", self.name()), &[("id", id)])
    }

    pub fn button_class(self) -> &'static str {
        match self {
            Self::Kill | Self::KillPrincipal | Self::Reject | Self::Freeze => "danger",
            Self::Approve | Self::Reactivate | Self::ReactivatePrincipal => "primary",
            _ => "",
        }
    }

    fn text(self) -> AdminActionText {
        match self {
            Self::Kill => AdminActionText {
                name: "kill",
                label: "Kill agent",
                effect: "Its tokens end at once, and every request is refused until a person reactivates it.",
                success_message: "The agent is killed.",
            },
            Self::Reactivate => AdminActionText {
                name: "reactivate",
                label: "Reactivate agent",
                effect: "Its own stop and any suspension are lifted. Tokens from before the stop stay dead.",
                success_message: "The agent's stop is lifted.",
            },
            Self::Grant => AdminActionText {
                name: "grant",
                label: "Grant a level",
                effect: "This sets its level, up or down, and clears its penalties. Its ceiling still holds.",
                success_message: "The level is granted.",
            },
            Self::Promote => AdminActionText {
                name: "promote",
                label: "Approve for L4",
                effect: "It rises to L4 once it has met the other needs of that promotion.",
                success_message: "The promotion is approved.",
            },
            Self::KillPrincipal => AdminActionText {
                name: "kill-principal",
                label: "Kill all its agents",
                effect: "Every agent of this principal is refused until a person reactivates the principal.",
                success_message: "The principal is killed.",
            },
            Self::ReactivatePrincipal => AdminActionText {
                name: "reactivate-principal",
                label: "Reactivate principal",
                effect: "Its agents can get new tokens, unless they have a stop of their own.",
                success_message: "The principal's stop is lifted.",
            },
            Self::Approve => AdminActionText {
                name: "approve",
                label: "Approve",
                effect: "The action goes ahead when the platform sends it again, if stops, gates and limits still allow it.",
                success_message: "The action is approved.",
            },
            Self::Reject => AdminActionText {
                name: "reject",
                label: "Reject",
                effect: "The action is denied for good.",
                success_message: "The action is rejected.",
            },
            Self::Dismiss => AdminActionText {
                name: "dismiss",
                label: "Dismiss anomaly",
                effect: "The agent gets back the points that the anomaly cost. A hold on the action stays.",
                success_message: "The anomaly is dismissed.",
            },
            Self::Clear => AdminActionText {
                name: "clear",
                label: "Clear as a false match",
                effect: "You declare that the counterparty is none of the listed parties below. This principal's agents may then deal with it.",
                success_message: "The match is cleared.",
            },
            Self::Freeze => AdminActionText {
                name: "freeze",
                label: "Freeze every agent",
                effect: "Once two operators have asked within 10 minutes, no agent of any principal gets a token or may act.",
                success_message: "Your request to freeze is recorded.",
            },
            Self::Unfreeze => AdminActionText {
                name: "unfreeze",
                label: "Lift the freeze",
                effect: "Once two operators have asked within 10 minutes, agents can get new tokens again.",
                success_message: "Your request to lift the freeze is recorded.",
            },
        }
    }
}
