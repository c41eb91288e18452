//! A request from somebody who is logged in, and the fields that came with it.

use std::str::FromStr;
use std::sync::Arc;

use axum::extract::Request;
use axum::http::HeaderMap;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use percent_encoding::percent_decode_str;

use super::{cookies, layout, links};
use crate::api::{App, body_bytes};
use crate::authority::Authority;
use crate::clock::Time;
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::model::manager::Manager;
use crate::trust::Policy;

pub struct Visit {
    pub authority: Arc<Authority>,
    pub by: Manager,
    pub now: Time,
    pub fields: Fields,
    pub request: Parts,
    pub session: String,
}

/// Those of the form, then those of the query.
pub struct Fields(Vec<(String, String)>);

impl Visit {
    /// Without a session the answer leads to the login, and a forged form is refused.
    pub async fn of(app: App, request: Request) -> Result<Self, Box<Response>> {
        let authority = app.authority().clone();
        let refuse = |error| Box::new(layout::refusal(error));
        let (request, fields) = Fields::read(request).await.map_err(refuse)?;
        let session = cookies::SESSION
            .get(&authority, &request.headers)
            .map(str::to_owned);
        let by = match &session {
            Some(secret) => authority
                .logins
                .find_session(secret)
                .await
                .map_err(refuse)?,
            None => None,
        };
        let (Some(by), Some(session)) = (by, session) else {
            let here = request.uri.path_and_query().map(|it| it.as_str());
            let next = here.filter(|here| request.method.is_safe() && *here != "/console");
            return Err(Box::new(
                Redirect::to(&links::with("/console/login", &[("next", next)])).into_response(),
            ));
        };
        if !request.method.is_safe() {
            fields
                .check_form(Some(&session), &request.headers)
                .map_err(refuse)?;
        }
        Ok(Self {
            now: authority.now(),
            authority,
            by,
            fields,
            request,
            session,
        })
    }

    pub fn policy(&self) -> &Policy {
        &self.authority.policy
    }

    /// The end of the path.
    pub fn last_segment(&self) -> String {
        let segment = self
            .request
            .uri
            .path()
            .rsplit('/')
            .next()
            .unwrap_or_default();
        percent_decode_str(segment).decode_utf8_lossy().into_owned()
    }

    /// What every form that posts must hold.
    pub fn form_guard(&self) -> Markup {
        form_guard(&self.session)
    }
}

impl Fields {
    pub async fn read(request: Request) -> Result<(Parts, Self), Error> {
        let (request, body) = request.into_parts();
        let (form, query) = (
            body_bytes(&request, body).await?,
            request.uri.query().unwrap_or_default(),
        );
        let fields = form_urlencoded::parse(&form).chain(form_urlencoded::parse(query.as_bytes()));
        let fields = fields
            .map(|(name, value)| (name.into_owned(), value.into_owned()))
            .collect();
        Ok((request, Self(fields)))
    }

    /// Exactly as it was sent, as an id must be. An empty field is an absent one.
    pub fn exact(&self, name: &str) -> Option<&str> {
        let found = self
            .0
            .iter()
            .find(|(given, value)| given == name && !value.is_empty());
        found.map(|(_, value)| value.as_str())
    }

    /// What a person typed or pasted, without the space around it.
    pub fn typed(&self, name: &str) -> Option<&str> {
        self.exact(name).map(str::trim).filter(|it| !it.is_empty())
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, Error> {
        let parsed = self.typed(name).map(str::parse).transpose();
        parsed.map_err(|_| Error::invalid(format!("{name} must be a whole number")))
    }

    /// A form must hold a value that follows from a cookie, which another site cannot read.
    pub fn check_form(&self, cookie: Option<&str>, headers: &HeaderMap) -> Result<(), Error> {
        let site = headers.get("sec-fetch-site");
        let foreign = site.is_some_and(|site| site != "same-origin" && site != "none");
        let matches = cookie
            .zip(self.exact("csrf"))
            .is_some_and(|(cookie, given)| {
                crypto::constant_time_eq(
                    &crypto::sha256(guard_value(cookie)),
                    &crypto::sha256(given),
                )
            });
        if matches && !foreign {
            return Ok(());
        }
        let hint =
            "the form is out of date or from another site, so nothing was done; load it again";
        Err(Error::new(ErrorKind::Forbidden, hint))
    }
}

pub fn form_guard(cookie: &str) -> Markup {
    html! { input type="hidden" name="csrf" value=(guard_value(cookie)); }
}

fn guard_value(cookie: &str) -> String {
    crypto::base64url(crypto::sha256(format!("form {cookie}")))
}
