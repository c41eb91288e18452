//! A dress rehearsal of a token exchange: every check is made, and nothing is kept or signed.

use super::TokenInspector;
use crate::authority::access_tokens::AccessToken;
use crate::authority::enrolment::check_home;
use crate::authority::privileges::{AttpClaim, EffectivePrivileges};
use crate::error::{Error, ErrorKind};
use crate::identity::{TokenCheck, VerifiedIdentity};
use crate::ids::PrincipalId;
use crate::model::agent_state::AgentState;
use crate::model::manager::Manager;
use crate::trust::Level;
use crate::txn::Txn;

#[derive(Default)]
pub struct Inspection {
    /// In order. Those that a failed one makes pointless are left out.
    pub checks: Vec<TokenCheck>,
    /// The agent, if it is enrolled already.
    pub agent_id: Option<String>,
    /// What a token for it would say.
    pub claim: Option<AttpClaim>,
}

impl TokenInspector {
    pub async fn inspect(&self, by: &Manager, token: &str) -> Result<Inspection, Error> {
        let mut seen = Inspection::default();
        let ended = match self.access_tokens.verify(token) {
            Some(own) => self.inspect_own(by, own, &mut seen).await,
            None => {
                let (checks, identity) = self.verifier.diagnose_token(token).await;
                seen.checks = checks;
                match identity {
                    Some(identity) => self.inspect_identity(by, &identity, &mut seen).await,
                    None => Ok(()),
                }
            }
        };
        match ended {
            Err(error) if error.is_fault() => Err(error),
            _ => Ok(seen),
        }
    }

    async fn inspect_identity(
        &self,
        by: &Manager,
        identity: &VerifiedIdentity,
        seen: &mut Inspection,
    ) -> Result<(), Error> {
        let (id, source) = (&identity.agent_id, self.sources.get(&identity.source)?);
        let home = match self.directory.find(id).await? {
            Some(home) => check_home(identity, &home).map(|()| (home.principal.clone(), true)),
            None => self
                .enrolment
                .owner_for_new_agent(identity)
                .await
                .map(|it| (it.principal, false)),
        };
        let home = home.and_then(|(principal, known)| Ok((within_reach(by, principal)?, known)));
        let (principal, known) =
            seen.check("Enrolment", home, |(principal, known)| match known {
                true => format!("the agent is enrolled under {principal}"),
                false => format!("the agent is new, and would be enrolled under {principal}"),
            })?;
        seen.agent_id = known.then(|| id.to_string());
        let admit = |txn: &mut Txn<'_>| self.enrolment.authorize_token(txn, identity);
        let admitted = self
            .transactions
            .dry_run(&principal, AgentState::keys(&principal, id), admit)
            .await;
        let admitted = seen.check("Stops and rate", admitted, |_| {
            "nothing stops the agent".into()
        })?;
        let mut worth = EffectivePrivileges::at_most(Level::L4, source.scopes.clone());
        worth.lower(admitted.level, admitted.limit_level);
        seen.claim = Some(worth.claim(&self.policy));
        Ok(())
    }

    async fn inspect_own(
        &self,
        by: &Manager,
        token: Result<std::sync::Arc<AccessToken>, Error>,
        seen: &mut Inspection,
    ) -> Result<(), Error> {
        let token = seen.check("Signature and lifetime", token, |token| {
            format!(
                "this authority issued it, and it holds until {}",
                token.expires_at()
            )
        })?;
        let home = self.directory.find_enrolled(&token.agent_id()).await;
        let principal = home.and_then(|home| within_reach(by, home.principal.clone()));
        let principal = seen.check("Enrolment", principal, |it| {
            format!("the agent is enrolled under {it}")
        })?;
        seen.agent_id = Some(token.agent_id().to_string());
        let read = self
            .transactions
            .read(&principal, token.keys(&principal))
            .await?;
        let worth = token.read_agents(&read, &principal).and_then(|agents| {
            let mut worth = EffectivePrivileges::at_most(token.attp.trust_level, token.scopes());
            for live in agents {
                self.privileges
                    .cap_at_agent(&mut worth, &live.agent, self.clock.now())?;
            }
            Ok(worth)
        });
        let worth = seen.check("Stops and revocation", worth, |_| {
            "nothing has ended the token".into()
        })?;
        seen.claim = Some(worth.claim(&self.policy));
        Ok(())
    }
}

impl Inspection {
    fn check<T>(
        &mut self,
        name: &'static str,
        result: Result<T, Error>,
        passed: impl FnOnce(&T) -> String,
    ) -> Result<T, Error> {
        let outcome = result
            .as_ref()
            .map(passed)
            .map_err(|error| error.hint.clone());
        self.checks.push(TokenCheck { name, outcome });
        result
    }
}

fn within_reach(by: &Manager, principal: PrincipalId) -> Result<PrincipalId, Error> {
    let foreign = || Error::new(ErrorKind::Forbidden, "the agent is another principal's");
    by.reaches(&principal)
        .then_some(principal)
        .ok_or_else(foreign)
}
