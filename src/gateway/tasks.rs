//! Actions whose reply was only the handle of an MCP or A2A task.
//!
//! They stay pending until this process relays a message that shows the task's end. If it never
//! does, they stay spent.

use std::sync::{Arc, Mutex, PoisonError};

use quick_cache::sync::Cache;

use super::settlement::{OpenActions, Verdict};
use crate::crypto::{Sha256, sha256};

const MAX_TASKS: usize = 50_000;
/// Of the messages that continue one task.
const MAX_CALLS_PER_TASK: usize = 100;

pub struct Tasks(Cache<Sha256, Arc<Mutex<Vec<OpenActions>>>>);

/// What a message from the service says of a task.
pub struct TaskUpdate {
    pub id: String,
    /// `None` while it runs.
    pub end: Option<Verdict>,
}

/// Whose tasks a call starts or asks about. A service may give two agents the same task id.
#[derive(Clone, Default)]
pub struct TaskScope(pub String);

impl Default for Tasks {
    fn default() -> Self {
        Self(Cache::new(MAX_TASKS))
    }
}

impl Tasks {
    pub fn follow(&self, scope: &TaskScope, id: &str, actions: &OpenActions) {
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

    pub async fn end(&self, scope: &TaskScope, id: &str, verdict: Verdict) {
        let Some((_, calls)) = self.0.remove(&scope.key(id)) else {
            return;
        };
        let calls = std::mem::take(&mut *calls.lock().unwrap_or_else(PoisonError::into_inner));
        // A task that declines its last message may have carried out the earlier ones.
        let verdict = match verdict {
            Verdict::Refused if calls.len() > 1 => Verdict::Errored,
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
