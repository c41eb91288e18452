//! Authenticates a console request by its session cookie.

use std::sync::Arc;

use axum::extract::Request;
use axum::http::request::Parts;
use maud::Markup;
use percent_encoding::percent_decode_str;

use super::form::{self, FormFields};
use super::{cookies, format, links};
use crate::api::App;
use crate::authority::Authority;
use crate::clock::Time;
use crate::error::Error;
use crate::model::manager::Manager;
use crate::trust::Policy;

/// A request with a valid session. Unless its method is safe, it has also passed the CSRF check.
pub struct SessionRequest {
    pub authority: Arc<Authority>,
    /// The operator or principal who is logged in.
    pub by: Manager,
    pub now: Time,
    pub fields: FormFields,
    pub head: Parts,
    pub session_secret: String,
}

/// Why a request did not become a [`SessionRequest`].
pub enum SessionRejection {
    /// There is no valid session, so the browser should be redirected to `login_url`.
    LoginRequired { login_url: String },
    /// The body or the session could not be read, or the CSRF check failed.
    Failed(Error),
}

impl From<Error> for SessionRejection {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl SessionRequest {
    pub async fn authenticate(app: App, request: Request) -> Result<Self, SessionRejection> {
        let authority = app.authority().clone();
        let (head, fields) = FormFields::read(request).await?;
        let session_secret = cookies::SESSION
            .get(&authority, &head.headers)
            .map(str::to_owned);
        let by = match &session_secret {
            Some(secret) => authority.logins.find_session(secret).await?,
            None => None,
        };
        let (Some(by), Some(session_secret)) = (by, session_secret) else {
            let target = head.uri.path_and_query().map(|it| it.as_str());
            let next = target.filter(|target| head.method.is_safe() && *target != "/console");
            let login_url = links::with_query("/console/login", &[("next", next)]);
            return Err(SessionRejection::LoginRequired { login_url });
        };
        if !head.method.is_safe() {
            fields.check_csrf(Some(&session_secret), &head.headers)?;
        }
        Ok(Self {
            now: authority.now(),
            authority,
            by,
            fields,
            head,
            session_secret,
        })
    }

    pub fn policy(&self) -> &Policy {
        &self.authority.policy
    }

    /// Formats an amount in the policy's base currency.
    pub fn money(&self, cents: u64) -> String {
        format::money(self.policy(), cents)
    }

    /// The last segment of the path, percent-decoded.
    pub fn last_path_segment(&self) -> String {
        let segment = self.head.uri.path().rsplit('/').next().unwrap_or_default();
        percent_decode_str(segment).decode_utf8_lossy().into_owned()
    }

    /// The hidden CSRF field that every POST form must include.
    pub fn csrf_input(&self) -> Markup {
        form::csrf_input(&self.session_secret)
    }
}
