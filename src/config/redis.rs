//! `[redis]`: credentials, TLS, topology and replication settings for the Redis store.

use std::path::Path;

use serde::Deserialize;

use super::{InvalidSetting, SecretSetting, check_identifier, optional_readable_file};
use crate::store::{RedisAddress, RedisCredentials, RedisOptions};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RedisTable {
    #[serde(default)]
    nodes: Vec<String>,
    username: Option<String>,
    password: Option<String>,
    password_file: Option<String>,
    password_env: Option<String>,
    sentinel_primary: Option<String>,
    sentinel_username: Option<String>,
    sentinel_password: Option<String>,
    sentinel_password_file: Option<String>,
    sentinel_password_env: Option<String>,
    ca_file: Option<String>,
    cert_file: Option<String>,
    key_file: Option<String>,
    #[serde(default)]
    wait_for_replicas: u8,
}

impl RedisTable {
    /// `url` is the value of `store`, or `None` if the store is embedded.
    pub fn build(
        self,
        url: Option<&str>,
        directory: &Path,
    ) -> Result<RedisOptions, InvalidSetting> {
        for (key, name) in [
            ("username", &self.username),
            ("sentinel_primary", &self.sentinel_primary),
            ("sentinel_username", &self.sentinel_username),
        ] {
            name.iter()
                .try_for_each(|name| check_identifier(key, name))?;
        }
        let password = SecretSetting {
            key: "password",
            value: self.password,
            file: self.password_file,
            env: self.password_env,
        };
        let sentinel_password = SecretSetting {
            key: "sentinel_password",
            value: self.sentinel_password,
            file: self.sentinel_password_file,
            env: self.sentinel_password_env,
        };
        let sentinel_password = match self.sentinel_username {
            Some(_) => Some(sentinel_password.required(directory)?),
            None => sentinel_password.optional(directory)?,
        };
        if sentinel_password.is_some() && self.sentinel_primary.is_none() {
            return Err(InvalidSetting::new(
                "sentinel_primary",
                "is missing; give the name under which the Sentinels watch the primary",
            ));
        }
        let tls_file = |key: &str, file: Option<String>| match file {
            Some(_) if url.is_some_and(|url| !url.starts_with("rediss://")) => Err(
                InvalidSetting::new(key, "is for TLS, so `store` must be a rediss:// URL"),
            ),
            file => optional_readable_file(directory, key, file),
        };
        let client_cert_and_key = match (
            tls_file("cert_file", self.cert_file)?,
            tls_file("key_file", self.key_file)?,
        ) {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => None,
            (Some(_), None) => return Err(InvalidSetting::new("cert_file", "needs key_file")),
            (None, Some(_)) => return Err(InvalidSetting::new("key_file", "needs cert_file")),
        };
        Ok(RedisOptions {
            nodes: self
                .nodes
                .iter()
                .map(|it| parse_node_address(it))
                .collect::<Result<_, _>>()?,
            credentials: RedisCredentials {
                username: self.username,
                password: password.optional(directory)?,
            },
            sentinel_primary: self.sentinel_primary,
            sentinel_credentials: RedisCredentials {
                username: self.sentinel_username,
                password: sentinel_password,
            },
            ca_file: tls_file("ca_file", self.ca_file)?,
            client_cert_and_key,
            wait_for_replicas: self.wait_for_replicas.into(),
        })
    }
}

/// Errors never quote `text`, which could be a URL with a password.
fn parse_node_address(text: &str) -> Result<RedisAddress, InvalidSetting> {
    let is_host = |host: &str| !host.is_empty() && !host.contains(['/', '@', ' ', ',']);
    let address = RedisAddress::parse(text.trim()).filter(|address| is_host(&address.host));
    address.ok_or_else(|| {
        InvalidSetting::new(
            "nodes",
            "has an entry that is not a host and port such as \"redis-2:6379\"",
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_error(url: &str, table: &str) -> String {
        let table: RedisTable = toml::from_str(table).unwrap();
        let built = table.build(Some(url), Path::new(env!("CARGO_MANIFEST_DIR")));
        let invalid = built.err().unwrap();
        format!("{} {}", invalid.key, invalid.problem)
    }

    #[test]
    fn settings_that_cannot_work_are_named() {
        for (url, table, words) in [
            ("redis://a", "nodes = ['b']", "nodes has an entry"),
            ("redis://a", "nodes = ['redis://b:1']", "nodes has an entry"),
            ("redis://a", "ca_file = 'Cargo.toml'", "rediss://"),
            ("rediss://a", "ca_file = 'absent'", "ca_file cannot read"),
            ("rediss://a", "cert_file = 'Cargo.toml'", "needs key_file"),
            (
                "redis://a",
                "sentinel_password = 'x'",
                "sentinel_primary is missing",
            ),
            (
                "redis://a",
                "sentinel_username = 'x'",
                "sentinel_password is missing",
            ),
            (
                "redis://a",
                "password = 'x'\npassword_env = 'X'",
                "only one",
            ),
        ] {
            let build_error = build_error(url, table);
            assert!(build_error.contains(words), "{table}: {build_error}");
        }
    }
}
