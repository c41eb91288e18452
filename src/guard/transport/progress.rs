//! Whether any byte of a request may have been written.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hyper_util::client::legacy::connect::CaptureConnection;

/// It can be read at any time, also after the future that sent the request has been dropped.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<State>>);

#[derive(Default)]
enum State {
    #[default]
    Unsent,
    /// With hyper's own pool, which tells once it has given the request a connection.
    Queued(CaptureConnection),
    Written,
}

impl Progress {
    /// False only if it is certain that nothing was sent.
    pub fn may_have_arrived(&self) -> bool {
        match &*self.state() {
            State::Unsent => false,
            State::Queued(connection) => connection.connection_metadata().is_some(),
            State::Written => true,
        }
    }

    pub fn mark_written(&self) {
        *self.state() = State::Written;
    }

    /// For a request that turns out to have had no effect.
    pub fn reset(&self) {
        *self.state() = State::Unsent;
    }

    pub(super) fn follow(&self, connection: CaptureConnection) {
        *self.state() = State::Queued(connection);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
