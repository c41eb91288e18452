//! Where an agent's track record is kept, and the one way to change it.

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
    /// The name of its work log. It is random and never shown, so deleting this record leaves
    /// the log anonymous.
    pub log: String,
    length: u64,
    pub record: TrackRecord,
}

impl StoredTrackRecord {
    pub fn key(agent_id: &AgentId) -> Key<Self> {
        Key::new("track-record", agent_id)
    }

    /// The book of an enrolled agent, which is saved now if it is new.
    pub fn open(
        txn: &mut Txn<'_>,
        agent_id: &AgentId,
        rules: &AtepSettings,
    ) -> Result<Self, Error> {
        if let Some(book) = txn.cloned(&Self::key(agent_id))? {
            return Ok(book);
        }
        let mut book = Self {
            passport_id: crypto::random_uuid(),
            log: format!("work:{}", hex::encode(crypto::random::<16>())),
            length: 0,
            record: TrackRecord::default(),
        };
        match txn.get(&rank_key(agent_id))?.and_then(|it| it.demoted_to) {
            Some(to) => book.note(txn, agent_id, &WorkLogEvent::Demoted { to }, rules)?,
            None => txn.put(Self::key(agent_id), book.clone()),
        }
        Ok(book)
    }

    /// The book in which some work began. An agent that was enrolled again has another.
    /// Work remembers the passport's id and not the log's name, which would outlive a deletion.
    pub fn reopen(txn: &mut Txn<'_>, agent_id: &AgentId, passport_id: &str) -> Result<Self, Error> {
        let book = txn.cloned(&Self::key(agent_id))?;
        book.filter(|book| book.passport_id == passport_id)
            .ok_or_else(|| {
                Error::conflict("the agent has been deleted, and its track record with it")
            })
    }

    /// [`Self::note_in`], for a fact that names no session.
    pub fn note(
        &mut self,
        txn: &mut Txn<'_>,
        agent_id: &AgentId,
        fact: &WorkLogEvent,
        rules: &AtepSettings,
    ) -> Result<(), Error> {
        self.note_in(txn, agent_id, fact, &mut WorkSession::default(), rules)
    }

    /// Logs and applies a fact, audits a promotion that it brings, and saves the book.
    pub fn note_in(
        &mut self,
        txn: &mut Txn<'_>,
        agent_id: &AgentId,
        fact: &WorkLogEvent,
        session: &mut WorkSession,
        rules: &AtepSettings,
    ) -> Result<(), Error> {
        #[derive(Serialize)]
        struct Line<'a> {
            at: Time,
            #[serde(flatten)]
            fact: &'a WorkLogEvent,
        }
        let (at, before) = (txn.now(), self.record.rank);
        let line = serde_json::to_vec(&Line { at, fact }).map_err(Error::internal)?;
        txn.append(self.log.clone(), self.length, line);
        self.length += 1;
        self.record.apply(fact, session, at, rules);
        let rank = self.record.rank;
        if rank.tier > before.tier {
            let [from, to] = [before.tier, rank.tier].map(|tier| rules.ladder.name(tier));
            let entry = AuditEntryType::Tier.with(serde_json::json!({"from": from, "to": to}));
            txn.audit(Some(agent_id), &entry)?;
        }
        if rank != before {
            txn.put(rank_key(agent_id), rank);
        }
        txn.put(Self::key(agent_id), self.clone());
        Ok(())
    }

    /// With its badges brought up to `now`. It shows no key.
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

/// What [`StoredTrackRecord::open`] reads.
pub fn track_record_keys(agent_id: &AgentId) -> Vec<String> {
    vec![
        StoredTrackRecord::key(agent_id).into_name(),
        rank_key(agent_id).into_name(),
        imports_key(agent_id).into_name(),
    ]
}

/// A copy of the record's rank, so that a decision need not read the rest. It is under the
/// hashed id, because a demotion outlives the agent.
pub fn rank_key(agent_id: &AgentId) -> Key<TierState> {
    Key::new("rank", &hashed_id(agent_id))
}

pub fn imports_key(agent_id: &AgentId) -> Key<ImportedPassports> {
    Key::new("imports", agent_id)
}

/// Removes the passport of an agent that is being deleted (section 7.3).
pub fn delete_track_record(txn: &mut Txn<'_>, agent_id: &AgentId) -> Result<(), Error> {
    txn.delete(StoredTrackRecord::key(agent_id));
    txn.delete(imports_key(agent_id));
    let demoted_to = txn.get(&rank_key(agent_id))?.and_then(|it| it.demoted_to);
    let rank = TierState {
        demoted_to,
        ..TierState::default()
    };
    match demoted_to {
        Some(_) => txn.put(rank_key(agent_id), rank),
        None => txn.delete(rank_key(agent_id)),
    }
    Ok(())
}

/// Removes what [`forget`] left, when the id is released.
pub fn delete_demotion(txn: &mut Txn<'_>, agent_id: &AgentId) {
    txn.delete(rank_key(agent_id));
}

/// Brings the track record in step with the agent's keys (section 5.3).
pub fn record_key_change(
    txn: &mut Txn<'_>,
    agent_id: &AgentId,
    keys: &AgentKeys,
    rules: &AtepSettings,
) -> Result<(), Error> {
    let added_at = identity_key(keys).map(|key| key.added_at);
    let book = txn.get(&StoredTrackRecord::key(agent_id))?;
    if added_at == book.and_then(|book| book.record.key_at) {
        return Ok(());
    }
    let ed25519 = added_at.is_some();
    StoredTrackRecord::open(txn, agent_id, rules)?.note(
        txn,
        agent_id,
        &WorkLogEvent::Key { ed25519 },
        rules,
    )
}

/// The draft counts only an Ed25519 key as a cryptographic identity.
pub fn identity_key(keys: &AgentKeys) -> Option<&RegisteredKey> {
    keys.current()
        .filter(|held| (held.public_key()).is_ok_and(|key| key.key_type() == KeyType::Ed25519))
}

pub fn passport_owner_key(passport: &str) -> Key<String> {
    Key::new("passport-owner", passport)
}
