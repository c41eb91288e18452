//! A registered agent's own word on who it is: an RFC 7523 assertion signed with its key.

use super::{GrantVerifier, TokenService};
use crate::authority::enrolment::TokenAllowance;
use crate::clock::Time;
use crate::crypto::PublicKey;
use crate::error::{Error, ErrorCode, ErrorKind};
use crate::identity::{AgentAssertion, KeyBinding};
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::not_enrolled;
use crate::model::agent_keys::{AgentKeys, no_key};
use crate::model::agent_state::AgentState;
use crate::model::replay::{REPLAY_MARGIN_MS, assertion_key};
use crate::txn::{Key, Txn};

/// An agent whose assertion has been verified, and not yet used up.
pub struct VerifiedAssertion {
    pub agent_id: AgentId,
    pub principal: PrincipalId,
    pub scopes: Vec<String>,
    /// When its passport expires. The assertion itself is too brief to bound a token.
    pub expires_at: Time,
    /// Always empty: the assertion binds nothing by itself.
    pub binding: KeyBinding,
    signer: AssertionSigner,
    id: String,
    issued_at: Option<Time>,
    usable_until: Time,
}

enum AssertionSigner {
    Key(PublicKey),
    KeySet(String),
}

impl GrantVerifier {
    pub(super) async fn verify_agent_assertion(
        &self,
        text: &str,
    ) -> Result<VerifiedAssertion, Error> {
        let (now, issuer) = (self.clock.now(), &self.issuer);
        let audiences = [
            issuer.to_string(),
            format!("{}/oauth/token", issuer.trim_end_matches('/')),
        ];
        let assertion = self.verifier.read_agent_assertion(text, &audiences)?;
        let id = &AgentId::new(assertion.agent_id.as_str());
        let home = self.directory.find_enrolled(id).await?;
        let mut names = AgentState::keys(&home.principal, id);
        names.push(AgentKeys::key(id).into_name());
        let read = self.transactions.read(&home.principal, names).await?;
        let live =
            AgentState::from_snapshot(&read, &home.principal, id)?.ok_or_else(not_enrolled)?;
        let keys = read.get(&AgentKeys::key(id))?.ok_or_else(no_key)?;
        Ok(VerifiedAssertion {
            signer: self.signer_of(&assertion, &keys, now).await?,
            expires_at: keys.passport_ends(now)?,
            principal: home.principal.clone(),
            scopes: self.sources.entitlement(&live.agent)?.scopes.to_vec(),
            binding: KeyBinding::default(),
            agent_id: id.clone(),
            id: assertion.id,
            issued_at: assertion.issued_at,
            usable_until: assertion.usable_until,
        })
    }

    async fn signer_of(
        &self,
        assertion: &AgentAssertion<'_>,
        keys: &AgentKeys,
        now: Time,
    ) -> Result<AssertionSigner, Error> {
        for held in keys.held(now) {
            let key = held.public_key()?;
            if assertion.is_signed_by(&key) {
                return Ok(AssertionSigner::Key(key));
            }
        }
        match &keys.key_set_url {
            Some(url)
                if self
                    .verifier
                    .is_signed_by_published_key(assertion, url)
                    .await? =>
            {
                Ok(AssertionSigner::KeySet(url.clone()))
            }
            _ => Err(Error::identity(
                "the client assertion is not signed by a key of the agent",
            )),
        }
    }
}

impl TokenService {
    /// Uses up the assertion and counts one token.
    pub(super) fn authorize_assertion(
        &self,
        txn: &mut Txn<'_>,
        asserted: &VerifiedAssertion,
    ) -> Result<TokenAllowance, Error> {
        let live = asserted.use_up(txn)?;
        let cap = self.sources.entitlement(&live.agent)?.max_level;
        self.enrolment
            .count_token(txn, &asserted.agent_id, live, cap)
    }
}

impl VerifiedAssertion {
    /// Gives the agent, if it is running and the assertion still proves it. It reads [`Self::keys`].
    pub fn use_up(&self, txn: &mut Txn<'_>) -> Result<AgentState, Error> {
        let (id, now) = (&self.agent_id, txn.now());
        let keys = txn.get(&AgentKeys::key(id))?.unwrap_or_default();
        keys.passport_ends(now).map_err(Error::of_client)?;
        let still_its_own = match &self.signer {
            AssertionSigner::Key(key) => keys.held(now).any(|held| held.is(key)),
            AssertionSigner::KeySet(url) => keys.key_set_url.as_ref() == Some(url),
        };
        if !still_its_own {
            return Err(Error::of_client(Error::identity(
                "the key has just been replaced",
            )));
        }
        if txn.get(&self.use_key())?.is_some() {
            let hint = "the client assertion has been used; sign a new one, with a new jti";
            return Err(
                Error::new(ErrorKind::Unauthenticated, hint).with_code(ErrorCode::NonceReplay)
            );
        }
        txn.put_until(
            self.use_key(),
            (),
            self.usable_until.plus_ms(REPLAY_MARGIN_MS),
        );
        let live = AgentState::load(txn, id)?.ok_or_else(not_enrolled)?;
        live.check_unstopped(self.issued_at)?;
        Ok(live)
    }

    pub fn keys(&self) -> Vec<String> {
        let mut keys = AgentState::keys(&self.principal, &self.agent_id);
        keys.extend([
            AgentKeys::key(&self.agent_id).into_name(),
            self.use_key().into_name(),
        ]);
        keys
    }

    fn use_key(&self) -> Key<()> {
        assertion_key(&self.agent_id, &self.id)
    }
}
