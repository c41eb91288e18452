//! An agent's stored ATEP track record. Every change to it goes through its work log. Section
//! numbers refer to atep-01.

use serde::{Deserialize, Serialize};

use super::agent_keys::{AgentKeys, RegisteredKey};
use super::hashed_id;
use crate::atep::{
    AtepSettings, ImportedPassports, Passport, TierState, TrackRecord, WorkLogEvent, WorkSession,
};
use crate::audit::AuditEntryType;
use crate::clock::Time;
use crate::crypto::{self, KeyType};
use crate::error::Error;
use crate::ids::AgentId;
use crate::txn::{Key, Txn};

#[derive(Clone, Serialize, Deserialize)]
pub struct StoredTrackRecord {
    pub passport_id: String,
    /// The name of the work log. It is random and never disclosed, so deleting this record leaves
    /// the log anonymous.
    pub log: String,
    /// The number of entries in the work log.
    length: u64,
    pub record: TrackRecord,
}

impl StoredTrackRecord {
    pub fn key(agent_id: &AgentId) -> Key<Self> {
        Key::new("track-record", agent_id)
    }

    /// Loads an enrolled agent's track record, or creates and saves one. A new record inherits a
    /// demotion from before the agent was deleted.
    pub fn load_or_create(
        txn: &mut Txn<'_>,
        agent_id: &AgentId,
        rules: &AtepSettings,
    ) -> Result<Self, Error> {
        if let Some(stored) = txn.get_cloned(&Self::key(agent_id))? {
            return Ok(stored);
        }
        let mut stored = Self {
            passport_id: crypto::random_uuid(),
            log: format!("work:{}", hex::encode(crypto::random::<16>())),
            length: 0,
            record: TrackRecord::default(),
        };
        match txn
            .get(&tier_state_key(agent_id))?
            .and_then(|it| it.demoted_to)
        {
            Some(to) => stored.record_event(txn, agent_id, &WorkLogEvent::Demoted { to }, rules)?,
            None => txn.put(Self::key(agent_id), stored.clone()),
        }
        Ok(stored)
    }

    /// Loads the track record under which a session or an escrow began. Fails if the agent has been
    /// deleted since, even if it has enrolled again and has a new record. Those callers store the
    /// passport id because the log's name, if stored, would identify the log after a deletion.
    pub fn load_for_passport(
        txn: &mut Txn<'_>,
        agent_id: &AgentId,
        passport_id: &str,
    ) -> Result<Self, Error> {
        let stored = txn.get_cloned(&Self::key(agent_id))?;
        stored
            .filter(|stored| stored.passport_id == passport_id)
            .ok_or_else(|| {
                Error::conflict("the agent has been deleted, and its track record with it")
            })
    }

    /// [`Self::record_session_event`] for an event that belongs to no session.
    pub fn record_event(
        &mut self,
        txn: &mut Txn<'_>,
        agent_id: &AgentId,
        event: &WorkLogEvent,
        rules: &AtepSettings,
    ) -> Result<(), Error> {
        self.record_session_event(txn, agent_id, event, &mut WorkSession::default(), rules)
    }

    /// Appends `event` to the work log, applies it, audits any promotion that results, and saves
    /// the track record.
    pub fn record_session_event(
        &mut self,
        txn: &mut Txn<'_>,
        agent_id: &AgentId,
        event: &WorkLogEvent,
        session: &mut WorkSession,
        rules: &AtepSettings,
    ) -> Result<(), Error> {
        #[derive(Serialize)]
        struct WorkLogEntry<'a> {
            at: Time,
            #[serde(flatten)]
            event: &'a WorkLogEvent,
        }
        let (at, before) = (txn.now(), self.record.rank);
        let log_entry = serde_json::to_vec(&WorkLogEntry { at, event }).map_err(Error::internal)?;
        txn.append_log(self.log.clone(), self.length, log_entry);
        self.length += 1;
        self.record.apply(event, session, at, rules);
        let rank = self.record.rank;
        if rank.tier > before.tier {
            let [from, to] = [before.tier, rank.tier].map(|tier| rules.ladder.name(tier));
            let entry = AuditEntryType::Tier.with(serde_json::json!({"from": from, "to": to}));
            txn.audit(Some(agent_id), &entry)?;
        }
        if rank != before {
            txn.put(tier_state_key(agent_id), rank);
        }
        txn.put(Self::key(agent_id), self.clone());
        Ok(())
    }

    /// The passport at `now`, without expired badges and without a public key.
    pub fn passport<'a>(
        &'a mut self,
        agent_id: &'a str,
        rules: &'a AtepSettings,
        now: Time,
    ) -> Passport<'a> {
        self.record.expire_badges(now, &rules.badges);
        Passport {
            id: &self.passport_id,
            agent_id,
            public_key: None,
            record: &self.record,
            rules,
            now,
        }
    }
}

/// The keys of an agent's track record, tier state and imported passports.
pub fn track_record_keys(agent_id: &AgentId) -> Vec<String> {
    vec![
        StoredTrackRecord::key(agent_id).into_name(),
        tier_state_key(agent_id).into_name(),
        imports_key(agent_id).into_name(),
    ]
}

/// Holds a copy of the track record's tier state, so that a decision need not read the whole
/// record. The key has the hashed id, because a demotion remains after the agent is deleted.
pub fn tier_state_key(agent_id: &AgentId) -> Key<TierState> {
    Key::new("rank", &hashed_id(agent_id))
}

pub fn imports_key(agent_id: &AgentId) -> Key<ImportedPassports> {
    Key::new("imports", agent_id)
}

/// Deletes the track record and imported passports of an agent that is being deleted (section 7.3).
/// Only a demotion is kept.
pub fn delete_track_record(txn: &mut Txn<'_>, agent_id: &AgentId) -> Result<(), Error> {
    txn.delete(StoredTrackRecord::key(agent_id));
    txn.delete(imports_key(agent_id));
    let demoted_to = txn
        .get(&tier_state_key(agent_id))?
        .and_then(|it| it.demoted_to);
    let rank = TierState {
        demoted_to,
        ..TierState::default()
    };
    match demoted_to {
        Some(_) => txn.put(tier_state_key(agent_id), rank),
        None => txn.delete(tier_state_key(agent_id)),
    }
    Ok(())
}

/// Deletes the demotion that [`delete_track_record`] kept. Called when the id is released.
pub fn delete_demotion(txn: &mut Txn<'_>, agent_id: &AgentId) {
    txn.delete(tier_state_key(agent_id));
}

/// Updates the track record if the agent's identity key has changed (section 5.3).
pub fn record_key_change(
    txn: &mut Txn<'_>,
    agent_id: &AgentId,
    keys: &AgentKeys,
    rules: &AtepSettings,
) -> Result<(), Error> {
    let added_at = identity_key(keys).map(|key| key.added_at);
    let stored = txn.get(&StoredTrackRecord::key(agent_id))?;
    if added_at == stored.and_then(|stored| stored.record.key_at) {
        return Ok(());
    }
    let ed25519 = added_at.is_some();
    StoredTrackRecord::load_or_create(txn, agent_id, rules)?.record_event(
        txn,
        agent_id,
        &WorkLogEvent::Key { ed25519 },
        rules,
    )
}

/// The agent's current key, if it is Ed25519. The draft accepts no other type as a cryptographic
/// identity.
pub fn identity_key(keys: &AgentKeys) -> Option<&RegisteredKey> {
    keys.current_key().filter(|current| {
        (current.public_key()).is_ok_and(|key| key.key_type() == KeyType::Ed25519)
    })
}

/// Maps an imported passport to the hashed id of the agent that imported it, so that no other agent
/// can.
pub fn passport_owner_key(passport: &str) -> Key<String> {
    Key::new("passport-owner", passport)
}
