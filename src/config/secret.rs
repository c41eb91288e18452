//! A secret setting `x`, given inline as `x`, in a file as `x_file`, or in an environment variable
//! as `x_env`.

use std::path::Path;

use super::InvalidSetting;
use crate::text;

/// The minimum length of a secret that is used as key material.
pub const MIN_SECRET_BYTES: usize = 32;

pub struct SecretSetting<'a> {
    pub key: &'a str,
    pub value: Option<String>,
    pub file: Option<String>,
    pub env: Option<String>,
}

impl SecretSetting<'_> {
    pub fn required(self, directory: &Path) -> Result<String, InvalidSetting> {
        let key = self.key;
        let missing = || {
            InvalidSetting::new(
                key,
                format!("is missing; give {key}, {key}_file or {key}_env"),
            )
        };
        self.optional(directory)?.ok_or_else(missing)
    }

    /// Resolves the secret, if one is given. A value from a file or the environment is trimmed.
    pub fn optional(self, directory: &Path) -> Result<Option<String>, InvalidSetting> {
        let key = self.key;
        let (key, secret) = match (self.value, self.file, self.env) {
            (None, None, None) => return Ok(None),
            (Some(value), None, None) => (key.to_owned(), Ok(value)),
            (None, Some(file), None) => {
                let read = text::read(&directory.join(file));
                (
                    format!("{key}_file"),
                    read.map(|text| text.trim().to_owned()),
                )
            }
            (None, None, Some(name)) => {
                let read = std::env::var(&name).map(|text| text.trim().to_owned());
                let unset = |_| "names an environment variable that is not set".to_owned();
                (format!("{key}_env"), read.map_err(unset))
            }
            _ => {
                return Err(InvalidSetting::new(
                    key,
                    format!("give only one of {key}, {key}_file and {key}_env"),
                ));
            }
        };
        match secret {
            Ok(secret) if secret.trim().is_empty() => Err(InvalidSetting::new(key, "is empty")),
            Ok(secret) => Ok(Some(secret)),
            Err(problem) => Err(InvalidSetting::new(key, problem)),
        }
    }
}
