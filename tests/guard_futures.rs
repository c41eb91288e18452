//! The futures of `attp::guard` are `Send`, which a handler on a multi-threaded runtime needs.
//!
//! That is a part of the public API which no signature shows, so `scripts/public_api.py` cannot
//! check it. This file stops compiling if it is lost.

use attp::guard::{Action, Agent, Permit};

fn assert_send<A, F: Future + Send>(_call: impl FnOnce(A) -> F) {}

#[test]
fn every_async_method_returns_a_send_future() {
    assert_send(|(agent, action): (&Agent, Action)| agent.authorize(action));
    assert_send(Permit::succeeded);
    assert_send(Permit::failed);
}
