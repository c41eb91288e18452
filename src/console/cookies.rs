//! The console's cookies. None can be read by a script or sent with another site's form.

use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::{HeaderMap, HeaderValue};
use axum::response::Response;

use crate::authority::Authority;
use crate::outgoing::is_https;

#[derive(Clone, Copy)]
pub struct Cookie {
    name: &'static str,
    /// `None` lasts until the browser closes.
    seconds: Option<u32>,
}

pub const SESSION: Cookie = Cookie {
    name: "attp_session",
    seconds: None,
};
/// Ties the login form to the browser that fetched it.
pub const VISITOR: Cookie = Cookie {
    name: "attp_visitor",
    seconds: None,
};
/// A login that is at the identity provider.
pub const ATTEMPT: Cookie = Cookie {
    name: "attp_attempt",
    seconds: Some(600),
};
/// What has just been done, for the next page to say.
pub const DONE: Cookie = Cookie {
    name: "attp_done",
    seconds: Some(30),
};

impl Cookie {
    pub fn get<'a>(self, authority: &Authority, headers: &'a HeaderMap) -> Option<&'a str> {
        self.find(scope(authority).0, headers)
    }

    pub fn find<'a>(self, prefix: &str, headers: &'a HeaderMap) -> Option<&'a str> {
        let lines = headers.get_all(COOKIE).iter();
        // Another application's cookie on the same host need not be ASCII.
        let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
        let mut values = pairs.filter_map(|pair| {
            let (name, value) = std::str::from_utf8(pair).ok()?.trim().split_once('=')?;
            (name.strip_prefix(prefix)? == self.name).then_some(value)
        });
        values.find(|value| !value.is_empty())
    }

    /// `value` is of our own making, and needs no quoting.
    pub fn set(self, authority: &Authority, response: &mut Response, value: &str) {
        let (prefix, attributes) = scope(authority);
        let age = self
            .seconds
            .map(|it| format!("; Max-Age={it}"))
            .unwrap_or_default();
        // Under Strict, the way back from the identity provider would arrive without it.
        let line = format!(
            "{prefix}{}={value}; {attributes}; HttpOnly; SameSite=Lax{age}",
            self.name
        );
        if let Ok(line) = HeaderValue::try_from(line) {
            response.headers_mut().append(SET_COOKIE, line);
        }
    }

    pub fn clear(self, authority: &Authority, response: &mut Response) {
        Self {
            seconds: Some(0),
            ..self
        }
        .set(authority, response, "");
    }
}

/// The prefix keeps a neighbouring subdomain from planting a cookie, and needs https.
fn scope(authority: &Authority) -> (&'static str, &'static str) {
    match is_https(&authority.issuer) {
        true => ("__Host-", "Path=/; Secure"),
        false => ("", "Path=/console"),
    }
}
