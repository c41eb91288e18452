//! The agent behind a request, as a handler sees it.

use std::fmt;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::request::Parts;

use super::caller::{Caller, Standing};
use super::{Action, Guard, Permit, Refusal};
use crate::scope;

/// The agent that has proved it sent this request.
///
/// Behind a [`GuardLayer`](super::GuardLayer) it is an axum extractor, and is in the request's
/// extensions, which is where a tonic service finds it. Cloning is cheap.
#[derive(Clone)]
#[non_exhaustive]
pub struct Agent(Arc<(Caller, Standing)>);

impl Agent {
    /// The agent's id. In a delegation, that of the agent that acts.
    pub fn id(&self) -> &str {
        &self.0.1.agent_id
    }

    /// Its trust level, from 0 to 4.
    pub fn level(&self) -> u8 {
        self.0.1.trust_level
    }

    /// Whether its scope covers `action`.
    pub fn has_scope(&self, action: &str) -> bool {
        scope::covers(&self.0.1.scopes, action)
    }

    /// Has the authority decide an action, with kill switches, gates and limits, and count its amount.
    ///
    /// An action whose [id](Action::id) was allowed before, and has not [failed](Permit::failed), is
    /// refused with `ATTP-ACTION-REPEAT`, so that nothing is carried out twice. If the authority's
    /// answer is lost, or this future is dropped, the action is cancelled in the background.
    ///
    /// A signed request stands for one action, a token for any number.
    pub async fn authorize(&self, action: Action) -> Result<Permit, Refusal> {
        let caller = &self.0.0;
        let permit = caller.authorize(&action).await;
        permit.map_err(|refusal| caller.mindful_of_payments(refusal))
    }

    pub(super) async fn prove(caller: Caller) -> Result<Self, Refusal> {
        let standing = caller.verify().await?;
        Ok(Self(Arc::new((caller, standing))))
    }

    pub(super) fn standing(&self) -> &Standing {
        &self.0.1
    }

    pub(super) fn was_proved_to(&self, guard: &Guard) -> bool {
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
