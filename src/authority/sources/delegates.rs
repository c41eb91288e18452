//! A source's `delegates` setting: which agents may act for its subjects.

use crate::scope;

#[derive(Clone, Debug)]
pub struct DelegateRule {
    /// An agent id. A trailing `*` matches any ending.
    pub agents: String,
    pub principal: DelegatePrincipal,
}

/// Whose agents a rule names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DelegatePrincipal {
    SameAsSubject,
    Named(String),
    Any,
}

impl DelegateRule {
    /// A rule that names no principal. Any principal can make an agent whose id fits a wildcard, so
    /// a wildcard stays within the subject's. Only its trust domain can vouch for a SPIFFE ID.
    pub fn for_agents(agents: String) -> Self {
        let principal = if agents.ends_with('*') && !agents.starts_with("spiffe://") {
            DelegatePrincipal::SameAsSubject
        } else {
            DelegatePrincipal::Any
        };
        Self { agents, principal }
    }

    pub fn matches_id(&self, agent_id: &str) -> bool {
        scope::covers(std::slice::from_ref(&self.agents), agent_id)
    }

    pub fn matches_principal(&self, of_actor: &str, of_subject: &str) -> bool {
        match &self.principal {
            DelegatePrincipal::SameAsSubject => of_actor == of_subject,
            DelegatePrincipal::Named(named) => of_actor == named,
            DelegatePrincipal::Any => true,
        }
    }
}
