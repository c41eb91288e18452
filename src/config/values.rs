//! Validation of single values, shared by several tables.

use std::fmt::Display;
use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use super::{DEFAULT_LISTEN, InvalidSetting};

pub fn parse_listen_address(text: &str) -> Result<SocketAddr, InvalidSetting> {
    let address = text.to_socket_addrs().ok().and_then(|found| found.min());
    address.ok_or_else(|| {
        InvalidSetting::new(
            "listen",
            format!("{text:?} is not an address and port such as \"{DEFAULT_LISTEN}\""),
        )
    })
}

pub fn check_url(key: &str, text: &str) -> Result<(), InvalidSetting> {
    match url::Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && text.trim() == text => Ok(()),
        _ => Err(InvalidSetting::new(
            key,
            "is not an http:// or https:// URL",
        )),
    }
}

/// Validates a name that is compared exactly, where a stray space would cause a silent mismatch.
pub fn check_identifier(key: &str, text: &str) -> Result<(), InvalidSetting> {
    if text.is_empty() || text.trim() != text || text.chars().any(char::is_control) {
        return Err(InvalidSetting::new(
            key,
            "is empty, or has a control character or a space at one end",
        ));
    }
    Ok(())
}

/// Returns `given`, or else `default`, if that value is in `range`.
pub fn value_in_range<T: PartialOrd + Display>(
    key: &str,
    given: Option<T>,
    default: T,
    range: RangeInclusive<T>,
) -> Result<T, InvalidSetting> {
    let problem = || format!("must be from {} to {}", range.start(), range.end());
    let value = Some(given.unwrap_or(default)).filter(|value| range.contains(value));
    value.ok_or_else(|| InvalidSetting::new(key, problem()))
}

/// Returns `claim` if it starts with a slash, as a JSON Pointer (RFC 6901) to a claim must.
pub fn json_pointer(key: &str, claim: String) -> Result<String, InvalidSetting> {
    if claim.starts_with('/') {
        return Ok(claim);
    }
    let nested = claim.replace('.', "/");
    Err(InvalidSetting::new(
        key,
        format!("{claim:?} is not a JSON Pointer, which starts with a slash, as in \"/{nested}\""),
    ))
}

pub fn optional_readable_file(
    directory: &Path,
    key: &str,
    file: Option<String>,
) -> Result<Option<PathBuf>, InvalidSetting> {
    file.map(|file| readable_file(directory, key, &file))
        .transpose()
}

/// Resolves `file` against `directory`, and checks that it can be opened.
pub fn readable_file(directory: &Path, key: &str, file: &str) -> Result<PathBuf, InvalidSetting> {
    let path = directory.join(file);
    match std::fs::File::open(&path) {
        Ok(_) => Ok(path),
        Err(error) => Err(InvalidSetting::new(
            key,
            format!("cannot read {}: {error}", path.display()),
        )),
    }
}
