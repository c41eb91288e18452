//! Form and query fields, and the protection of forms against cross-site request forgery (CSRF).

use std::str::FromStr;

use axum::extract::Request;
use axum::http::HeaderMap;
use axum::http::request::Parts;
use maud::{Markup, html};

use crate::api::body_bytes;
use crate::crypto;
use crate::error::{Error, ErrorKind};

/// The fields of a request's form body, followed by those of its query string.
pub struct FormFields(Vec<(String, String)>);

impl FormFields {
    pub async fn read(request: Request) -> Result<(Parts, Self), Error> {
        let (head, body) = request.into_parts();
        let (form, query) = (
            body_bytes(&head, body).await?,
            head.uri.query().unwrap_or_default(),
        );
        let fields = form_urlencoded::parse(&form).chain(form_urlencoded::parse(query.as_bytes()));
        let fields = fields
            .map(|(name, value)| (name.into_owned(), value.into_owned()))
            .collect();
        Ok((head, Self(fields)))
    }

    /// The first non-empty value of a field, exactly as it was sent. Use this for ids, which must
    /// not be trimmed.
    pub fn get(&self, name: &str) -> Option<&str> {
        let found = self
            .0
            .iter()
            .find(|(given, value)| given == name && !value.is_empty());
        found.map(|(_, value)| value.as_str())
    }

    /// The value of a field without surrounding whitespace, for text that a person typed or pasted.
    pub fn trimmed(&self, name: &str) -> Option<&str> {
        self.get(name).map(str::trim).filter(|it| !it.is_empty())
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, Error> {
        let parsed = self.trimmed(name).map(str::parse).transpose();
        parsed.map_err(|_| Error::invalid(format!("{name} must be a whole number")))
    }

    /// Requires the `csrf` field to hold the token derived from `cookie`, which another site cannot
    /// read. Also refuses a request that `Sec-Fetch-Site` marks as coming from another origin.
    pub fn check_csrf(&self, cookie: Option<&str>, headers: &HeaderMap) -> Result<(), Error> {
        let site = headers.get("sec-fetch-site");
        let is_cross_origin = site.is_some_and(|site| site != "same-origin" && site != "none");
        let token_matches = cookie.zip(self.get("csrf")).is_some_and(|(cookie, given)| {
            crypto::constant_time_eq(&crypto::sha256(csrf_token(cookie)), &crypto::sha256(given))
        });
        if token_matches && !is_cross_origin {
            return Ok(());
        }
        let hint =
            "the form is out of date or from another site, so nothing was done; load it again";
        Err(Error::new(ErrorKind::Forbidden, hint))
    }
}

/// The hidden field that carries the CSRF token derived from `cookie`.
pub fn csrf_input(cookie: &str) -> Markup {
    html! { input type="hidden" name="csrf" value=(csrf_token(cookie)); }
}

fn csrf_token(cookie: &str) -> String {
    crypto::base64url(crypto::sha256(format!("form {cookie}")))
}
