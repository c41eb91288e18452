//! Extracts the form parameters of an OAuth request, and authenticates the client that sent it.

use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;

use super::error::OAuthError;
use crate::api::{App, access, extract};
use crate::authority::callers::Client;
use crate::error::Error;

const FORM_MEDIA_TYPE: &str = "application/x-www-form-urlencoded";

pub struct OAuthRequest {
    /// The authenticated client. `None` if the request carries no client secret.
    pub client: Option<Arc<Client>>,
    pub parts: Parts,
    /// Decoded names and values, in the order sent. No value is empty.
    fields: Vec<(String, String)>,
}

impl OAuthRequest {
    /// The value of a parameter, which must not be repeated (RFC 6749 section 3.2).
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

    /// A required token, trimmed, because one that was read from a file often ends in a newline.
    pub fn token(&self, name: &str) -> Result<&str, Error> {
        self.required(name).map(str::trim)
    }

    pub fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let matching = self.fields.iter().filter(move |(key, _)| key == name);
        matching.map(|(_, value)| value.as_str())
    }

    /// Accepts the client secret by HTTP Basic or in the form (RFC 6749 section 2.3.1).
    fn authenticate_client(&self, app: &App) -> Result<Option<Arc<Client>>, Error> {
        let basic = access::authenticate_basic_client(app.authority(), &self.parts.headers)?;
        match (
            basic,
            self.optional("client_id")?,
            self.optional("client_secret")?,
        ) {
            (Some(_), _, Some(_)) => Err(Error::invalid(
                "send the client secret by Basic or in the form, not both",
            )),
            (Some(client), Some(id), None) if id != client.id => Err(access::invalid_client()),
            (basic, _, None) => Ok(basic),
            (None, id, Some(secret)) => {
                let callers = &app.authority().callers;
                id.and_then(|id| callers.authenticate_client(id, secret))
                    .map(Some)
                    .ok_or_else(access::invalid_client)
            }
        }
    }
}

/// Drops parameters with an empty value, which count as omitted (RFC 6749 section 3.2).
fn parse_form(body: Vec<u8>) -> Vec<(String, String)> {
    // Invalid UTF-8 is replaced first, so that a raw byte and an escape never form one character.
    let text = String::from_utf8(body)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
    form_urlencoded::parse(text.as_bytes())
        .into_owned()
        .filter(|(_, value)| !value.is_empty())
        .collect()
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
        if media_type
            .is_some_and(|media_type| !media_type.trim().eq_ignore_ascii_case(FORM_MEDIA_TYPE))
        {
            return Err(
                Error::invalid(format!("the body must be a form: {FORM_MEDIA_TYPE}")).into(),
            );
        }
        let mut request = Self {
            client: None,
            parts,
            fields: parse_form(bytes),
        };
        request.client = request.authenticate_client(app)?;
        Ok(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(body: &[u8]) -> OAuthRequest {
        OAuthRequest {
            client: None,
            parts: Request::new(()).into_parts().0,
            fields: parse_form(body.to_vec()),
        }
    }

    #[test]
    fn an_empty_parameter_is_absent_and_a_repeated_one_is_refused() {
        let request = request(b"empty=&bare&&once=&once=1&twice=1&tw%69ce=1");
        assert!(!request.has("empty") && request.required("bare").is_err());
        assert_eq!(request.required("once").unwrap(), "1");
        assert!(request.optional("twice").is_err());
    }

    #[test]
    fn values_are_decoded_and_invalid_utf8_is_replaced() {
        let request = request(b"a=x+%C3%A9=%zz&b=\xC3%A9&token=t%0A");
        assert_eq!(request.required("a").unwrap(), "x \u{e9}=%zz");
        assert_eq!(request.required("b").unwrap(), "\u{fffd}\u{fffd}");
        assert_eq!(request.token("token").unwrap(), "t");
    }
}
