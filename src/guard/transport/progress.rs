//! Tracks whether any byte of a request may have been written.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hyper_util::client::legacy::connect::CaptureConnection;

/// How far the sending of one request has got. Clones share the state, so it can still be read
/// after a timeout or a hang-up has dropped the future that was sending.
#[derive(Clone, Default)]
pub struct SendProgress(Arc<Mutex<SendState>>);

#[derive(Default)]
enum SendState {
    #[default]
    Unsent,
    /// Handed to hyper-util's client. It counts as written once it has been given a connection.
    Queued(CaptureConnection),
    Written,
}

impl SendProgress {
    /// False only if it is certain that nothing was sent.
    pub fn may_have_arrived(&self) -> bool {
        match &*self.state() {
            SendState::Unsent => false,
            SendState::Queued(connection) => connection.connection_metadata().is_some(),
            SendState::Written => true,
        }
    }

    pub fn mark_written(&self) {
        *self.state() = SendState::Written;
    }

    /// Marks the request as unsent, once it is known to have had no effect.
    pub fn reset(&self) {
        *self.state() = SendState::Unsent;
    }

    pub(super) fn track_connection(&self, connection: CaptureConnection) {
        *self.state() = SendState::Queued(connection);
    }

    fn state(&self) -> MutexGuard<'_, SendState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
