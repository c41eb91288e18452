//! The principal record: the owner of a group of agents, and the unit of atomicity.

use serde::{Deserialize, Serialize};

use super::kill_switch::KillSwitch;
use crate::audit::SYSTEM_CHAIN;
use crate::clock::Time;
use crate::crypto::Sha256;
use crate::error::{Error, ErrorKind};
use crate::ids::PrincipalId;
use crate::text::printable;
use crate::trust::SharedSpend;
use crate::txn::{Key, Txn};

const MAX_PRINCIPAL_ID_BYTES: usize = 255;
/// The index of all principal ids in a partition.
pub const PRINCIPAL_INDEX: &str = "principals";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Principal {
    pub created_at: Time,
    /// The identity source whose `principal_claim` first named this principal. No other source's
    /// `principal_claim` may name it.
    pub claimed_by: Option<String>,
    pub api_key_hash: Option<Sha256>,
    /// A two-letter country code.
    pub jurisdiction: Option<String>,
    /// What all of the principal's agents together may spend in 24 hours.
    pub daily_limit_cents: Option<u64>,
    /// Whether the public trust query shows the principal's id and jurisdiction, and its agents'
    /// history.
    pub public: bool,
    pub switch: KillSwitch,
}

impl Principal {
    pub fn key(id: &PrincipalId) -> Key<Self> {
        Key::new("principal", id)
    }
}

pub fn check_principal_id(id: &str) -> Result<(), String> {
    if id.is_empty() || id.len() > MAX_PRINCIPAL_ID_BYTES || id.chars().any(char::is_control) {
        Err("a principal id has 1 to 255 bytes and no control character".into())
    } else if matches!(id, "." | "..") {
        Err("a principal id may not be . or .., which no URL path could name for a kill".into())
    } else if id == SYSTEM_CHAIN {
        Err("the principal id 'system' is taken by the audit chain of that name".into())
    } else {
        Ok(())
    }
}

pub fn unknown_principal(id: &str) -> Error {
    Error::new(
        ErrorKind::NotFound,
        format!("no principal has the id '{}'", printable(id, 200)),
    )
}

/// Loads the transaction's principal, or creates and saves it if it does not exist.
pub fn load_or_create_principal(txn: &mut Txn<'_>) -> Result<Principal, Error> {
    let id = txn.principal_id();
    if let Some(principal) = txn.get_cloned(&Principal::key(&id))? {
        return Ok(principal);
    }
    let principal = Principal {
        created_at: txn.now(),
        ..Principal::default()
    };
    txn.put(Principal::key(&id), principal.clone());
    txn.set_index_member(PRINCIPAL_INDEX, &id, true);
    Ok(principal)
}

/// Holds the combined spend of all of a principal's agents.
pub fn shared_spend_key(principal: &PrincipalId) -> Key<SharedSpend> {
    Key::new("shared-spend", principal)
}
