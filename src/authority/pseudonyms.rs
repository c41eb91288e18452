//! Agent ids that differ from client to client (attp-01 section 15).
//!
//! A pseudonym is the client's and the agent's id under AES-GCM-SIV (RFC 8452) with a fixed nonce.
//! That mode is made for such use: equal input gives equal output, and nothing else shows. So a
//! pseudonym is stable, and any replica can resolve it without the store.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};

use crate::authority::callers::Client;
use crate::crypto;
use crate::error::Error;
use crate::identity::PSEUDONYM_PREFIX;
use crate::ids::AgentId;

/// Ids are padded to a multiple of this, so that a pseudonym's length says little.
const BLOCK_BYTES: usize = 64;

pub struct PseudonymCipher(LessSafeKey);

/// Translates between real agent ids and the pseudonyms that some clients see.
pub struct Pseudonyms {
    cipher: Option<PseudonymCipher>,
}

impl PseudonymCipher {
    pub fn new(secret: &str) -> Option<Self> {
        let key = crypto::sha256_of_parts(&[b"attp pseudonyms\n", secret.as_bytes()]);
        UnboundKey::new(&AES_256_GCM_SIV, &key)
            .ok()
            .map(LessSafeKey::new)
            .map(Self)
    }

    pub fn hide(&self, client_id: &str, id: &str) -> Result<String, Error> {
        let mut bytes = [&client_tag(client_id), id.as_bytes()].concat();
        bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
        self.0
            .seal_in_place_append_tag(nonce(), Aad::empty(), &mut bytes)
            .map_err(Error::internal)?;
        Ok(format!("{PSEUDONYM_PREFIX}{}", crypto::base64url(bytes)))
    }

    /// The id behind a pseudonym. With `client_id`, only behind one that was made for that client.
    pub fn reveal(&self, pseudonym: &str, client_id: Option<&str>) -> Option<String> {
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

impl Pseudonyms {
    pub fn new(cipher: Option<PseudonymCipher>) -> Arc<Self> {
        Arc::new(Self { cipher })
    }

    /// The agent behind one of `client`'s own pseudonyms. Any other id is returned as it is, so
    /// another client's pseudonym names no agent.
    pub fn real_id_for(&self, client: &Client, id: &str) -> AgentId {
        self.resolve(id, Some(&client.id))
    }

    /// The agent behind any client's pseudonym, so no answer or error may show the result. For an id
    /// from a client use [`Self::real_id_for`], and for one from a manager [`Self::find_managed`].
    pub fn real_id(&self, id: &str) -> AgentId {
        self.resolve(id, None)
    }

    fn resolve(&self, id: &str, client_id: Option<&str>) -> AgentId {
        let pseudonyms = self.cipher.as_ref();
        let revealed = pseudonyms.and_then(|it| it.reveal(id, client_id));
        AgentId::new(revealed.as_deref().unwrap_or(id))
    }

    /// The id by which `client` knows an agent.
    pub fn id_shown_to(&self, client: &Client, id: &AgentId) -> Result<String, Error> {
        match &self.cipher {
            Some(pseudonyms) if client.pseudonymous => pseudonyms.hide(&client.id, id),
            _ => Ok(id.to_string()),
        }
    }
}

/// Says whose pseudonym it is.
fn client_tag(client_id: &str) -> [u8; 8] {
    let hash = crypto::sha256(client_id);
    hash.first_chunk().copied().unwrap_or_default()
}

fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}
