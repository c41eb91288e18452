//! `[keys]` and `[keys.pkcs11]`.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::Value;

use super::{Invalid, MIN_SECRET_BYTES, Secret, check_word};
use crate::authority::signing_keys::{FormerKeys, KeySettings, PUBLISH_SECONDS};
use crate::crypto::{Algorithm, KeyType, PublicKey};
use crate::{strict_json, text};

/// Twice the hour for which our guard goes on with a key set that it cannot refresh.
const DEFAULT_PUBLISH_SECONDS: u32 = 7_200;

/// What opens the private keys, beside the configured one.
pub struct KeyAccess {
    /// The first seals new keys.
    pub sealing_secrets: Vec<String>,
    pub pkcs11: Option<Pkcs11>,
}

pub struct Pkcs11 {
    pub module: PathBuf,
    pub token_label: String,
    pub pin: String,
    /// Names the configured key, in place of `signing_key`.
    key_label: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeysTable {
    publish_seconds: Option<u32>,
    sealing_secret: Option<String>,
    sealing_secret_file: Option<String>,
    sealing_secret_env: Option<String>,
    previous_sealing_secret: Option<String>,
    previous_sealing_secret_file: Option<String>,
    previous_sealing_secret_env: Option<String>,
    former_keys_file: Option<String>,
    pkcs11: Option<Pkcs11Table>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Pkcs11Table {
    module: String,
    token_label: String,
    /// Of any type, since the parser's complaint about a number would repeat it.
    pin: Option<toml::Value>,
    pin_file: Option<String>,
    pin_env: Option<String>,
    key_label: Option<String>,
}

impl KeyAccess {
    pub fn key_label(&self) -> Option<&str> {
        self.pkcs11.as_ref()?.key_label.as_deref()
    }
}

impl KeysTable {
    pub fn build(
        self,
        has_signing_key: bool,
        directory: &Path,
    ) -> Result<(KeySettings, KeyAccess), Invalid> {
        let publish_seconds = self.publish_seconds.unwrap_or(DEFAULT_PUBLISH_SECONDS);
        if !PUBLISH_SECONDS.contains(&publish_seconds) {
            return Err(Invalid::new(
                "publish_seconds",
                "must be from 3 to 2592000 (30 days)",
            ));
        }
        let mut sealing_secrets = Vec::new();
        for secret in [
            Secret {
                key: "sealing_secret",
                value: self.sealing_secret,
                file: self.sealing_secret_file,
                env: self.sealing_secret_env,
            },
            Secret {
                key: "previous_sealing_secret",
                value: self.previous_sealing_secret,
                file: self.previous_sealing_secret_file,
                env: self.previous_sealing_secret_env,
            },
        ] {
            let key = secret.key;
            match secret.optional(directory)? {
                Some(secret) if secret.len() < MIN_SECRET_BYTES => {
                    return Err(Invalid::new(key, "needs at least 32 random characters"));
                }
                Some(_) if key != "sealing_secret" && sealing_secrets.is_empty() => {
                    return Err(Invalid::new(key, "needs a sealing_secret beside it"));
                }
                secret => sealing_secrets.extend(secret),
            }
        }
        let former = (self.former_keys_file)
            .map(|file| former_keys(&directory.join(file)))
            .transpose()
            .map_err(|problem| Invalid::new("former_keys_file", problem))?;
        let pkcs11 = (self.pkcs11)
            .map(|table| table.build(has_signing_key, directory))
            .transpose()
            .map_err(|invalid| invalid.under("pkcs11"))?;
        let settings = KeySettings {
            publish_seconds,
            former: former.unwrap_or_default(),
        };
        let access = KeyAccess {
            sealing_secrets,
            pkcs11,
        };
        Ok((settings, access))
    }
}

impl Pkcs11Table {
    fn build(self, has_signing_key: bool, directory: &Path) -> Result<Pkcs11, Invalid> {
        check_word("token_label", &self.token_label)?;
        if let Some(label) = &self.key_label {
            check_word("key_label", label)?;
            if has_signing_key {
                return Err(Invalid::new(
                    "key_label",
                    "give key_label or signing_key, not both",
                ));
            }
        }
        let value = match self.pin {
            None => None,
            Some(toml::Value::String(pin)) => Some(pin),
            Some(_) => return Err(Invalid::new("pin", "must be text in quotes")),
        };
        let pin = Secret {
            key: "pin",
            value,
            file: self.pin_file,
            env: self.pin_env,
        };
        // A bare name would be looked for on the system's library path instead.
        let module = std::path::absolute(directory.join(self.module));
        Ok(Pkcs11 {
            module: module.map_err(|error| Invalid::new("module", error))?,
            token_label: self.token_label,
            pin: pin.required(directory)?,
            key_label: self.key_label,
        })
    }
}

/// Each JWK is made again from its public part, so a private one is never published.
fn former_keys(path: &Path) -> Result<FormerKeys, String> {
    let set: Value = strict_json::object(text::read(path)?.as_bytes())?;
    let part = |name: &str| {
        let jwks = set.get(name).and_then(Value::as_array).into_iter();
        let public = |jwk| match PublicKey::from_jwk(jwk) {
            Ok(key) if key.key_type() == KeyType::P256 => {
                Ok(key.to_signing_jwk(&key.thumbprint(), Algorithm::Es256))
            }
            _ => Err(format!("a key in `{name}` is no P-256 public key")),
        };
        jwks.flatten().map(public).collect::<Result<Vec<_>, _>>()
    };
    let (retired, revoked) = (part("keys")?, part("revoked")?);
    if retired.is_empty() && revoked.is_empty() {
        return Err("holds no key; it is a saved /.well-known/jwks.json".into());
    }
    Ok(FormerKeys { retired, revoked })
}
