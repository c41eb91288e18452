//! The running totals of an agent's work log (section 5).

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{AtepSettings, Badge, SessionStatus, Tier, TierState, WorkSession};
use crate::clock::Time;
use crate::limits::MAX_MAGNITUDE;

/// These limits bound the cost of a write. Further domains and task types are logged, but not
/// listed in the passport.
pub(super) const MAX_DOMAINS: usize = 500;
const MAX_TASK_TYPES: usize = 100;

/// One entry of a work log. It names no agent, key or client, so a log is anonymous once no record
/// refers to it.
#[derive(Clone, Debug, Serialize)]
#[serde(
    tag = "type",
    rename_all = "camelCase",
    rename_all_fields = "camelCase"
)]
pub enum WorkLogEvent {
    Opened {
        session: u64,
    },
    Event {
        session: u64,
        event: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        host: Option<String>,
    },
    Status {
        session: u64,
        status: SessionStatus,
        cost_cents: u64,
    },
    /// A settled escrow counts as one whole session (section 8.3).
    Settled {
        released: bool,
        cost_cents: u64,
    },
    /// The agent has a new key.
    Key {
        ed25519: bool,
    },
    Approved,
    Demoted {
        to: Tier,
    },
    Reinstated,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TrackRecord {
    pub rank: TierState,
    pub promoted_at: Option<Time>,
    /// When the agent's current key was registered, if it is an Ed25519 key.
    pub key_at: Option<Time>,
    pub(super) reviewed_at: Option<Time>,
    pub(super) total: u64,
    pub(super) successful: u64,
    /// The total cost of completed sessions only (section 5.2).
    pub(super) cost_cents: u64,
    pub(super) first_at: Option<Time>,
    pub(super) last_at: Option<Time>,
    /// Each host, with the number of sessions that navigated to it.
    pub(super) domains: BTreeMap<String, u64>,
    pub(super) tasks: BTreeMap<String, TaskCount>,
    pub(super) badges: Vec<Badge>,
    pub(super) past_badges: Vec<Badge>,
}

/// The completed sessions that had an event of one type.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct TaskCount {
    pub completed: u64,
    pub last_completed_at: Time,
}

impl TrackRecord {
    /// The log event that opens the next session.
    pub fn next_session_event(&self) -> WorkLogEvent {
        let session = self.total + 1;
        WorkLogEvent::Opened { session }
    }

    /// Updates the totals, badges and tier. `session` must be the session that `log_event` refers
    /// to, and is unchanged if the event refers to none.
    pub fn apply(
        &mut self,
        log_event: &WorkLogEvent,
        session: &mut WorkSession,
        now: Time,
        rules: &AtepSettings,
    ) {
        self.expire_badges(now, &rules.badges);
        match log_event {
            WorkLogEvent::Opened { session: number } => {
                session.number = *number;
                return self.count_session(now);
            }
            WorkLogEvent::Event { event, host, .. } => {
                return self.count_event(session, event, host);
            }
            WorkLogEvent::Status {
                status, cost_cents, ..
            } => {
                session.status = *status;
                if !status.is_final() {
                    return;
                }
                let completed = *status == SessionStatus::Completed;
                self.count_finish(completed, *cost_cents);
                session.domains.clear();
                let tasks = std::mem::take(&mut session.tasks);
                for task in tasks.into_iter().filter(|_| completed) {
                    let count = self.tasks.entry(task).or_default();
                    count.completed += 1;
                    count.last_completed_at = now;
                }
            }
            WorkLogEvent::Settled {
                released,
                cost_cents,
            } => {
                self.count_session(now);
                self.count_finish(*released, *cost_cents);
            }
            WorkLogEvent::Key { ed25519 } => self.key_at = ed25519.then_some(now),
            WorkLogEvent::Approved => (self.reviewed_at, self.rank.demoted_to) = (Some(now), None),
            WorkLogEvent::Demoted { to } => return self.demote(*to, now),
            WorkLogEvent::Reinstated => self.rank.demoted_to = None,
        }
        // Section 5.3: re-evaluate after a finished session, a new key or a review.
        self.award_badges(now, &rules.badges);
        let earned = rules.ladder.highest_satisfying(|it| it.are_met(self, now));
        let earned = self.rank.apply_demotion_cap(earned);
        if earned > self.rank.tier {
            (self.rank.tier, self.promoted_at) = (earned, Some(now));
        }
    }

    fn count_session(&mut self, now: Time) {
        self.total += 1;
        // Replicas' clocks may differ.
        self.first_at = Some(self.first_at.map_or(now, |first| first.min(now)));
        self.last_at = self.last_at.max(Some(now));
    }

    fn count_event(&mut self, session: &mut WorkSession, event: &str, host: &Option<String>) {
        session.events += 1;
        if self.tasks.len() < MAX_TASK_TYPES || self.tasks.contains_key(event) {
            self.tasks.entry(event.to_owned()).or_default();
            session.tasks.insert(event.to_owned());
        }
        if let Some(host) = host
            && (self.domains.len() < MAX_DOMAINS || self.domains.contains_key(host))
            && session.domains.insert(host.clone())
        {
            *self.domains.entry(host.clone()).or_default() += 1;
        }
    }

    fn count_finish(&mut self, completed: bool, cost_cents: u64) {
        self.rank.finished += 1;
        if completed {
            self.successful += 1;
            self.cost_cents = self
                .cost_cents
                .saturating_add(cost_cents)
                .min(MAX_MAGNITUDE);
        }
    }

    fn demote(&mut self, to: Tier, now: Time) {
        self.rank.demoted_to = Some(to);
        if to < self.rank.tier {
            (self.rank.tier, self.promoted_at) = (to, None);
        }
        if to < Tier::TRUSTED {
            self.revoke_review(now);
        }
    }
}
