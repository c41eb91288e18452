//! The configured sources of identities, and the scopes and trust levels that their agents may
//! have.

mod delegates;

use std::sync::Arc;

use crate::error::Error;
use crate::ids::PrincipalId;
use crate::model::agent::Agent;
use crate::model::principal::Principal;
use crate::trust::{Level, RoleMode};
pub use delegates::{DelegatePrincipal, DelegateRule};

/// The settings that apply to all agents of one source.
#[derive(Clone, Debug)]
pub struct IdentitySource {
    /// Matches [`crate::identity::VerifiedIdentity::source`].
    pub id: String,
    pub roles: RoleMode,
    pub scopes: Vec<String>,
    /// The agents that may act for this source's subjects.
    pub delegates: Vec<DelegateRule>,
    /// The principal of agents whose credential does not name one.
    pub principal: PrincipalId,
    pub principal_daily_limit_cents: Option<u64>,
    pub initial_level: Level,
    /// The source attests an agent's code before issuing its identity, so its agents count as
    /// attested.
    pub vouches_for_code: bool,
    pub max_level: Level,
}

/// The scopes and highest level that the current configuration allows an agent.
pub struct AgentEntitlement<'a> {
    pub scopes: &'a [String],
    pub max_level: Level,
}

/// The configured sources of identities.
pub struct IdentitySources {
    sources: Vec<IdentitySource>,
}

impl IdentitySources {
    pub fn new(sources: Vec<IdentitySource>) -> Arc<Self> {
        Arc::new(Self { sources })
    }

    pub fn get(&self, id: &str) -> Result<&IdentitySource, Error> {
        let found = self.sources.iter().find(|source| source.id == id);
        found.ok_or_else(|| Error::invalid_identity(format!("the source {id} is not configured")))
    }

    /// Uses the agent's registered scopes if it has any, and otherwise its source's settings. Fails
    /// if that source is no longer configured.
    pub fn entitlement<'a>(&'a self, agent: &'a Agent) -> Result<AgentEntitlement<'a>, Error> {
        if let Some(scopes) = &agent.registered_scopes {
            let max_level = Level::L4;
            return Ok(AgentEntitlement { scopes, max_level });
        }
        self.get(&agent.source).map(|source| AgentEntitlement {
            scopes: &source.scopes,
            max_level: source.max_level,
        })
    }

    pub fn max_level(&self, agent: &Agent) -> Level {
        self.entitlement(agent)
            .map_or(Level::L0, |entitled| entitled.max_level)
    }

    /// The principal's daily limit: its own if one is set, or else that of the source that
    /// configures or claimed it.
    pub fn principal_daily_cents(&self, id: &PrincipalId, principal: &Principal) -> Option<u64> {
        let claiming_source = || self.get(principal.claimed_by.as_ref()?).ok();
        let configured = || {
            self.find_by_principal(id)
                .or_else(claiming_source)?
                .principal_daily_limit_cents
        };
        principal.daily_limit_cents.or_else(configured)
    }

    /// The source whose configuration names this principal.
    pub fn find_by_principal(&self, principal: &str) -> Option<&IdentitySource> {
        self.sources
            .iter()
            .find(|source| source.principal.as_str() == principal)
    }
}

/// Validates a list of scopes. A scope may not contain a space or a comma, because those separate
/// scopes in the `scope` and `attp` claims.
pub fn check_scopes(scopes: &[String]) -> Result<(), String> {
    let is_valid = |scope: &str| {
        let stem = scope.strip_suffix('*').unwrap_or(scope);
        (1..=255).contains(&scope.len())
            && stem
                .bytes()
                .all(|byte| byte.is_ascii_graphic() && !b"\"\\,*".contains(&byte))
    };
    match scopes.iter().find(|scope| !is_valid(scope)) {
        None if scopes.len() > 100 => Err("the limit is 100 scopes".into()),
        None => Ok(()),
        Some(scope) => Err(format!(
            "'{}' is not a scope: use 1 to 255 ASCII characters with no space, comma, quote or \
             backslash, and * only at the end",
            crate::text::printable(scope, 100)
        )),
    }
}
