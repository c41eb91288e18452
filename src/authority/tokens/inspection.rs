//! A dry run of a token exchange: it runs every check, but stores and signs nothing.

use std::sync::Arc;

use super::TokenInspector;
use crate::authority::access_tokens::AccessToken;
use crate::authority::enrolment::check_owner;
use crate::authority::privileges::{AttpClaim, EffectivePrivileges};
use crate::error::{Error, ErrorKind};
use crate::identity::{TokenCheck, VerifiedIdentity};
use crate::ids::PrincipalId;
use crate::model::agent_state::AgentState;
use crate::model::manager::Manager;
use crate::trust::Level;
use crate::txn::Txn;

/// The result of inspecting a token.
#[derive(Default)]
pub struct TokenInspection {
    /// The checks in the order that they ran. Checks that depend on a failed one are left out.
    pub checks: Vec<TokenCheck>,
    /// The agent's id, if it is already enrolled.
    pub agent_id: Option<String>,
    /// The `attp` claim that a token for the agent would carry.
    pub claim: Option<AttpClaim>,
}

impl TokenInspector {
    /// Inspects a token of any issuer. A failed check is part of the result; this returns an error
    /// only if the authority itself could not run the checks.
    pub async fn inspect(&self, by: &Manager, token: &str) -> Result<TokenInspection, Error> {
        let mut inspection = TokenInspection::default();
        let result = match self.access_tokens.verify(token) {
            Some(own_token) => self.inspect_own_token(by, own_token, &mut inspection).await,
            None => {
                let (checks, identity) = self.verifier.diagnose_token(token).await;
                inspection.checks = checks;
                match identity {
                    Some(identity) => self.inspect_identity(by, &identity, &mut inspection).await,
                    None => Ok(()),
                }
            }
        };
        match result {
            Err(error) if error.is_server_error() => Err(error),
            _ => Ok(inspection),
        }
    }

    async fn inspect_identity(
        &self,
        by: &Manager,
        identity: &VerifiedIdentity,
        inspection: &mut TokenInspection,
    ) -> Result<(), Error> {
        let (id, source) = (&identity.agent_id, self.sources.get(&identity.source)?);
        let principal = match self.directory.find(id).await? {
            Some(owner) => check_owner(identity, &owner).map(|()| (owner.principal.clone(), true)),
            None => self
                .enrolment
                .owner_for_new_agent(identity)
                .await
                .map(|owner| (owner.principal, false)),
        };
        let principal = principal
            .and_then(|(principal, is_enrolled)| Ok((check_access(by, principal)?, is_enrolled)));
        let (principal, is_enrolled) =
            inspection.record_check("Enrolment", principal, |(principal, is_enrolled)| {
                match is_enrolled {
                    true => format!("the agent is enrolled under {principal}"),
                    false => format!("the agent is new, and would be enrolled under {principal}"),
                }
            })?;
        inspection.agent_id = is_enrolled.then(|| id.to_string());
        let authorize = |txn: &mut Txn<'_>| self.enrolment.authorize_token(txn, identity);
        let authorized = self
            .transactions
            .dry_run(&principal, AgentState::keys(&principal, id), authorize)
            .await;
        let authorized = inspection.record_check("Stops and rate", authorized, |_| {
            "nothing stops the agent".into()
        })?;
        let mut privileges = EffectivePrivileges::at_most(Level::L4, source.scopes.clone());
        privileges.lower_to(authorized.level, authorized.limit_level);
        inspection.claim = Some(privileges.to_claim(&self.policy));
        Ok(())
    }

    async fn inspect_own_token(
        &self,
        by: &Manager,
        token: Result<Arc<AccessToken>, Error>,
        inspection: &mut TokenInspection,
    ) -> Result<(), Error> {
        let token = inspection.record_check("Signature and lifetime", token, |token| {
            format!(
                "this authority issued it, and it holds until {}",
                token.expires_at()
            )
        })?;
        let owner = self.directory.find_enrolled(&token.agent_id()).await;
        let principal = owner.and_then(|owner| check_access(by, owner.principal.clone()));
        let principal = inspection.record_check("Enrolment", principal, |principal| {
            format!("the agent is enrolled under {principal}")
        })?;
        inspection.agent_id = Some(token.agent_id().to_string());
        let snapshot = self
            .transactions
            .read(&principal, token.store_keys(&principal))
            .await?;
        let privileges = token
            .agents_from_snapshot(&snapshot, &principal)
            .and_then(|agents| {
                let mut privileges =
                    EffectivePrivileges::at_most(token.attp.trust_level, token.scopes());
                for state in agents {
                    self.privileges.restrict_to_agent(
                        &mut privileges,
                        &state.agent,
                        self.clock.now(),
                    )?;
                }
                Ok(privileges)
            });
        let privileges = inspection.record_check("Stops and revocation", privileges, |_| {
            "nothing has ended the token".into()
        })?;
        inspection.claim = Some(privileges.to_claim(&self.policy));
        Ok(())
    }
}

impl TokenInspection {
    /// Records `result` as the check called `name`, and returns it unchanged.
    fn record_check<T>(
        &mut self,
        name: &'static str,
        result: Result<T, Error>,
        describe_success: impl FnOnce(&T) -> String,
    ) -> Result<T, Error> {
        let outcome = result
            .as_ref()
            .map(describe_success)
            .map_err(|error| error.hint.clone());
        self.checks.push(TokenCheck { name, outcome });
        result
    }
}

fn check_access(by: &Manager, principal: PrincipalId) -> Result<PrincipalId, Error> {
    let forbidden = || Error::new(ErrorKind::Forbidden, "the agent is another principal's");
    by.can_access(&principal)
        .then_some(principal)
        .ok_or_else(forbidden)
}
