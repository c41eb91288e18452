//! Tracks actions whose reply only returned the handle of an MCP or A2A task.
//!
//! They stay pending until this process relays a message that shows that the task has ended. If it
//! never relays one, they stay spent.

use std::sync::{Arc, Mutex, PoisonError};

use quick_cache::sync::Cache;

use super::settlement::{CallVerdict, PendingActions};
use crate::crypto::{Sha256, sha256};

const MAX_TASKS: usize = 50_000;
/// The most calls that are tracked for one task, which later messages can continue.
const MAX_CALLS_PER_TASK: usize = 100;

pub struct TaskTracker(Cache<Sha256, Arc<Mutex<Vec<PendingActions>>>>);

/// A task's status, as a message from the upstream reports it.
pub struct TaskUpdate {
    pub id: String,
    /// `None` while the task is running.
    pub verdict: Option<CallVerdict>,
}

/// The namespace of a call's task ids. An upstream may give two agents the same task id.
#[derive(Clone, Default)]
pub struct TaskScope(pub String);

impl Default for TaskTracker {
    fn default() -> Self {
        Self(Cache::new(MAX_TASKS))
    }
}

impl TaskTracker {
    pub fn track(&self, scope: &TaskScope, id: &str, actions: &PendingActions) {
        let calls = self
            .0
            .get_or_insert_with(&scope.key(id), || Ok::<_, ()>(Arc::default()));
        if let Ok(calls) = calls {
            let mut calls = calls.lock().unwrap_or_else(PoisonError::into_inner);
            if calls.len() < MAX_CALLS_PER_TASK {
                calls.push(actions.clone());
            }
        }
    }

    pub async fn settle_task(&self, scope: &TaskScope, id: &str, verdict: CallVerdict) {
        let Some((_, calls)) = self.0.remove(&scope.key(id)) else {
            return;
        };
        let calls = std::mem::take(&mut *calls.lock().unwrap_or_else(PoisonError::into_inner));
        // A task that rejects its last message may have carried out earlier ones.
        let verdict = match verdict {
            CallVerdict::Refused if calls.len() > 1 => CallVerdict::Errored,
            verdict => verdict,
        };
        for actions in calls {
            actions.settle(|_| verdict).await;
        }
    }
}

impl TaskScope {
    fn key(&self, id: &str) -> Sha256 {
        sha256(format!("{}\n{id}", self.0))
    }
}
