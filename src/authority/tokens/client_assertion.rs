//! Client authentication with an RFC 7523 assertion that a registered agent signed with its own
//! key.

use super::{GrantVerifier, TokenService};
use crate::authority::enrolment::TokenAuthorization;
use crate::clock::Time;
use crate::crypto::PublicKey;
use crate::error::{Error, ErrorCode, ErrorKind};
use crate::identity::{AgentAssertion, KeyBinding};
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::not_enrolled;
use crate::model::agent_keys::{AgentKeys, no_registered_key};
use crate::model::agent_state::AgentState;
use crate::model::replay::{REPLAY_MARGIN_MS, assertion_key};
use crate::txn::{Key, Txn};

/// A client assertion that has been verified but not yet consumed.
pub struct VerifiedAssertion {
    pub agent_id: AgentId,
    pub principal: PrincipalId,
    pub scopes: Vec<String>,
    /// When the agent's passport expires. The assertion itself is too short-lived to limit the
    /// lifetime of a token.
    pub expires_at: Time,
    /// Always empty: an assertion does not bind the token to a key.
    pub binding: KeyBinding,
    signer: AssertionSigner,
    jti: String,
    issued_at: Option<Time>,
    usable_until: Time,
}

/// The key that verified an assertion, kept so that the transaction can check that it is still the
/// agent's.
enum AssertionSigner {
    Key(PublicKey),
    /// A key in the agent's published key set, identified by the URL of the set.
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
        let owner = self.directory.find_enrolled(id).await?;
        let mut store_keys = AgentState::keys(&owner.principal, id);
        store_keys.push(AgentKeys::key(id).into_name());
        let snapshot = self.transactions.read(&owner.principal, store_keys).await?;
        let state =
            AgentState::from_snapshot(&snapshot, &owner.principal, id)?.ok_or_else(not_enrolled)?;
        let keys = snapshot
            .get(&AgentKeys::key(id))?
            .ok_or_else(no_registered_key)?;
        Ok(VerifiedAssertion {
            signer: self.find_signer(&assertion, &keys, now).await?,
            expires_at: keys.check_passport(now)?,
            principal: owner.principal.clone(),
            scopes: self.sources.entitlement(&state.agent)?.scopes.to_vec(),
            binding: KeyBinding::default(),
            agent_id: id.clone(),
            jti: assertion.id,
            issued_at: assertion.issued_at,
            usable_until: assertion.usable_until,
        })
    }

    async fn find_signer(
        &self,
        assertion: &AgentAssertion<'_>,
        keys: &AgentKeys,
        now: Time,
    ) -> Result<AssertionSigner, Error> {
        for registered in keys.unretired_keys(now) {
            let key = registered.public_key()?;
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
            _ => Err(Error::invalid_identity(
                "the client assertion is not signed by a key of the agent",
            )),
        }
    }
}

impl TokenService {
    /// Consumes the assertion and counts one token against the agent's rate limit.
    pub(super) fn authorize_assertion(
        &self,
        txn: &mut Txn<'_>,
        assertion: &VerifiedAssertion,
    ) -> Result<TokenAuthorization, Error> {
        let state = assertion.consume(txn)?;
        let level_cap = self.sources.entitlement(&state.agent)?.max_level;
        self.enrolment
            .count_token(txn, &assertion.agent_id, state, level_cap)
    }
}

impl VerifiedAssertion {
    /// Marks the assertion as used and returns the agent's state. It reads [`Self::store_keys`].
    ///
    /// Fails if the assertion is a replay, the passport or signing key is no longer valid, or the
    /// agent is stopped or has been since the assertion was made.
    pub fn consume(&self, txn: &mut Txn<'_>) -> Result<AgentState, Error> {
        let (id, now) = (&self.agent_id, txn.now());
        let keys = txn.get(&AgentKeys::key(id))?.unwrap_or_default();
        keys.check_passport(now)
            .map_err(Error::client_auth_failure)?;
        let key_is_current = match &self.signer {
            AssertionSigner::Key(key) => keys
                .unretired_keys(now)
                .any(|registered| registered.matches(key)),
            AssertionSigner::KeySet(url) => keys.key_set_url.as_ref() == Some(url),
        };
        if !key_is_current {
            return Err(Error::client_auth_failure(Error::invalid_identity(
                "the key has just been replaced",
            )));
        }
        if txn.get(&self.replay_key())?.is_some() {
            let hint = "the client assertion has been used; sign a new one, with a new jti";
            return Err(
                Error::new(ErrorKind::Unauthenticated, hint).with_code(ErrorCode::NonceReplay)
            );
        }
        txn.put_until(
            self.replay_key(),
            (),
            self.usable_until.plus_ms(REPLAY_MARGIN_MS),
        );
        let state = AgentState::load(txn, id)?.ok_or_else(not_enrolled)?;
        state.check_not_stopped(self.issued_at)?;
        Ok(state)
    }

    pub fn store_keys(&self) -> Vec<String> {
        let mut keys = AgentState::keys(&self.principal, &self.agent_id);
        keys.extend([
            AgentKeys::key(&self.agent_id).into_name(),
            self.replay_key().into_name(),
        ]);
        keys
    }

    fn replay_key(&self) -> Key<()> {
        assertion_key(&self.agent_id, &self.jti)
    }
}
