//! What the operator allows the agents of each source of identities.

mod delegates;

use std::sync::Arc;

use crate::error::Error;
use crate::ids::PrincipalId;
use crate::model::agent::Agent;
use crate::model::principal::Principal;
use crate::trust::{Level, RoleMode};
pub use delegates::{DelegatePrincipal, DelegateRule};

#[derive(Clone, Debug)]
pub struct IdentitySource {
    /// As in [`crate::identity::VerifiedIdentity::source`].
    pub id: String,
    pub roles: RoleMode,
    pub scopes: Vec<String>,
    /// The agents that may act for its subjects.
    pub delegates: Vec<DelegateRule>,
    /// For agents whose credential names no principal.
    pub principal: PrincipalId,
    pub principal_daily_limit_cents: Option<u64>,
    pub initial_level: Level,
    /// Its agents count as attested, because it attests their code before it names them.
    pub vouches_for_code: bool,
    pub max_level: Level,
}

/// The most that an agent may have under today's configuration.
pub struct Entitlement<'a> {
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
        found.ok_or_else(|| Error::identity(format!("the source {id} is not configured")))
    }

    /// An agent whose source has left the configuration is entitled to nothing.
    pub fn entitlement<'a>(&'a self, agent: &'a Agent) -> Result<Entitlement<'a>, Error> {
        if let Some(scopes) = &agent.registered_scopes {
            let max_level = Level::L4;
            return Ok(Entitlement { scopes, max_level });
        }
        self.get(&agent.source).map(|source| Entitlement {
            scopes: &source.scopes,
            max_level: source.max_level,
        })
    }

    pub fn max_level(&self, agent: &Agent) -> Level {
        self.entitlement(agent)
            .map_or(Level::L0, |entitled| entitled.max_level)
    }

    /// The principal's own limit, or else the one that the configuration gives it.
    pub fn principal_daily_cents(&self, id: &PrincipalId, principal: &Principal) -> Option<u64> {
        let claiming = || self.get(principal.claimed_by.as_ref()?).ok();
        let configured = || {
            self.find_by_principal(id)
                .or_else(claiming)?
                .principal_daily_limit_cents
        };
        principal.daily_limit_cents.or_else(configured)
    }

    /// The source that names this principal in the configuration.
    pub fn find_by_principal(&self, principal: &str) -> Option<&IdentitySource> {
        self.sources
            .iter()
            .find(|source| source.principal.as_str() == principal)
    }
}

/// Scopes are joined by spaces in `scope` and by commas in the `attp` claim.
pub fn check_scopes(scopes: &[String]) -> Result<(), String> {
    let fits = |scope: &str| {
        let stem = scope.strip_suffix('*').unwrap_or(scope);
        (1..=255).contains(&scope.len())
            && stem
                .bytes()
                .all(|byte| byte.is_ascii_graphic() && !b"\"\\,*".contains(&byte))
    };
    match scopes.iter().find(|scope| !fits(scope)) {
        None if scopes.len() > 100 => Err("the limit is 100 scopes".into()),
        None => Ok(()),
        Some(scope) => Err(format!(
            "'{}' is not a scope: use 1 to 255 ASCII characters with no space, comma, quote or \
             backslash, and * only at the end",
            crate::text::printable(scope, 100)
        )),
    }
}
