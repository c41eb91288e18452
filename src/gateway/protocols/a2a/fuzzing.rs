//! The fuzz check for agent cards. See `crate::fuzzing`.

use serde_json::{Value, json};

use super::TRUST_EXTENSION;
use super::card::{AgentCardRewrite, rpc_path_from_card};
use crate::gateway::path::UrlPath;

const URL: &str = "https://gateway.example/rpc";

/// Checks that every endpoint in a rewritten agent card points at the gateway.
pub fn card(given: &Value) {
    let rewrite = AgentCardRewrite {
        url: URL.into(),
        extension: json!({"uri": TRUST_EXTENSION}),
    };
    let mut edited = given.clone();
    rewrite.apply(&mut edited);
    assert!(edited.get("signatures").is_none());
    assert!(edited.get("url").is_none_or(|url| url == URL));
    for list in ["supportedInterfaces", "additionalInterfaces"] {
        let interfaces = edited.get(list).and_then(Value::as_array);
        for interface in interfaces.into_iter().flatten() {
            assert_eq!(interface.get("url").and_then(Value::as_str), Some(URL));
        }
    }

    if let Some(path) = rpc_path_from_card(given) {
        assert_eq!(UrlPath::normalise(&path.to_string()), Ok(path));
        assert_eq!(rpc_path_from_card(&edited), UrlPath::normalise("/rpc").ok());
    }

    let mut twice = edited.clone();
    rewrite.apply(&mut twice);
    assert_eq!(twice, edited);
}
