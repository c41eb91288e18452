//! Parses a TOML config file, with errors that name the file, the line and the key.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use crate::text::{self, printable};

/// A complete error message, ready to show to the operator.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

/// A value that parsed but cannot be used. `key` is a path such as `oidc[0].issuer`.
#[derive(Debug)]
pub struct InvalidSetting {
    pub key: String,
    pub problem: String,
}

pub struct ConfigDocument {
    path: PathBuf,
    text: String,
}

impl InvalidSetting {
    pub fn new(key: impl Into<String>, problem: impl Display) -> Self {
        Self {
            key: key.into(),
            problem: problem.to_string(),
        }
    }

    /// Prefixes the key with `parent`, the path of the table that contains it.
    pub fn in_table(self, parent: impl Display) -> Self {
        Self::new(format!("{parent}.{}", self.key), self.problem)
    }
}

impl ConfigDocument {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let bytes = std::fs::read(path)
            .map_err(|error| ConfigError(format!("cannot read {}: {error}", path.display())))?;
        let document = Self::new(path, &text::decode(&bytes));
        // A legacy code page can only be guessed, and a wrong guess would change an id or a secret.
        // So such a file may have non-ASCII text only in comments.
        let has_non_ascii_setting = |line: &str| {
            line.split('#')
                .next()
                .is_some_and(|setting| !setting.is_ascii())
        };
        match document
            .text
            .lines()
            .position(has_non_ascii_setting)
            .filter(|_| text::is_encoding_guessed(&bytes))
        {
            Some(index) => Err(ConfigError(format!(
                "{}, line {}: the file is not UTF-8; save it as UTF-8",
                path.display(),
                index + 1
            ))),
            None => Ok(document),
        }
    }

    pub fn new(path: &Path, text: &str) -> Self {
        Self {
            path: path.to_owned(),
            text: text.replace("\r\n", "\n").replace('\r', "\n"),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The directory against which relative paths in the file are resolved.
    pub fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// Deserializes the file. Errors never quote the source line, which may contain a secret.
    ///
    /// The toml crate's errors have no kind, so the cases that get a better message are recognised
    /// by how toml's or serde's message starts.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        let parser = toml::Deserializer::parse(&self.text).map_err(|error| {
            let offset = error.span().map(|span| span.start);
            let line = offset.and_then(|offset| self.text.lines().nth(self.line_at(offset) - 1));
            let line = line.unwrap_or_default();
            // If nothing follows the `=`, the "key" may be the last line of a padded base64 secret.
            let setting = line
                .split_once('=')
                .filter(|(_, value)| !value.trim_matches(['=', '"', '\'', ' ']).is_empty());
            let is_duplicate = error.message().starts_with("duplicate key");
            let table = line.trim().strip_prefix('[').filter(|_| is_duplicate);
            let table = table.and_then(|rest| rest.trim_start_matches('[').split(']').next());
            let key = table
                .or(setting.map(|(key, _)| key))
                .unwrap_or_default()
                .trim();
            self.error_at(
                offset,
                key,
                &format!("{}{}", error.message(), syntax_hint(line)),
            )
        })?;
        serde_path_to_error::deserialize(parser).map_err(|error| {
            let (key, error) = (error.path().to_string(), error.into_inner());
            let problem = match suggest_nearest_key(error.message()) {
                Some(_) if is_top_level_key::<T>(&key) => {
                    "unknown key in this table; if it is meant for the whole file, move it above the first table".into()
                }
                Some(problem) => problem,
                // Serde's message would quote the value.
                None if is_secret_key(&key) && is_type_error(&error) => {
                    "must be text in quotes".into()
                }
                None => error.message().into(),
            };
            self.error_at(
                error.span().map(|span| span.start),
                key.trim_matches('.'),
                &problem,
            )
        })
    }

    /// Turns a validation failure into a message with the file and line.
    pub fn locate_error(&self, invalid: InvalidSetting) -> ConfigError {
        self.error_at(self.offset_of(&invalid.key), &invalid.key, &invalid.problem)
    }

    fn error_at(&self, offset: Option<usize>, key: &str, problem: &str) -> ConfigError {
        let line = offset.map(|offset| format!(", line {}", self.line_at(offset)));
        let key = (!key.is_empty()).then(|| format!("`{}`: ", printable(key, 100)));
        let (line, key) = (line.unwrap_or_default(), key.unwrap_or_default());
        ConfigError(format!(
            "{}{line}: {key}{}",
            self.path.display(),
            problem.trim_end()
        ))
    }

    fn line_at(&self, offset: usize) -> usize {
        1 + self
            .text
            .bytes()
            .take(offset)
            .filter(|byte| *byte == b'\n')
            .count()
    }

    /// The byte offset of the key's value or, if the key is missing, of the nearest enclosing
    /// table.
    fn offset_of(&self, key: &str) -> Option<usize> {
        let root = DeValue::Table(DeTable::parse(&self.text).ok()?.into_inner());
        let (mut value, mut offset) = (&root, None);
        for step in key.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
            let next = step
                .parse::<usize>()
                .map_or_else(|_| value.get(step), |n| value.get(n));
            let Some(next) = next else { break };
            (value, offset) = (next.get_ref(), Some(next.span().start));
        }
        offset
    }
}

/// Whether the last part of `path` is a top-level key of `T`. Such a key is easy to misplace,
/// because TOML puts every key after a table header into that table.
fn is_top_level_key<T: DeserializeOwned>(path: &str) -> bool {
    let Some((_, name)) = path.rsplit_once('.') else {
        return false;
    };
    // No setting accepts a date, so a known key fails with a type error and an unknown key does
    // not.
    let alone = toml::from_str::<T>(&format!("{name} = 1970-01-01"));
    alone.is_err_and(|error| is_type_error(&error))
}

fn is_type_error(error: &toml::de::Error) -> bool {
    error.message().starts_with("invalid type")
}

fn is_secret_key(key: &str) -> bool {
    ["secret", "token", "key", "store", "password"]
        .iter()
        .any(|suffix| key.ends_with(suffix))
}

/// Rewrites serde's "unknown field `x`, expected one of `a`, `b`" to suggest the nearest key.
fn suggest_nearest_key(message: &str) -> Option<String> {
    let mut quoted = message
        .strip_prefix("unknown field ")?
        .split('`')
        .skip(1)
        .step_by(2);
    let given = quoted.next()?.to_lowercase();
    let similarity = |known: &str| strsim::jaro_winkler(&given, known);
    let nearest = quoted.max_by(|a, b| similarity(a).total_cmp(&similarity(b)))?;
    Some(format!("unknown key; the nearest known key is `{nearest}`"))
}

fn syntax_hint(line: &str) -> &'static str {
    if line.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) {
        "; the line has curly quotes, which must be straight ones"
    } else if line.contains('\u{a0}') {
        "; the line has a no-break space, which must be a plain one"
    } else if line.contains('\\') {
        "; write a Windows path in single quotes, or with forward slashes"
    } else {
        ""
    }
}
