//! An agent's recent holds and rejections, which also apply to similar actions.
//!
//! An approval covers one exact call. A hold or a rejection also covers similar actions, so that a
//! new `actionId` or a changed memo cannot bypass it.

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
/// How long a hold or a rejection applies to similar actions.
const SIMILAR_ACTION_WINDOW_MS: i64 = DAY_MS;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct AgentHolds {
    /// In the order in which the actions were first held.
    entries: Vec<HeldAction>,
}

/// A hash of an action's name, counterparty and amount. Actions with equal keys are similar.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SimilarityKey(String);

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct HeldAction {
    /// `None` if the action needed a review but could not be held.
    decision: Option<DecisionId>,
    client: String,
    action_id: String,
    /// Identifies the similar actions that this entry applies to.
    likeness: SimilarityKey,
    /// A hash of the exact call, without its `actionId`.
    call: String,
    state: HoldState,
    /// When the hold or its approval expires.
    deadline: Time,
    /// Similar actions are held or denied until this time.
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
    /// An action with no counterparty and no amount uses its `receiver` instead. Case, spacing and
    /// punctuation in the party's name are ignored.
    pub fn new(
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
    /// The record remains after the agent is deleted, so the key has only a hash of its id.
    pub fn key(principal: &PrincipalId, agent_id: &AgentId) -> Key<Self> {
        Key::new("holds", &hashed_id(&format!("{principal}\n{agent_id}")))
    }

    /// Loads the agent's holds, without those that have expired.
    pub fn load(txn: &mut Txn<'_>, agent_id: &AgentId) -> Result<Self, Error> {
        let mut holds = txn
            .get_cloned(&Self::key(&txn.principal_id(), agent_id))?
            .unwrap_or_default();
        holds.entries.retain(|held| txn.now() < held.expires_at());
        Ok(holds)
    }

    pub fn save(self, txn: &mut Txn<'_>, agent_id: &AgentId) {
        match self.entries.iter().map(HeldAction::expires_at).max() {
            Some(until) => txn.put_until(Self::key(&txn.principal_id(), agent_id), self, until),
            None => txn.delete(Self::key(&txn.principal_id(), agent_id)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether the agent has [`MAX_OPEN_HOLDS`] actions waiting for review.
    pub fn is_full(&self, now: Time) -> bool {
        let is_open = |held: &&HeldAction| held.state == HoldState::Open && now < held.deadline;
        self.entries.iter().filter(is_open).count() >= MAX_OPEN_HOLDS
    }

    /// The strictest hold or rejection that applies to actions with this key.
    pub fn prior_review(&self, likeness: &SimilarityKey, now: Time) -> PriorReview {
        let applicable = self.entries.iter();
        let applicable =
            applicable.filter(|held| held.likeness == *likeness && now < held.binds_until);
        let reviews = applicable.map(|held| match held.state {
            HoldState::Rejected => PriorReview::Rejected,
            HoldState::Open | HoldState::Approved => PriorReview::Held,
        });
        reviews.max().unwrap_or_default()
    }

    /// The `actionId`s under which this exact call is approved or held, approved ones first.
    pub fn action_ids_for_call(&self, call: &str, now: Time) -> Vec<&str> {
        let same = self.entries.iter();
        let mut same: Vec<_> = same
            .filter(|held| {
                held.call == call && held.state != HoldState::Rejected && now < held.deadline
            })
            .collect();
        same.sort_by_key(|held| held.state);
        same.iter().map(|held| held.action_id.as_str()).collect()
    }

    /// Records an action that needs a review. If a similar action is already held, this does not
    /// start a new 24-hour window, because a recurring payment would then be held forever.
    pub fn record_hold(
        &mut self,
        (id, record): (&DecisionId, &ActionRecord),
        likeness: SimilarityKey,
        call: String,
    ) {
        let is_first = self.prior_review(&likeness, record.at) == PriorReview::None;
        match &record.review {
            Some(review) => {
                let held = self.find_or_insert(record, likeness);
                (held.call, held.state, held.deadline) = (call, HoldState::Open, review.deadline);
                held.decision = Some(id.clone());
                if is_first {
                    held.binds_until = record.at.plus_ms(SIMILAR_ACTION_WINDOW_MS);
                }
            }
            // The action could not be held. Record it anyway, so that resending it does not get it
            // allowed. Such entries are bounded, and the oldest is dropped first.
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
                self.find_or_insert(record, likeness).binds_until =
                    record.at.plus_ms(SIMILAR_ACTION_WINDOW_MS);
            }
            None => {}
        }
    }

    pub fn approve(&mut self, record: &ActionRecord, deadline: Time) {
        if let Some(held) = self.entries.iter_mut().rfind(|held| held.is_for(record)) {
            (held.state, held.deadline) = (HoldState::Approved, deadline);
        }
    }

    /// Marks the action as rejected, along with the open holds on similar actions that came after
    /// it, and returns the ids of those. `likeness` is used only if the action has no entry here,
    /// as with a hold that an earlier release stored.
    pub fn reject(
        &mut self,
        record: &ActionRecord,
        likeness: SimilarityKey,
        now: Time,
    ) -> Vec<DecisionId> {
        let existing = self.entries.iter().rfind(|held| held.is_for(record));
        let likeness = existing.map_or(likeness, |held| held.likeness.clone());
        self.find_or_insert(record, likeness.clone());
        let similar = self
            .entries
            .iter_mut()
            .filter(|held| held.likeness == likeness);
        let mut later = Vec::new();
        for held in similar.skip_while(|held| !held.is_for(record)) {
            let is_later_hold =
                !held.is_for(record) && held.state == HoldState::Open && now < held.deadline;
            later.extend(held.decision.clone().filter(|_| is_later_hold));
            if is_later_hold || held.is_for(record) {
                (held.state, held.binds_until) =
                    (HoldState::Rejected, now.plus_ms(SIMILAR_ACTION_WINDOW_MS));
            }
        }
        later
    }

    /// Stops this approved action's hold from applying to similar actions.
    pub fn release_similar(&mut self, record: &ActionRecord) {
        for held in self.entries.iter_mut().filter(|held| held.is_for(record)) {
            held.binds_until = Time::default();
        }
    }

    fn find_or_insert(
        &mut self,
        record: &ActionRecord,
        likeness: SimilarityKey,
    ) -> &mut HeldAction {
        let known = |held: &HeldAction| held.is_for(record) && held.likeness == likeness;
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
    fn is_for(&self, record: &ActionRecord) -> bool {
        self.client == record.client && self.action_id == record.action_id
    }

    fn expires_at(&self) -> Time {
        self.deadline.max(self.binds_until)
    }
}
