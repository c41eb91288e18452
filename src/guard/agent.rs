//! The authenticated agent that a handler receives.

use std::fmt;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::request::Parts;

use super::caller::{Caller, VerifiedAgent};
use super::{Action, Guard, Permit, Refusal};
use crate::scope;

/// The authenticated agent that sent this request.
///
/// Behind a [`GuardLayer`](super::GuardLayer), use it as an axum extractor. A tonic service finds
/// it in the request's extensions. Cloning is cheap.
#[derive(Clone)]
#[non_exhaustive]
pub struct Agent(Arc<(Caller, VerifiedAgent)>);

impl Agent {
    /// The agent's id. For a delegated token, this is the acting agent's id.
    pub fn id(&self) -> &str {
        &self.0.1.agent_id
    }

    /// The agent's trust level, from 0 to 4.
    pub fn level(&self) -> u8 {
        self.0.1.trust_level
    }

    /// Whether the agent's scope covers `action`.
    pub fn has_scope(&self, action: &str) -> bool {
        scope::covers(&self.0.1.scopes, action)
    }

    /// Asks the authority to decide an action. The authority applies kill switches, gates and
    /// limits, and counts an allowed amount against the agent's limits.
    ///
    /// If an action with the same [id](Action::id) was already allowed and has not
    /// [failed](Permit::failed), this one is refused with `ATTP-ACTION-REPEAT`, so that nothing is
    /// carried out twice. If the authority's response is lost, or this future is dropped, the
    /// action is cancelled in the background.
    ///
    /// A signed request can authorize one action. A request with a token can authorize any number.
    pub async fn authorize(&self, action: Action) -> Result<Permit, Refusal> {
        let caller = &self.0.0;
        let permit = caller.authorize(&action).await;
        permit.map_err(|refusal| caller.account_for_payments(refusal))
    }

    pub(super) async fn authenticate(caller: Caller) -> Result<Self, Refusal> {
        let verified = caller.verify().await?;
        Ok(Self(Arc::new((caller, verified))))
    }

    pub(super) fn verified(&self) -> &VerifiedAgent {
        &self.0.1
    }

    pub(super) fn was_authenticated_by(&self, guard: &Guard) -> bool {
        Arc::ptr_eq(&self.0.0.guard.0, &guard.0)
    }
}

impl<S: Sync> FromRequestParts<S> for Agent {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let agent = parts.extensions.get::<Self>().cloned();
        agent.ok_or_else(|| {
            Refusal::internal("this route takes an Agent, but is not behind the guard's layer")
        })
    }
}

impl fmt::Debug for Agent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Agent")
            .field("id", &self.id())
            .field("level", &self.level())
            .finish_non_exhaustive()
    }
}
