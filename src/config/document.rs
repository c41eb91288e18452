//! A TOML file whose every error names the file, the line and the key.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use crate::text::{self, printable};

/// A whole message for the person who wrote the file.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

/// A value that parsed but cannot be used. `key` is a path such as `oidc[0].issuer`.
#[derive(Debug)]
pub struct Invalid {
    pub key: String,
    pub problem: String,
}

pub struct Document {
    path: PathBuf,
    text: String,
}

impl Invalid {
    pub fn new(key: impl Into<String>, problem: impl Display) -> Self {
        Self {
            key: key.into(),
            problem: problem.to_string(),
        }
    }

    /// The same problem, in the table at `parent`.
    pub fn under(self, parent: impl Display) -> Self {
        Self::new(format!("{parent}.{}", self.key), self.problem)
    }
}

impl Document {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let bytes = std::fs::read(path)
            .map_err(|error| ConfigError(format!("cannot read {}: {error}", path.display())))?;
        let document = Self::new(path, &text::decode(&bytes));
        // A legacy code page can only be guessed, and a wrong guess would change an id or a secret.
        let unreadable = |line: &str| {
            line.split('#')
                .next()
                .is_some_and(|setting| !setting.is_ascii())
        };
        match document
            .text
            .lines()
            .position(unreadable)
            .filter(|_| text::is_guessed(&bytes))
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

    /// What relative paths in the file are relative to.
    pub fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// Errors never quote the line, which may hold a secret.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        let parser = toml::Deserializer::parse(&self.text).map_err(|error| {
            let offset = error.span().map(|span| span.start);
            let line = offset.and_then(|offset| self.text.lines().nth(self.line_at(offset) - 1));
            let line = line.unwrap_or_default();
            // Without a value, the "key" may be the padded end of a base64 secret.
            let setting = line
                .split_once('=')
                .filter(|(_, value)| !value.trim_matches(['=', '"', '\'', ' ']).is_empty());
            let is_repeat = error.message().starts_with("duplicate key");
            let table = line.trim().strip_prefix('[').filter(|_| is_repeat);
            let table = table.and_then(|rest| rest.trim_start_matches('[').split(']').next());
            let key = table
                .or(setting.map(|(key, _)| key))
                .unwrap_or_default()
                .trim();
            self.error(
                offset,
                key,
                &format!("{}{}", error.message(), syntax_hint(line)),
            )
        })?;
        serde_path_to_error::deserialize(parser).map_err(|error| {
            let (key, error) = (error.path().to_string(), error.into_inner());
            let problem = match unknown_key(error.message()) {
                Some(_) if is_top_level_key::<T>(&key) => {
                    "unknown key in this table; if it is meant for the whole file, move it above the first table".into()
                }
                Some(problem) => problem,
                None if ["secret", "token", "key", "store"]
                    .iter()
                    .any(|name| key.ends_with(name))
                    && error.message().starts_with("invalid type") =>
                {
                    "must be text in quotes".into()
                }
                None => error.message().into(),
            };
            self.error(
                error.span().map(|span| span.start),
                key.trim_matches('.'),
                &problem,
            )
        })
    }

    pub fn explain(&self, invalid: Invalid) -> ConfigError {
        self.error(self.offset_of(&invalid.key), &invalid.key, &invalid.problem)
    }

    fn error(&self, offset: Option<usize>, key: &str, problem: &str) -> ConfigError {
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

    /// Where the key is written, or else the table that lacks it.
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

/// Rewrites serde's "unknown field `x`, expected one of `a`, `b`" to name the nearest key.
/// TOML puts every key that follows a table's heading into that table.
fn is_top_level_key<T: DeserializeOwned>(path: &str) -> bool {
    let Some((_, name)) = path.rsplit_once('.') else {
        return false;
    };
    // No setting takes a date, so a known key fails by its type.
    let alone = toml::from_str::<T>(&format!("{name} = 1970-01-01"));
    alone.is_err_and(|error| error.message().starts_with("invalid type"))
}

fn unknown_key(message: &str) -> Option<String> {
    let mut quoted = message
        .strip_prefix("unknown field ")?
        .split('`')
        .skip(1)
        .step_by(2);
    let given = quoted.next()?.to_lowercase();
    let likeness = |known: &str| strsim::jaro_winkler(&given, known);
    let nearest = quoted.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))?;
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
