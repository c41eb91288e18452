//! The form of an OAuth request, and the client that it authenticates.

use std::ops::Range;
use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;

use super::error::OAuthError;
use crate::api::{App, access, extract};
use crate::authority::callers::Client;
use crate::error::Error;

const FORM: &str = "application/x-www-form-urlencoded";

pub struct OAuthRequest {
    /// Present only if it has authenticated.
    pub client: Option<Arc<Client>>,
    pub parts: Parts,
    /// The body, followed by the decoded form of whatever in it is escaped.
    text: String,
    /// Where each name and its value are in `text`.
    fields: Vec<[Range<usize>; 2]>,
}

impl OAuthRequest {
    /// RFC 6749 section 3.2: an empty value is an absent one, and a repeated one is an error.
    pub fn optional(&self, name: &str) -> Result<Option<&str>, Error> {
        let mut values = self.all(name);
        match (values.next(), values.next()) {
            (first, None) => Ok(first),
            _ => Err(Error::invalid(format!("{name} is given more than once"))),
        }
    }

    pub fn required(&self, name: &str) -> Result<&str, Error> {
        self.optional(name)?
            .ok_or_else(|| Error::invalid(format!("{name} is missing")))
    }

    /// A token, without the line end that it gains when it is read from a file.
    pub fn token(&self, name: &str) -> Result<&str, Error> {
        self.required(name).map(str::trim)
    }

    pub fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.fields.iter().filter_map(move |field| {
            let [key, value] = field.clone().map(|range| self.text.get(range));
            value.filter(|value| key == Some(name) && !value.is_empty())
        })
    }

    fn authenticate(&self, app: &App) -> Result<Option<Arc<Client>>, Error> {
        let basic = access::basic_client(app.authority(), &self.parts.headers)?;
        match (
            basic,
            self.optional("client_id")?,
            self.optional("client_secret")?,
        ) {
            (Some(_), _, Some(_)) => Err(Error::invalid(
                "send the client secret by Basic or in the form, not both",
            )),
            (Some(client), Some(id), None) if id != client.id => Err(access::wrong_client()),
            (basic, _, None) => Ok(basic),
            (None, id, Some(secret)) => {
                let callers = &app.authority().callers;
                id.and_then(|id| callers.client(id, secret))
                    .map(Some)
                    .ok_or_else(access::wrong_client)
            }
        }
    }
}

/// A token is long and has nothing to decode, so it is left where it is.
pub fn read_form(body: Vec<u8>) -> (String, Vec<[Range<usize>; 2]>) {
    let mut text = String::from_utf8(body)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
    let (mut fields, mut decoded, mut start) = (Vec::new(), String::new(), 0);
    for pair in text.split('&') {
        let end = start + pair.len();
        if memchr::memchr2(b'%', b'+', pair.as_bytes()).is_some() {
            let parts = form_urlencoded::parse(pair.as_bytes()).next();
            fields.push(<[_; 2]>::from(parts.unwrap_or_default()).map(|part| {
                let at = text.len() + decoded.len();
                decoded.push_str(&part);
                at..at + part.len()
            }));
        } else if let Some(equals) = pair.find('=') {
            fields.push([start..start + equals, start + equals + 1..end]);
        }
        start = end + 1;
    }
    text.push_str(&decoded);
    (text, fields)
}

impl FromRequest<App> for OAuthRequest {
    type Rejection = OAuthError;

    async fn from_request(request: Request, app: &App) -> Result<Self, OAuthError> {
        let (parts, body) = request.into_parts();
        let bytes = extract::body_bytes(&parts, body).await?;
        let media_type = parts
            .headers
            .get(CONTENT_TYPE)
            .and_then(|value| value.to_str().ok()?.split(';').next());
        if media_type.is_some_and(|media_type| !media_type.trim().eq_ignore_ascii_case(FORM)) {
            return Err(Error::invalid(format!("the body must be a form: {FORM}")).into());
        }
        let (text, fields) = read_form(bytes);
        let mut request = Self {
            client: None,
            parts,
            text,
            fields,
        };
        request.client = request.authenticate(app)?;
        Ok(request)
    }
}
