//! Pseudonymous agent ids, which differ from client to client (attp-01 section 15).
//!
//! A pseudonym is a tag for the client and the agent's id, encrypted with AES-GCM-SIV (RFC 8452)
//! under a fixed nonce. That mode is designed to tolerate nonce reuse: it reveals only whether two
//! inputs are equal. So a pseudonym is stable, and any replica can resolve it without the store.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, Nonce, UnboundKey};

use crate::authority::callers::Client;
use crate::crypto;
use crate::error::Error;
use crate::identity::PSEUDONYM_PREFIX;
use crate::ids::AgentId;

/// The plaintext is padded to a multiple of this, so that a pseudonym's length reveals little.
const PADDING_BLOCK_BYTES: usize = 64;

/// Encrypts ids into pseudonyms, and decrypts them.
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

    pub fn encrypt(&self, client_id: &str, id: &str) -> Result<String, Error> {
        let mut bytes = [&client_tag(client_id), id.as_bytes()].concat();
        bytes.resize(bytes.len().next_multiple_of(PADDING_BLOCK_BYTES), 0);
        self.0
            .seal_in_place_append_tag(fixed_nonce(), Aad::empty(), &mut bytes)
            .map_err(Error::internal)?;
        Ok(format!("{PSEUDONYM_PREFIX}{}", crypto::base64url(bytes)))
    }

    /// Returns the id in a pseudonym. If `client_id` is given, the pseudonym must have been made
    /// for that client.
    pub fn decrypt(&self, pseudonym: &str, client_id: Option<&str>) -> Option<String> {
        let mut bytes = crypto::from_base64url(pseudonym.strip_prefix(PSEUDONYM_PREFIX)?)?;
        let plaintext = self
            .0
            .open_in_place(fixed_nonce(), Aad::empty(), &mut bytes)
            .ok()?;
        let (tag, id) = plaintext.split_first_chunk()?;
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

    /// Resolves one of `client`'s own pseudonyms. Any other id is returned unchanged, so another
    /// client's pseudonym matches no agent.
    pub fn real_id_for(&self, client: &Client, id: &str) -> AgentId {
        self.resolve(id, Some(&client.id))
    }

    /// Resolves a pseudonym of any client, so the result must never appear in a response or error.
    /// For an id from a client use [`Self::real_id_for`], and for one from a manager use
    /// `AgentRepository::find_managed`.
    pub fn real_id(&self, id: &str) -> AgentId {
        self.resolve(id, None)
    }

    fn resolve(&self, id: &str, client_id: Option<&str>) -> AgentId {
        let cipher = self.cipher.as_ref();
        let decrypted = cipher.and_then(|cipher| cipher.decrypt(id, client_id));
        AgentId::new(decrypted.as_deref().unwrap_or(id))
    }

    /// The id by which `client` knows an agent.
    pub fn id_shown_to(&self, client: &Client, id: &AgentId) -> Result<String, Error> {
        match &self.cipher {
            Some(cipher) if client.pseudonymous => cipher.encrypt(&client.id, id),
            _ => Ok(id.to_string()),
        }
    }
}

/// Identifies the client that a pseudonym was made for.
fn client_tag(client_id: &str) -> [u8; 8] {
    let hash = crypto::sha256(client_id);
    hash.first_chunk().copied().unwrap_or_default()
}

fn fixed_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}
