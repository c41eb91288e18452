//! A secret, given as `x`, `x_file` or `x_env`.

use std::path::Path;

use super::Invalid;
use crate::text;

/// The least for a secret that is used as a key.
pub const MIN_SECRET_BYTES: usize = 32;

pub struct Secret<'a> {
    pub key: &'a str,
    pub value: Option<String>,
    pub file: Option<String>,
    pub env: Option<String>,
}

impl Secret<'_> {
    pub fn required(self, directory: &Path) -> Result<String, Invalid> {
        let key = self.key;
        let missing = || {
            Invalid::new(
                key,
                format!("is missing; give {key}, {key}_file or {key}_env"),
            )
        };
        self.optional(directory)?.ok_or_else(missing)
    }

    /// White space around a secret from a file or the environment is dropped.
    pub fn optional(self, directory: &Path) -> Result<Option<String>, Invalid> {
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
                return Err(Invalid::new(
                    key,
                    format!("give only one of {key}, {key}_file and {key}_env"),
                ));
            }
        };
        match secret {
            Ok(secret) if secret.trim().is_empty() => Err(Invalid::new(key, "is empty")),
            Ok(secret) => Ok(Some(secret)),
            Err(problem) => Err(Invalid::new(key, problem)),
        }
    }
}
