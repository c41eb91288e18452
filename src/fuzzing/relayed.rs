//! Fuzz checks for what other servers send: upstreams, proxies and policy decision points.

use crate::{gates, gateway};

/// Reads the input as an event stream, a forward-auth request, an A2A agent card and a policy
/// decision point's response.
pub fn relayed(bytes: &[u8]) {
    gateway::fuzzing::events(bytes);
    gateway::fuzzing::forward_auth_request(bytes);
    if let Ok(document) = serde_json::from_slice(bytes) {
        gateway::fuzzing::card(&document);
        gates::fuzzing::pdp_response(&document);
    }
}
