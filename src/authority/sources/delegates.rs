//! A source's `delegates` setting: which agents may act for its subjects.

use crate::scope;

/// One entry of `delegates`.
#[derive(Clone, Debug)]
pub struct DelegateRule {
    /// An agent id. A trailing `*` matches any suffix.
    pub agent_pattern: String,
    pub principal: DelegatePrincipal,
}

/// Which principal an agent must belong to for a rule to match it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DelegatePrincipal {
    SameAsSubject,
    Named(String),
    Any,
}

impl DelegateRule {
    /// Builds a rule whose configuration names no principal.
    ///
    /// Any principal can create an agent whose id matches a wildcard, so a wildcard matches only
    /// agents of the subject's own principal. SPIFFE IDs are exempt, because only their trust
    /// domain can issue them.
    pub fn with_default_principal(agent_pattern: String) -> Self {
        let principal = if agent_pattern.ends_with('*') && !agent_pattern.starts_with("spiffe://") {
            DelegatePrincipal::SameAsSubject
        } else {
            DelegatePrincipal::Any
        };
        Self {
            agent_pattern,
            principal,
        }
    }

    pub fn matches_id(&self, agent_id: &str) -> bool {
        scope::covers(std::slice::from_ref(&self.agent_pattern), agent_id)
    }

    pub fn matches_principal(&self, actor_principal: &str, subject_principal: &str) -> bool {
        match &self.principal {
            DelegatePrincipal::SameAsSubject => actor_principal == subject_principal,
            DelegatePrincipal::Named(named) => actor_principal == named,
            DelegatePrincipal::Any => true,
        }
    }
}
