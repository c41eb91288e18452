//! The room that is kept, past capacity, for those who come to stop something.
//!
//! A place is given only once its holder is known, and each holder has a share of its own. So
//! neither strangers nor one principal can use up another's.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::Semaphore;

use super::link::Link;
use crate::model::manager::Manager;

/// Keys and sessions that are looked up in the store at one time.
const CHECKS: usize = 64;
/// Beside these, each connection may have one waiting, so that a flood cannot shut the queue.
const WAITING_CHECKS: usize = 1_024;

pub struct Reserve {
    held: Mutex<HashMap<Holder, usize>>,
    checks: Semaphore,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Holder {
    Operator(String),
    Principal(String),
    /// Whoever is at the console without a session.
    Stranger,
    /// Whoever asks whether we are ready.
    Probe,
    /// Whoever waits for a check.
    Unchecked,
}

pub struct Place<'a>(&'a Reserve, Holder);

impl Reserve {
    pub fn new() -> Self {
        Self {
            held: Mutex::default(),
            checks: Semaphore::new(CHECKS),
        }
    }

    pub fn place(&self, holder: Holder) -> Option<Place<'_>> {
        let share = match holder {
            Holder::Operator(_) => 256,
            Holder::Principal(_) => 16,
            Holder::Stranger | Holder::Probe => 64,
            Holder::Unchecked => WAITING_CHECKS,
        };
        let mut held = self.held();
        let count = held.entry(holder.clone()).or_default();
        (*count < share).then(|| {
            *count += 1;
            Place(self, holder)
        })
    }

    /// Runs `check`, which reads the store, in order of arrival. `None` when it cannot wait.
    pub async fn check<T>(&self, link: &Link, check: impl Future<Output = T>) -> Option<T> {
        let _waiting = match link.has_one_request() {
            true => None,
            false => Some(self.place(Holder::Unchecked)?),
        };
        let _turn = self.checks.acquire().await.ok()?;
        Some(check.await)
    }

    fn held(&self) -> MutexGuard<'_, HashMap<Holder, usize>> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl From<Manager> for Holder {
    fn from(manager: Manager) -> Self {
        match manager {
            Manager::Operator(id) => Self::Operator(id),
            Manager::Principal(id) => Self::Principal(id.to_string()),
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut held = self.0.held();
        match held.get_mut(&self.1) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(held.remove(&self.1)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_holder_uses_up_only_its_own_share_and_gets_it_back() {
        let reserve = Reserve::new();
        let principal = |id: &str| reserve.place(Holder::Principal(id.into()));
        let taken: Vec<_> = std::iter::from_fn(|| principal("a")).collect();
        assert_eq!(taken.len(), 16);
        assert!(principal("b").is_some());
        assert!(reserve.place(Holder::Operator("a".into())).is_some());
        drop(taken);
        assert!(reserve.held().is_empty());
    }
}
