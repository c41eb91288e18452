//! Fuzz checks for the files that an operator writes.

use std::path::Path;

use crate::config::{Config, ConfigDocument, GatewayConfig};
use crate::trust::{Policy, Simulation, SimulationEvent};
use crate::{strict_json, text};

/// Reads the input as attp.toml or gateway.toml, or as the events for `attp simulate` if it starts
/// with `{`. A config error must name the file, and must not depend on the line endings.
pub fn config(bytes: &[u8]) {
    let text = text::decode(bytes).replace('\r', "");
    if text.starts_with('{') {
        return check_simulation(&text);
    }
    let error = config_error(&text);
    assert!(
        error
            .as_ref()
            .is_none_or(|error| error.starts_with("a.toml"))
    );
    assert_eq!(config_error(&text.replace('\n', "\r\n")), error);
}

/// Loads `text` as a config, and returns the error message if it is refused.
fn config_error(text: &str) -> Option<String> {
    let document = ConfigDocument::new(Path::new("a.toml"), text);
    let error = match document.parse::<toml::Table>() {
        Ok(table) if reads_environment(&table) => None,
        Ok(table) if table.contains_key("authority") => {
            GatewayConfig::from_document(&document).err()
        }
        _ => Config::from_document(&document, &|_| None).err(),
    };
    error.map(|error| error.0)
}

/// Whether loading this config could resolve a host name, or read a file or an environment
/// variable. Such inputs are skipped.
fn reads_environment(table: &toml::Table) -> bool {
    fn value_reads_environment(value: &toml::Value) -> bool {
        match value {
            toml::Value::Table(table) => reads_environment(table),
            // Serde also accepts a struct as an array of its values, which has no keys to inspect,
            // so any nested array counts.
            toml::Value::Array(items) => items
                .iter()
                .any(|it| it.is_array() || value_reads_environment(it)),
            _ => false,
        }
    }
    table.iter().any(|(key, value)| {
        ["listen", "descriptor_set"].contains(&key.as_str())
            || key.ends_with("_file")
            || key.ends_with("_env")
            || (key == "tls" && value.is_array())
            || value_reads_environment(value)
    })
}

fn check_simulation(text: &str) {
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
