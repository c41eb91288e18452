//! `[keys]` and `[keys.pkcs11]`: key rotation, sealing secrets and the PKCS#11 token.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::Value;

use super::{InvalidSetting, MIN_SECRET_BYTES, SecretSetting, check_identifier};
use crate::authority::signing_keys::{FormerKeys, PUBLISH_SECONDS_RANGE, SigningKeySettings};
use crate::crypto::{Algorithm, KeyType, PublicKey};
use crate::strict_json;
use crate::text;

/// Twice the time (one hour) for which our guard keeps using a key set that it cannot refresh.
const DEFAULT_PUBLISH_SECONDS: u32 = 7_200;

/// The secrets and the PKCS#11 token that give access to private keys, apart from `signing_key`.
pub struct KeyAccess {
    /// The current secret, which seals new keys, followed by the previous one if it is given.
    pub sealing_secrets: Vec<String>,
    pub pkcs11: Option<Pkcs11Settings>,
}

pub struct Pkcs11Settings {
    pub module: PathBuf,
    pub token_label: String,
    pub pin: String,
    /// The label of the signing key on the token, used instead of `signing_key`.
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
    /// Accepts any type, because serde's type error for a numeric PIN would quote the PIN.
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
    ) -> Result<(SigningKeySettings, KeyAccess), InvalidSetting> {
        let publish_seconds = self.publish_seconds.unwrap_or(DEFAULT_PUBLISH_SECONDS);
        if !PUBLISH_SECONDS_RANGE.contains(&publish_seconds) {
            return Err(InvalidSetting::new(
                "publish_seconds",
                "must be from 3 to 2592000 (30 days)",
            ));
        }
        let mut sealing_secrets = Vec::new();
        for secret in [
            SecretSetting {
                key: "sealing_secret",
                value: self.sealing_secret,
                file: self.sealing_secret_file,
                env: self.sealing_secret_env,
            },
            SecretSetting {
                key: "previous_sealing_secret",
                value: self.previous_sealing_secret,
                file: self.previous_sealing_secret_file,
                env: self.previous_sealing_secret_env,
            },
        ] {
            let key = secret.key;
            match secret.optional(directory)? {
                Some(secret) if secret.len() < MIN_SECRET_BYTES => {
                    return Err(InvalidSetting::new(
                        key,
                        "needs at least 32 random characters",
                    ));
                }
                Some(_) if key != "sealing_secret" && sealing_secrets.is_empty() => {
                    return Err(InvalidSetting::new(key, "needs a sealing_secret beside it"));
                }
                secret => sealing_secrets.extend(secret),
            }
        }
        let former = (self.former_keys_file)
            .map(|file| read_former_keys(&directory.join(file)))
            .transpose()
            .map_err(|problem| InvalidSetting::new("former_keys_file", problem))?;
        let pkcs11 = (self.pkcs11)
            .map(|table| table.build(has_signing_key, directory))
            .transpose()
            .map_err(|invalid| invalid.in_table("pkcs11"))?;
        let settings = SigningKeySettings {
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
    fn build(
        self,
        has_signing_key: bool,
        directory: &Path,
    ) -> Result<Pkcs11Settings, InvalidSetting> {
        check_identifier("token_label", &self.token_label)?;
        if let Some(label) = &self.key_label {
            check_identifier("key_label", label)?;
            if has_signing_key {
                return Err(InvalidSetting::new(
                    "key_label",
                    "give key_label or signing_key, not both",
                ));
            }
        }
        let value = match self.pin {
            None => None,
            Some(toml::Value::String(pin)) => Some(pin),
            Some(_) => return Err(InvalidSetting::new("pin", "must be text in quotes")),
        };
        let pin = SecretSetting {
            key: "pin",
            value,
            file: self.pin_file,
            env: self.pin_env,
        };
        // Make the path absolute, or a bare file name would be looked up on the system's library
        // path.
        let module = std::path::absolute(directory.join(self.module));
        Ok(Pkcs11Settings {
            module: module.map_err(|error| InvalidSetting::new("module", error))?,
            token_label: self.token_label,
            pin: pin.required(directory)?,
            key_label: self.key_label,
        })
    }
}

/// Reads a saved key set. Each JWK is rebuilt from its public key, so that private members in the
/// file are never published.
fn read_former_keys(path: &Path) -> Result<FormerKeys, String> {
    let set: Value = strict_json::parse_object(text::read(path)?.as_bytes())?;
    let keys_under = |name: &str| {
        let jwks = set.get(name).and_then(Value::as_array).into_iter();
        let public = |jwk| match PublicKey::from_jwk(jwk) {
            Ok(key) if key.key_type() == KeyType::P256 => {
                Ok(key.to_signing_jwk(&key.thumbprint(), Algorithm::Es256))
            }
            _ => Err(format!("a key in `{name}` is no P-256 public key")),
        };
        jwks.flatten().map(public).collect::<Result<Vec<_>, _>>()
    };
    let (retired, revoked) = (keys_under("keys")?, keys_under("revoked")?);
    if retired.is_empty() && revoked.is_empty() {
        return Err("holds no key; it is a saved /.well-known/jwks.json".into());
    }
    Ok(FormerKeys { retired, revoked })
}
