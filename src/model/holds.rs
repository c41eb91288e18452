//! An agent's recent holds and rejections, which also bind other actions that are like them.
//!
//! An approval fits one exact call. A hold or a rejection matches more widely, so that a new
//! `actionId` or a changed memo does not get round it.

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::decision::{ActionRecord, DecisionId};
use super::hashed_id;
use crate::clock::{DAY_MS, Time};
use crate::crypto;
use crate::error::Error;
use crate::ids::{AgentId, PrincipalId};
use crate::trust::PriorReview;
use crate::txn::{Key, Txn};

pub const MAX_OPEN_HOLDS: usize = 100;
/// How long a hold or a rejection binds like actions.
const PRECEDENT_MS: i64 = DAY_MS;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct AgentHolds {
    /// In the order in which they were first held.
    entries: Vec<HeldAction>,
}

/// A hash of what makes two actions alike: their name, counterparty and amount.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SimilarityKey(String);

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct HeldAction {
    /// `None` if it could not be held.
    decision: Option<DecisionId>,
    client: String,
    action_id: String,
    likeness: SimilarityKey,
    /// A hash of the exact call.
    call: String,
    state: HoldState,
    /// When the hold or its approval runs out.
    deadline: Time,
    /// Until when like actions are held or denied.
    binds_until: Time,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum HoldState {
    Approved,
    #[default]
    Open,
    Rejected,
}

impl SimilarityKey {
    /// A message's `receiver` stands in for its counterparty. Case, spacing and punctuation make
    /// no other party.
    pub fn of(
        action: &str,
        counterparty: Option<&str>,
        receiver: Option<&str>,
        cents: u64,
    ) -> Self {
        let party = counterparty.or(receiver.filter(|_| cents == 0));
        let letters = party
            .unwrap_or_default()
            .nfkd()
            .flat_map(char::to_lowercase);
        let party: String = letters.filter(|c| c.is_alphanumeric()).collect();
        let hash = crypto::sha256(format!("{action}\n{party}\n{cents}"));
        Self(crypto::base64url(hash))
    }
}

impl AgentHolds {
    /// It outlives a deleted agent, so the key does not name the agent.
    pub fn key(principal: &PrincipalId, agent_id: &AgentId) -> Key<Self> {
        Key::new("holds", &hashed_id(&format!("{principal}\n{agent_id}")))
    }

    pub fn load(txn: &mut Txn<'_>, agent_id: &AgentId) -> Result<Self, Error> {
        let mut holds = txn
            .cloned(&Self::key(&txn.principal_id(), agent_id))?
            .unwrap_or_default();
        holds.entries.retain(|held| txn.now() < held.kept_until());
        Ok(holds)
    }

    pub fn save(self, txn: &mut Txn<'_>, agent_id: &AgentId) {
        match self.entries.iter().map(HeldAction::kept_until).max() {
            Some(until) => txn.put_until(Self::key(&txn.principal_id(), agent_id), self, until),
            None => txn.delete(Self::key(&txn.principal_id(), agent_id)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn is_full(&self, now: Time) -> bool {
        let is_open = |held: &&HeldAction| held.state == HoldState::Open && now < held.deadline;
        self.entries.iter().filter(is_open).count() >= MAX_OPEN_HOLDS
    }

    pub fn precedent(&self, likeness: &SimilarityKey, now: Time) -> PriorReview {
        let binding = self.entries.iter();
        let binding = binding.filter(|held| held.likeness == *likeness && now < held.binds_until);
        let precedents = binding.map(|held| match held.state {
            HoldState::Rejected => PriorReview::Rejected,
            HoldState::Open | HoldState::Approved => PriorReview::Held,
        });
        precedents.max().unwrap_or_default()
    }

    /// The ids under which this exact call is approved or held, the approved first.
    pub fn action_ids_of(&self, call: &str, now: Time) -> Vec<&str> {
        let same = self.entries.iter();
        let mut same: Vec<_> = same
            .filter(|held| {
                held.call == call && held.state != HoldState::Rejected && now < held.deadline
            })
            .collect();
        same.sort_by_key(|held| held.state);
        same.iter().map(|held| held.action_id.as_str()).collect()
    }

    /// Notes an action that needs a person. One that is held only for its likeness to another
    /// starts no new 24 hours, or a recurring payment would be held for ever.
    pub fn open(
        &mut self,
        (id, record): (&DecisionId, &ActionRecord),
        likeness: SimilarityKey,
        call: String,
    ) {
        let is_first = self.precedent(&likeness, record.at) == PriorReview::None;
        match &record.review {
            Some(review) => {
                let held = self.entry(record, likeness);
                (held.call, held.state, held.deadline) = (call, HoldState::Open, review.deadline);
                held.decision = Some(id.clone());
                if is_first {
                    held.binds_until = record.at.plus_ms(PRECEDENT_MS);
                }
            }
            // It could not be held. Sending it again must not let it through either, as long as
            // there is room to remember it.
            None if is_first => {
                let unheld = || {
                    self.entries
                        .iter()
                        .enumerate()
                        .filter(|(_, it)| it.decision.is_none() && it.state == HoldState::Open)
                };
                if let Some((oldest, _)) = unheld()
                    .next()
                    .filter(|_| unheld().count() >= MAX_OPEN_HOLDS)
                {
                    self.entries.remove(oldest);
                }
                self.entry(record, likeness).binds_until = record.at.plus_ms(PRECEDENT_MS);
            }
            None => {}
        }
    }

    pub fn approve(&mut self, record: &ActionRecord, deadline: Time) {
        if let Some(held) = self.entries.iter_mut().rfind(|held| held.is_of(record)) {
            (held.state, held.deadline) = (HoldState::Approved, deadline);
        }
    }

    /// Gives the open holds on like actions that came after it, which fall with it. `likeness`
    /// serves for a hold from before holds were noted here.
    pub fn reject(
        &mut self,
        record: &ActionRecord,
        likeness: SimilarityKey,
        now: Time,
    ) -> Vec<DecisionId> {
        let noted = self.entries.iter().rfind(|held| held.is_of(record));
        let likeness = noted.map_or(likeness, |held| held.likeness.clone());
        self.entry(record, likeness.clone());
        let alike = self
            .entries
            .iter_mut()
            .filter(|held| held.likeness == likeness);
        let mut later = Vec::new();
        for held in alike.skip_while(|held| !held.is_of(record)) {
            let follows =
                !held.is_of(record) && held.state == HoldState::Open && now < held.deadline;
            later.extend(held.decision.clone().filter(|_| follows));
            if follows || held.is_of(record) {
                (held.state, held.binds_until) = (HoldState::Rejected, now.plus_ms(PRECEDENT_MS));
            }
        }
        later
    }

    /// Lets actions that are like this approved one be judged on their own again.
    pub fn unbind(&mut self, record: &ActionRecord) {
        for held in self.entries.iter_mut().filter(|held| held.is_of(record)) {
            held.binds_until = Time::default();
        }
    }

    fn entry(&mut self, record: &ActionRecord, likeness: SimilarityKey) -> &mut HeldAction {
        let known = |held: &HeldAction| held.is_of(record) && held.likeness == likeness;
        let found = self.entries.iter().position(known);
        let at = found.unwrap_or(self.entries.len());
        let held = found
            .map(|at| self.entries.remove(at))
            .unwrap_or_else(|| HeldAction {
                client: record.client.clone(),
                action_id: record.action_id.clone(),
                likeness,
                ..HeldAction::default()
            });
        self.entries.insert_mut(at, held)
    }
}

impl HeldAction {
    fn is_of(&self, record: &ActionRecord) -> bool {
        self.client == record.client && self.action_id == record.action_id
    }

    fn kept_until(&self) -> Time {
        self.deadline.max(self.binds_until)
    }
}
