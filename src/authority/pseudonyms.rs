//! Agent ids that differ from client to client (attp-01 section 15).
//!
//! A pseudonym is the client's and the agent's id under AES-GCM-SIV (RFC 8452) with a fixed nonce.
//! That mode is made for such use: equal input gives equal output, and nothing else shows. So a
//! pseudonym is stable, and any replica can resolve it without the store.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};

use super::delegation::{Actor, SubjectId};
use super::token::AccessToken;
use super::{Authority, Client, Error, Kind};
use crate::crypto;
use crate::identity::PSEUDONYM_PREFIX;

/// Ids are padded to a multiple of this, so that a pseudonym's length says little.
const BLOCK_BYTES: usize = 64;

pub struct Pseudonyms(LessSafeKey);

impl Pseudonyms {
    pub fn new(secret: &str) -> Option<Self> {
        let key = crypto::sha256_of_parts(&[b"attp pseudonyms\n", secret.as_bytes()]);
        UnboundKey::new(&AES_256_GCM_SIV, &key)
            .ok()
            .map(LessSafeKey::new)
            .map(Self)
    }

    pub(super) fn hide(&self, client_id: &str, id: &str) -> Result<String, Error> {
        let mut bytes = [&client_tag(client_id), id.as_bytes()].concat();
        bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
        self.0
            .seal_in_place_append_tag(nonce(), Aad::empty(), &mut bytes)
            .map_err(Error::internal)?;
        Ok(format!("{PSEUDONYM_PREFIX}{}", crypto::base64url(bytes)))
    }

    /// The id behind a pseudonym. With `client_id`, only behind one that was made for that client.
    pub(super) fn reveal(&self, pseudonym: &str, client_id: Option<&str>) -> Option<String> {
        let mut bytes = crypto::from_base64url(pseudonym.strip_prefix(PSEUDONYM_PREFIX)?)?;
        let plain = self
            .0
            .open_in_place(nonce(), Aad::empty(), &mut bytes)
            .ok()?;
        let (tag, id) = plain.split_first_chunk()?;
        if client_id.is_some_and(|client_id| client_tag(client_id) != *tag) {
            return None;
        }
        Some(
            std::str::from_utf8(id)
                .ok()?
                .trim_end_matches('\0')
                .to_owned(),
        )
    }
}

impl Authority {
    /// The agent behind one of `client`'s own pseudonyms. Any other id is returned as it is, so
    /// another client's pseudonym names no agent.
    pub(super) fn real_id_for(&self, client: &Client, id: &str) -> String {
        self.resolve(id, Some(&client.id))
    }

    /// The agent behind any client's pseudonym, so no answer or error may show the result. For an id
    /// from a client use [`Self::real_id_for`], and for one from a manager [`Self::managed_agent`].
    pub(super) fn real_id(&self, id: &str) -> String {
        self.resolve(id, None)
    }

    fn resolve(&self, id: &str, client_id: Option<&str>) -> String {
        let pseudonyms = self.settings.pseudonyms.as_ref();
        let revealed = pseudonyms.and_then(|it| it.reveal(id, client_id));
        revealed.unwrap_or_else(|| id.to_owned())
    }

    /// The id by which `client` knows an agent.
    pub(super) fn id_for(&self, client: &Client, id: &str) -> Result<String, Error> {
        match &self.settings.pseudonyms {
            Some(pseudonyms) if client.pseudonymous => pseudonyms.hide(&client.id, id),
            _ => Ok(id.to_owned()),
        }
    }

    /// The client that is to see only pseudonyms in a token for these audiences, if there is one.
    pub(super) fn pseudonymous_audience(
        &self,
        audiences: &[String],
    ) -> Result<Option<&Client>, Error> {
        let mut clients = self.settings.callers.clients();
        match clients.find(|client| client.pseudonymous && client.owns_any(audiences)) {
            Some(client)
                if !audiences
                    .iter()
                    .all(|audience| client.audiences.contains(audience)) =>
            {
                Err(Error::new(
                    Kind::InvalidTarget,
                    format!(
                        "the client {} sees pseudonyms, so its token can have no other client's audience",
                        client.id
                    ),
                ))
            }
            found => Ok(found.map(|client| &**client)),
        }
    }

    /// The token as `client` may see it.
    pub(super) fn hide_ids(
        &self,
        client: &Client,
        token: &AccessToken,
    ) -> Result<AccessToken, Error> {
        let mut hidden = token.clone();
        if !self
            .settings
            .callers
            .clients()
            .any(|known| known.id == token.client_id)
        {
            // An agent's OAuth client id names it as well as its own id does.
            hidden.client_id = self.id_for(client, token.agent_id())?;
        }
        rename(&mut hidden, |id| self.id_for(client, id))?;
        hidden.attp_pseudonymous = true;
        Ok(hidden)
    }

    pub(super) fn reveal_ids(&self, token: &mut AccessToken) -> Result<(), Error> {
        if !std::mem::take(&mut token.attp_pseudonymous) {
            return Ok(());
        }
        token.client_id = self.real_id(&token.client_id);
        rename(token, |id| Ok(self.real_id(id)))
    }
}

fn rename(
    token: &mut AccessToken,
    renamed: impl Fn(&str) -> Result<String, Error>,
) -> Result<(), Error> {
    token.sub = renamed(&token.sub)?;
    // It still tells a person from an agent, or from another issuer's person, with the same `sub`.
    if let Some(SubjectId::IssSub { iss, sub }) = &mut token.sub_id {
        (*iss, *sub) = (renamed(iss)?, renamed(sub)?);
    }
    for (id, _) in &mut token.attp_delegators {
        *id = renamed(id)?;
    }
    let mut actor: Option<&mut Actor> = token.act.as_mut();
    while let Some(Actor { sub, act, .. }) = actor {
        *sub = renamed(sub)?;
        actor = act.as_deref_mut();
    }
    Ok(())
}

/// Says whose pseudonym it is.
fn client_tag(client_id: &str) -> [u8; 8] {
    let hash = crypto::sha256(client_id);
    hash.first_chunk().copied().unwrap_or_default()
}

fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}
