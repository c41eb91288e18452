//! The authority's callers (clients, operators and principals) and how they authenticate.

use std::sync::Arc;

use crate::crypto::{self, Sha256};
use crate::error::{Error, ErrorKind};
use crate::ids::PrincipalId;
use crate::model::manager::Manager;
use crate::model::principal::Principal;
use crate::txn::Transactions;

const API_KEY_PREFIX: &str = "attp_";

/// The configured callers. Only hashes of their secrets are kept.
#[derive(Default)]
pub struct Callers {
    clients: Vec<(Arc<Client>, Sha256)>,
    operators: Vec<(String, Sha256)>,
}

/// A configured OAuth client or resource server.
#[derive(Debug)]
pub struct Client {
    pub id: String,
    pub audiences: Vec<String>,
    /// The name of the issuer for which this client may request `attp` claims.
    pub mapper_for: Option<String>,
    /// Whether this client sees agents under pseudonyms that no other client shares.
    pub pseudonymous: bool,
}

/// Authenticates operators and principals by their bearer tokens.
pub struct ManagerAuthenticator {
    callers: Arc<Callers>,
    transactions: Arc<Transactions>,
}

impl Callers {
    pub fn add_client(&mut self, client: Client, secret: &str) {
        self.clients
            .push((Arc::new(client), crypto::sha256(secret)));
    }

    pub fn add_operator(&mut self, id: String, token: &str) {
        self.operators.push((id, crypto::sha256(token)));
    }

    pub fn clients(&self) -> impl Iterator<Item = &Arc<Client>> {
        self.clients.iter().map(|(client, _)| client)
    }

    pub fn client_audiences(&self) -> impl Iterator<Item = &String> {
        self.clients().flat_map(|client| &client.audiences)
    }

    pub fn is_client_audience(&self, audience: &str) -> bool {
        self.client_audiences().any(|known| known == audience)
    }

    /// The client with this id, if the secret is correct.
    pub fn authenticate_client(&self, id: &str, secret: &str) -> Option<Arc<Client>> {
        let secret_hash = crypto::sha256(secret);
        let (client, hash) = self.clients.iter().find(|(client, _)| client.id == id)?;
        crypto::constant_time_eq(hash, &secret_hash).then(|| client.clone())
    }

    /// Whether `token` is an operator's. Unlike checking a principal's API key, this needs no store
    /// read.
    pub fn is_operator(&self, token: &str) -> bool {
        self.find_operator(&crypto::sha256(token)).is_some()
    }

    pub fn operator_count(&self) -> usize {
        self.operators.len()
    }

    fn find_operator(&self, token_hash: &Sha256) -> Option<&String> {
        let mut operators = self.operators.iter();
        operators.find_map(|(id, hash)| crypto::constant_time_eq(hash, token_hash).then_some(id))
    }
}

impl Client {
    pub fn has_any_audience(&self, audiences: &[String]) -> bool {
        audiences
            .iter()
            .any(|audience| self.audiences.contains(audience))
    }
}

impl ManagerAuthenticator {
    pub fn new(callers: Arc<Callers>, transactions: Arc<Transactions>) -> Arc<Self> {
        Arc::new(Self {
            callers,
            transactions,
        })
    }

    /// Returns the operator or principal that this token or API key belongs to.
    pub async fn authenticate(&self, bearer: &str) -> Result<Manager, Error> {
        let (secret_hash, principal) = (crypto::sha256(bearer), principal_of_api_key(bearer));
        let manager = self
            .find_by_secret_hash(&secret_hash, principal.as_ref())
            .await?;
        manager.ok_or_else(|| {
            Error::new(
                ErrorKind::Unauthenticated,
                "the bearer token is neither an operator's token nor a principal's current API key",
            )
        })
    }

    /// Returns the operator whose token has this hash, or else `principal` if its API key has this
    /// hash.
    pub async fn find_by_secret_hash(
        &self,
        secret_hash: &Sha256,
        principal: Option<&PrincipalId>,
    ) -> Result<Option<Manager>, Error> {
        if let Some(id) = self.callers.find_operator(secret_hash) {
            return Ok(Some(Manager::Operator(id.clone())));
        }
        let Some(id) = principal else { return Ok(None) };
        let stored = self.transactions.get(id, &Principal::key(id)).await?;
        let hash = stored.and_then(|principal| principal.api_key_hash);
        let matches = hash.is_some_and(|hash| crypto::constant_time_eq(&hash, secret_hash));
        Ok(matches.then(|| Manager::Principal(id.to_owned())))
    }
}

/// Generates an API key. The key contains its principal's id, so that one read finds the stored
/// hash to compare it with.
pub fn new_api_key(principal: &PrincipalId) -> String {
    let secret = crypto::base64url(crypto::random::<32>());
    format!(
        "{API_KEY_PREFIX}{}.{secret}",
        crypto::base64url(principal.as_str())
    )
}

/// The principal that an API key names. This does not verify the key.
pub fn principal_of_api_key(key: &str) -> Option<PrincipalId> {
    let (principal, _) = key.strip_prefix(API_KEY_PREFIX)?.split_once('.')?;
    String::from_utf8(crypto::from_base64url(principal)?)
        .ok()
        .map(PrincipalId::new)
}

pub fn check_audience(client: &Client, audiences: &[String]) -> Result<(), Error> {
    if client.has_any_audience(audiences) {
        Ok(())
    } else {
        Err(Error::invalid_identity(
            "the token is for none of this client's audiences",
        ))
    }
}
