//! See `crate::fuzzing`.

use serde_json::{Value, json};

use super::EXTENSION;
use super::card::{CardEdit, rpc_path_in};
use crate::gateway::path::Path;

const URL: &str = "https://gateway.example/rpc";

/// An edited agent card leads only through the gateway.
pub fn card(given: &Value) {
    let edit = CardEdit {
        url: URL.into(),
        extension: json!({"uri": EXTENSION}),
    };
    let mut edited = given.clone();
    edit.apply(&mut edited);
    assert!(edited.get("signatures").is_none());
    assert!(edited.get("url").is_none_or(|url| url == URL));
    for list in ["supportedInterfaces", "additionalInterfaces"] {
        let interfaces = edited.get(list).and_then(Value::as_array);
        for interface in interfaces.into_iter().flatten() {
            assert_eq!(interface.get("url").and_then(Value::as_str), Some(URL));
        }
    }

    if let Some(path) = rpc_path_in(given) {
        assert_eq!(Path::normalise(&path.to_string()), Ok(path));
        assert_eq!(rpc_path_in(&edited), Path::normalise("/rpc").ok());
    }

    let mut twice = edited.clone();
    edit.apply(&mut twice);
    assert_eq!(twice, edited);
}
