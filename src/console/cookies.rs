//! The console's cookies. All are `HttpOnly` and `SameSite=Lax`, so scripts cannot read them and
//! browsers omit them from cross-site POST requests.

use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::{HeaderMap, HeaderValue};
use axum::response::Response;

use crate::authority::Authority;
use crate::outgoing::is_https;

#[derive(Clone, Copy)]
pub struct ConsoleCookie {
    name: &'static str,
    /// With `None`, the cookie lasts until the browser closes.
    max_age_seconds: Option<u32>,
}

/// Holds the secret of a logged-in session.
pub const SESSION: ConsoleCookie = ConsoleCookie {
    name: "attp_session",
    max_age_seconds: None,
};
/// A random value from which the login form's CSRF token is derived. It binds the form to the
/// browser that fetched it.
pub const LOGIN_CSRF: ConsoleCookie = ConsoleCookie {
    name: "attp_visitor",
    max_age_seconds: None,
};
/// Holds the secret of an OIDC login in progress, and the page to return to afterwards.
pub const OIDC_ATTEMPT: ConsoleCookie = ConsoleCookie {
    name: "attp_attempt",
    max_age_seconds: Some(600),
};
/// Names the admin action that has just succeeded, so that the next page can show its message.
pub const FLASH: ConsoleCookie = ConsoleCookie {
    name: "attp_done",
    max_age_seconds: Some(30),
};

impl ConsoleCookie {
    pub fn get<'a>(self, authority: &Authority, headers: &'a HeaderMap) -> Option<&'a str> {
        self.find(prefix_and_attributes(authority).0, headers)
    }

    /// The first non-empty value of this cookie, whose name must have `prefix`.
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

    /// `value` is not quoted or escaped, so it must be one that the server generated.
    pub fn set(self, authority: &Authority, response: &mut Response, value: &str) {
        let (prefix, attributes) = prefix_and_attributes(authority);
        let max_age = self
            .max_age_seconds
            .map(|it| format!("; Max-Age={it}"))
            .unwrap_or_default();
        // With `SameSite=Strict`, the redirect back from the identity provider would arrive without
        // the cookie.
        let line = format!(
            "{prefix}{}={value}; {attributes}; HttpOnly; SameSite=Lax{max_age}",
            self.name
        );
        if let Ok(line) = HeaderValue::try_from(line) {
            response.headers_mut().append(SET_COOKIE, line);
        }
    }

    pub fn clear(self, authority: &Authority, response: &mut Response) {
        Self {
            max_age_seconds: Some(0),
            ..self
        }
        .set(authority, response, "");
    }
}

/// The `__Host-` prefix stops a sibling subdomain from setting the cookie, but requires https.
fn prefix_and_attributes(authority: &Authority) -> (&'static str, &'static str) {
    match is_https(&authority.issuer) {
        true => ("__Host-", "Path=/; Secure"),
        false => ("", "Path=/console"),
    }
}
