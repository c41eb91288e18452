//! The checks on a single value that several tables share.

use std::fmt::Display;
use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use super::{DEFAULT_LISTEN, Invalid};

pub fn listen_address(text: &str) -> Result<SocketAddr, Invalid> {
    let address = text.to_socket_addrs().ok().and_then(|found| found.min());
    address.ok_or_else(|| {
        Invalid::new(
            "listen",
            format!("{text:?} is not an address and port such as \"{DEFAULT_LISTEN}\""),
        )
    })
}

pub fn check_url(key: &str, text: &str) -> Result<(), Invalid> {
    match url::Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && text.trim() == text => Ok(()),
        _ => Err(Invalid::new(key, "is not an http:// or https:// URL")),
    }
}

/// A name that is compared exactly, so that a stray space would be a silent fault.
pub fn check_word(key: &str, text: &str) -> Result<(), Invalid> {
    if text.is_empty() || text.trim() != text || text.chars().any(char::is_control) {
        return Err(Invalid::new(
            key,
            "is empty, or has a control character or a space at one end",
        ));
    }
    Ok(())
}

pub fn within<T: PartialOrd + Display>(
    key: &str,
    given: Option<T>,
    default: T,
    range: RangeInclusive<T>,
) -> Result<T, Invalid> {
    let problem = || format!("must be from {} to {}", range.start(), range.end());
    let value = Some(given.unwrap_or(default)).filter(|value| range.contains(value));
    value.ok_or_else(|| Invalid::new(key, problem()))
}

pub fn readable_file(directory: &Path, key: &str, file: &str) -> Result<PathBuf, Invalid> {
    let path = directory.join(file);
    match std::fs::File::open(&path) {
        Ok(_) => Ok(path),
        Err(error) => Err(Invalid::new(
            key,
            format!("cannot read {}: {error}", path.display()),
        )),
    }
}
