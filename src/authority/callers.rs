//! Those who call the authority about agents: clients, operators and principals.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::records::Principal;
use super::{Authority, Error, Kind};
use crate::crypto::{self, Sha256};

const API_KEY_PREFIX: &str = "attp_";

/// The configured callers. Only hashes of their secrets are kept.
#[derive(Default)]
pub struct Callers {
    clients: Vec<(Arc<Client>, Sha256)>,
    operators: Vec<(String, Sha256)>,
}

/// A platform or resource server.
#[derive(Debug)]
pub struct Client {
    pub id: String,
    pub audiences: Vec<String>,
    /// The name of the issuer on whose behalf it may ask for claims.
    pub mapper_for: Option<String>,
    /// It sees agents under ids that no other client shares.
    pub pseudonymous: bool,
}

/// Whoever holds a bearer token for the management routes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(tag = "role", content = "id", rename_all = "camelCase")]
pub enum Manager {
    Operator(String),
    Principal(String),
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

    pub fn client(&self, id: &str, secret: &str) -> Option<Arc<Client>> {
        let given = crypto::sha256(secret);
        let (client, hash) = self.clients.iter().find(|(client, _)| client.id == id)?;
        crypto::same_hash(hash, &given).then(|| client.clone())
    }

    /// Known without asking the store, unlike a principal's key.
    pub fn is_operator(&self, token: &str) -> bool {
        self.operator(&crypto::sha256(token)).is_some()
    }

    pub fn operator_count(&self) -> usize {
        self.operators.len()
    }

    fn operator(&self, token: &Sha256) -> Option<&String> {
        let mut operators = self.operators.iter();
        operators.find_map(|(id, hash)| crypto::same_hash(hash, token).then_some(id))
    }
}

impl Client {
    pub fn owns_any(&self, audiences: &[String]) -> bool {
        audiences
            .iter()
            .any(|audience| self.audiences.contains(audience))
    }
}

impl Manager {
    pub fn reaches(&self, principal: &str) -> bool {
        match self {
            Self::Operator(_) => true,
            Self::Principal(own) => own == principal,
        }
    }

    /// The one principal that it reaches; `None` for an operator.
    pub fn principal(&self) -> Option<&str> {
        match self {
            Self::Operator(_) => None,
            Self::Principal(own) => Some(own),
        }
    }

    pub fn is_operator(&self) -> bool {
        matches!(self, Self::Operator(_))
    }

    pub fn check_operator(&self) -> Result<(), Error> {
        if self.is_operator() {
            return Ok(());
        }
        Err(Error::new(Kind::Forbidden, "only an operator may do this"))
    }

    /// The one principal that a list is to be of, if any: a principal sees only its own.
    pub(super) fn listed_principal<'a>(
        &'a self,
        asked: Option<&'a str>,
    ) -> Result<Option<&'a str>, Error> {
        match (asked, self) {
            (Some(asked), _) if !self.reaches(asked) => {
                Err(super::directory::unknown_principal(asked))
            }
            (None, Self::Principal(own)) => Ok(Some(own)),
            (asked, _) => Ok(asked),
        }
    }
}

impl fmt::Display for Manager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Operator(id) => write!(f, "operator {id}"),
            Self::Principal(id) => write!(f, "principal {id}"),
        }
    }
}

impl Authority {
    /// Who holds this operator token or API key.
    pub async fn manager(&self, bearer: &str) -> Result<Manager, Error> {
        let (given, named) = (crypto::sha256(bearer), principal_of_api_key(bearer));
        let holder = self.manager_by_hash(&given, named.as_deref()).await?;
        holder.ok_or_else(|| {
            Error::new(
                Kind::Unauthenticated,
                "the bearer token is neither an operator's token nor a principal's current API key",
            )
        })
    }

    /// The operator whose token has this hash, or else `principal` if its API key has.
    pub(super) async fn manager_by_hash(
        &self,
        given: &Sha256,
        principal: Option<&str>,
    ) -> Result<Option<Manager>, Error> {
        if let Some(id) = self.settings.callers.operator(given) {
            return Ok(Some(Manager::Operator(id.clone())));
        }
        let Some(id) = principal else { return Ok(None) };
        let stored = self.ledger.get(id, &Principal::key(id)).await?;
        let hash = stored.and_then(|principal| principal.api_key_hash);
        let holds = hash.is_some_and(|hash| crypto::same_hash(&hash, given));
        Ok(holds.then(|| Manager::Principal(id.to_owned())))
    }
}

/// A key names its principal, so that one read finds the hash to compare it with.
pub(super) fn new_api_key(principal: &str) -> String {
    let secret = crypto::base64url(crypto::random::<32>());
    format!("{API_KEY_PREFIX}{}.{secret}", crypto::base64url(principal))
}

pub fn principal_of_api_key(key: &str) -> Option<String> {
    let (principal, _) = key.strip_prefix(API_KEY_PREFIX)?.split_once('.')?;
    String::from_utf8(crypto::from_base64url(principal)?).ok()
}
