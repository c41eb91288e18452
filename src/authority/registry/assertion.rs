//! A registered agent's own word on who it is: an RFC 7523 assertion signed with its key.

use crate::authority::agent_keys::{AgentKeys, no_key};
use crate::authority::enrol::Admitted;
use crate::authority::ledger::{Key, Txn};
use crate::authority::live::Live;
use crate::authority::possession::MARGIN_MS;
use crate::authority::worth::not_enrolled;
use crate::authority::{Authority, Error, Kind};
use crate::clock::Time;
use crate::crypto::PublicKey;
use crate::identity::{AgentAssertion, Binding};

/// An agent whose assertion has been verified, and not yet used up.
pub struct Asserted {
    pub agent_id: String,
    pub principal: String,
    pub scopes: Vec<String>,
    /// When its passport expires. The assertion itself is too brief to bound a token.
    pub expires_at: Time,
    /// Always empty: the assertion binds nothing by itself.
    pub binding: Binding,
    signer: Signer,
    id: String,
    issued_at: Option<Time>,
    usable_until: Time,
}

enum Signer {
    Key(PublicKey),
    KeySet(String),
}

impl Authority {
    pub(in crate::authority) async fn verify_agent_assertion(
        &self,
        text: &str,
    ) -> Result<Asserted, Error> {
        let (now, issuer) = (self.clock.now(), &self.settings.issuer);
        let audiences = [
            issuer.clone(),
            format!("{}/oauth/token", issuer.trim_end_matches('/')),
        ];
        let assertion = self.verifier.read_agent_assertion(text, &audiences)?;
        let id = assertion.agent_id.as_str();
        let home = self.directory.find(id).await?.ok_or_else(not_enrolled)?;
        let mut names = Live::keys(&home.principal, id);
        names.push(AgentKeys::key(id).into_name());
        let read = self.ledger.read(&home.principal, names).await?;
        let live = Live::from_snapshot(&read, &home.principal, id)?.ok_or_else(not_enrolled)?;
        let keys = read.get(&AgentKeys::key(id))?.ok_or_else(no_key)?;
        Ok(Asserted {
            signer: self.signer_of(&assertion, &keys, now).await?,
            expires_at: keys.passport_ends(now)?,
            principal: home.principal.clone(),
            scopes: self.entitlement(&live.agent)?.scopes.to_vec(),
            binding: Binding::default(),
            agent_id: assertion.agent_id,
            id: assertion.id,
            issued_at: assertion.issued_at,
            usable_until: assertion.usable_until,
        })
    }

    /// Uses up the assertion and counts one token.
    pub(in crate::authority) fn admit_asserted(
        &self,
        txn: &mut Txn<'_>,
        asserted: &Asserted,
    ) -> Result<Admitted, Error> {
        let live = asserted.use_up(txn)?;
        let cap = self.entitlement(&live.agent)?.max_level;
        self.count_token(txn, &asserted.agent_id, live, cap)
    }

    async fn signer_of(
        &self,
        assertion: &AgentAssertion<'_>,
        keys: &AgentKeys,
        now: Time,
    ) -> Result<Signer, Error> {
        for held in keys.held(now) {
            let key = held.public_key()?;
            if assertion.is_signed_by(&key) {
                return Ok(Signer::Key(key));
            }
        }
        match &keys.key_set_url {
            Some(url) if self.verifier.is_in_key_set(assertion, url).await? => {
                Ok(Signer::KeySet(url.clone()))
            }
            _ => Err(Error::identity(
                "the client assertion is not signed by a key of the agent",
            )),
        }
    }
}

impl Asserted {
    /// Gives the agent, if it is running and the assertion still proves it. It reads [`Self::keys`].
    pub fn use_up(&self, txn: &mut Txn<'_>) -> Result<Live, Error> {
        let (id, now) = (&self.agent_id, txn.now());
        let keys = txn.get(&AgentKeys::key(id))?.unwrap_or_default();
        keys.passport_ends(now).map_err(Error::of_client)?;
        let still_its_own = match &self.signer {
            Signer::Key(key) => keys.held(now).any(|held| held.is(key)),
            Signer::KeySet(url) => keys.key_set_url.as_ref() == Some(url),
        };
        if !still_its_own {
            return Err(Error::of_client(Error::identity(
                "the key has just been replaced",
            )));
        }
        if txn.get(&self.use_key())?.is_some() {
            let hint = "the client assertion has been used; sign a new one, with a new jti";
            return Err(Error::new(Kind::Unauthenticated, hint).with_code("ATTP-NONCE-REPLAY"));
        }
        txn.put_until(self.use_key(), (), self.usable_until.plus_ms(MARGIN_MS));
        let live = Live::load(txn, id)?.ok_or_else(not_enrolled)?;
        live.check_unstopped(self.issued_at)?;
        Ok(live)
    }

    pub fn keys(&self) -> Vec<String> {
        let mut keys = Live::keys(&self.principal, &self.agent_id);
        keys.extend([
            AgentKeys::key(&self.agent_id).into_name(),
            self.use_key().into_name(),
        ]);
        keys
    }

    fn use_key(&self) -> Key<()> {
        Key::new("assertion", &[&self.agent_id, "\n", &self.id].concat())
    }
}
