//! The files that an operator writes.

use std::path::Path;

use crate::config::{Config, ConfigDocument, GatewayConfig};
use crate::trust::{Policy, Simulation, SimulationEvent};
use crate::{strict_json, text};

/// attp.toml, gateway.toml, and the history that `attp simulate` reads.
pub fn config(bytes: &[u8]) {
    let text = text::decode(bytes).replace('\r', "");
    if text.starts_with('{') {
        return history(&text);
    }
    let read = verdict(&text);
    assert!(
        read.as_ref()
            .is_none_or(|error| error.starts_with("a.toml"))
    );
    assert_eq!(verdict(&text.replace('\n', "\r\n")), read);
}

/// The error, if there is one.
fn verdict(text: &str) -> Option<String> {
    let document = ConfigDocument::new(Path::new("a.toml"), text);
    let error = match document.parse::<toml::Table>() {
        Ok(table) if reaches_outside(&table) => None,
        Ok(table) if table.contains_key("authority") => {
            GatewayConfig::from_document(&document).err()
        }
        _ => Config::from_document(&document, &|_| None).err(),
    };
    error.map(|error| error.0)
}

/// With these keys a made-up config would look up a host name, a file or a variable.
fn reaches_outside(table: &toml::Table) -> bool {
    fn within(value: &toml::Value) -> bool {
        match value {
            toml::Value::Table(table) => reaches_outside(table),
            // Serde would also read a table from an array of its values, which has no keys.
            toml::Value::Array(items) => items.iter().any(|it| it.is_array() || within(it)),
            _ => false,
        }
    }
    table.iter().any(|(key, value)| {
        ["listen", "descriptor_set"].contains(&key.as_str())
            || key.ends_with("_file")
            || key.ends_with("_env")
            || (key == "tls" && value.is_array())
            || within(value)
    })
}

fn history(text: &str) {
    let lines = text
        .lines()
        .map(|it| strict_json::parse_object(it.as_bytes()));
    let mut events: Vec<SimulationEvent> = lines.flatten().collect();
    events.sort_by_key(|event| event.at);
    let policy = Policy::default();
    let mut simulation = Simulation::new(&policy);
    for report in events.iter().flat_map(|event| simulation.apply(event)) {
        assert!(report.score <= 100);
    }
}
