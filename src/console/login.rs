//! Logging in and out.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect, Response};
use maud::html;

use super::layout::{self, Reply};
use super::visit::{Fields, Visit, form_guard};
use super::{cookies, links, parts};
use crate::api::{App, CallerAddress};
use crate::authority::Authority;
use crate::authority::logins::LoginCredential;
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::identity::LoginAttempt;
use crate::text::printable;

/// A request from somebody who is not logged in yet.
struct Arrival<'a> {
    authority: &'a Authority,
    request: Parts,
    fields: Fields,
    from: IpAddr,
}

/// Makes a handler of a method of [`Arrival`]. An error shows the form again, with its cause.
macro_rules! handler {
    ($($name:ident),*) => {$(
        pub async fn $name(State(app): State<App>, CallerAddress(from): CallerAddress, request: Request) -> Response {
            let (request, fields) = match Fields::read(request).await {
                Ok(read) => read,
                Err(error) => return layout::refusal(error),
            };
            let arrival = Arrival { authority: app.authority(), request, fields, from };
            arrival.$name().await.unwrap_or_else(|error| {
                tracing::info!(cause = %error, "a login to the console failed");
                arrival.form(Some(error))
            })
        }
    )*};
}

handler!(page, with_token, begin, callback);

pub async fn out(visit: &Visit) -> Result<Reply, Error> {
    visit.authority.logins.log_out(&visit.session).await?;
    let mut response = Redirect::to("/console/login").into_response();
    cookies::SESSION.clear(&visit.authority, &mut response);
    Ok(Reply::other(response))
}

impl Arrival<'_> {
    async fn page(&self) -> Result<Response, Error> {
        match self
            .fields
            .exact("token")
            .filter(|_| self.authority.console.login_links)
        {
            Some(token) => {
                self.enter(LoginCredential::Bearer(token), self.fields.exact("next"))
                    .await
            }
            None => Ok(self.form(None)),
        }
    }

    async fn with_token(&self) -> Result<Response, Error> {
        self.fields
            .check_form(self.cookie(cookies::VISITOR), &self.request.headers)?;
        let token = self.fields.typed("token").unwrap_or_default();
        let entered = self
            .enter(LoginCredential::Bearer(token), self.fields.exact("next"))
            .await;
        entered.map_err(|error| match error.kind {
            ErrorKind::Unauthenticated => Error::new(
                error.kind,
                "that is neither an operator's token nor a principal's current API key",
            ),
            _ => error,
        })
    }

    async fn begin(&self) -> Result<Response, Error> {
        let (url, LoginAttempt(secret)) = self.authority.logins.begin_oidc_login().await?;
        let mut response = Redirect::to(&url).into_response();
        let next = crypto::base64url(own_page(self.fields.exact("next")));
        cookies::ATTEMPT.set(self.authority, &mut response, &format!("{secret}.{next}"));
        Ok(response)
    }

    async fn callback(&self) -> Result<Response, Error> {
        let refuse = |hint: String| Error::new(ErrorKind::Unauthenticated, hint);
        let Some((secret, next)) = self
            .cookie(cookies::ATTEMPT)
            .and_then(|it| it.split_once('.'))
        else {
            let issuer = &self.authority.issuer;
            return Err(refuse(format!(
                "this login took too long, or was not begun at {issuer}; start again"
            )));
        };
        let (Some(state), Some(code)) = (self.fields.exact("state"), self.fields.exact("code"))
        else {
            let said = printable(self.fields.exact("error").unwrap_or("no code"), 40);
            return Err(refuse(format!(
                "the identity provider did not log you in ({said})"
            )));
        };
        let next = crypto::from_base64url(next).and_then(|bytes| String::from_utf8(bytes).ok());
        let attempt = LoginAttempt(secret.to_owned());
        let mut response = self
            .enter(
                LoginCredential::Code {
                    attempt,
                    state,
                    code,
                },
                next.as_deref(),
            )
            .await?;
        cookies::ATTEMPT.clear(self.authority, &mut response);
        Ok(response)
    }

    async fn enter(
        &self,
        proof: LoginCredential<'_>,
        next: Option<&str>,
    ) -> Result<Response, Error> {
        let secret = self.authority.logins.log_in(proof, self.from).await?;
        let mut response = Redirect::to(own_page(next)).into_response();
        cookies::SESSION.set(self.authority, &mut response, &secret);
        Ok(response)
    }

    fn form(&self, error: Option<Error>) -> Response {
        let (known, fresh) = (
            self.cookie(cookies::VISITOR),
            crypto::base64url(crypto::random::<32>()),
        );
        let (next, oidc) = (
            own_page(self.fields.exact("next")),
            self.authority.console.oidc.is_some(),
        );
        let body = html! {
            main.gate {
                (layout::brand())
                section.card.narrow {
                    h1 { "Log in to the console" }
                    @if let Some(error) = &error { (parts::problem(error)) }
                    @if oidc {
                        a.button.primary href=(links::with("/console/login/oidc", &[("next", Some(next))])) { "Log in with single sign-on" }
                        p.or { "or" }
                    }
                    form.stack method="post" action="/console/login" {
                        (form_guard(known.unwrap_or(&fresh)))
                        input type="hidden" name="next" value=(next);
                        label for="token" { "Operator token or API key" }
                        input #token type="password" name="token" autocomplete="current-password" required autofocus[!oidc];
                        button.primary[!oidc] { "Log in" }
                    }
                }
            }
        };
        let mut response = layout::respond("Log in", body, error);
        if known.is_none() {
            cookies::VISITOR.set(self.authority, &mut response, &fresh);
        }
        response
    }

    fn cookie(&self, cookie: cookies::Cookie) -> Option<&str> {
        cookie.get(self.authority, &self.request.headers)
    }
}

/// A login leads only to a page of the console.
fn own_page(next: Option<&str>) -> &str {
    let is_own = |next: &&str| {
        (next.starts_with("/console/") || next.starts_with("/console?"))
            && next.len() <= 2048
            && next.bytes().all(|byte| byte.is_ascii_graphic())
    };
    next.filter(is_own).unwrap_or("/console")
}
