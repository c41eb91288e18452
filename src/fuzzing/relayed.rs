//! What other servers send: upstreams, proxies and decision points.

use crate::{gates, gateway};

/// An event stream, a proxy's question, an agent card or a decision point's answer.
pub fn relayed(bytes: &[u8]) {
    gateway::fuzzing::events(bytes);
    gateway::fuzzing::forward_auth_request(bytes);
    if let Ok(document) = serde_json::from_slice(bytes) {
        gateway::fuzzing::card(&document);
        gates::fuzzing::pdp_response(&document);
    }
}
