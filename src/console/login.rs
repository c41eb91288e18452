//! Login to the console, with a token or through OIDC, and logout.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect, Response};
use maud::html;

use super::form::{FormFields, csrf_input};
use super::layout::{self, PageResponse};
use super::session::SessionRequest;
use super::{components, cookies, links};
use crate::api::{App, CallerAddress};
use crate::authority::Authority;
use crate::authority::logins::LoginCredential;
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::identity::LoginAttempt;
use crate::text::printable;

/// A request to one of the login routes, which need no session.
struct LoginRequest<'a> {
    authority: &'a Authority,
    head: Parts,
    fields: FormFields,
    client_ip: IpAddr,
}

/// Defines an axum handler for each named method of [`LoginRequest`]. If the method fails, the
/// handler shows the login form again with the error.
macro_rules! login_handlers {
    ($($name:ident),*) => {$(
        pub async fn $name(State(app): State<App>, CallerAddress(client_ip): CallerAddress, request: Request) -> Response {
            let (head, fields) = match FormFields::read(request).await {
                Ok(parsed) => parsed,
                Err(error) => return layout::error_page(error),
            };
            let login = LoginRequest { authority: app.authority(), head, fields, client_ip };
            login.$name().await.unwrap_or_else(|error| {
                tracing::info!(cause = %error, "a login to the console failed");
                login.login_form(Some(error))
            })
        }
    )*};
}

login_handlers!(page, submit_token, begin_oidc, oidc_callback);

pub async fn log_out(request: &SessionRequest) -> Result<PageResponse, Error> {
    request
        .authority
        .logins
        .log_out(&request.session_secret)
        .await?;
    let mut response = Redirect::to("/console/login").into_response();
    cookies::SESSION.clear(&request.authority, &mut response);
    Ok(PageResponse::raw(response))
}

impl LoginRequest<'_> {
    /// Shows the login form. If login links are enabled, as in the demo, a `token` field logs in.
    async fn page(&self) -> Result<Response, Error> {
        match self
            .fields
            .get("token")
            .filter(|_| self.authority.console.login_links)
        {
            Some(token) => {
                self.start_session(LoginCredential::Bearer(token), self.fields.get("next"))
                    .await
            }
            None => Ok(self.login_form(None)),
        }
    }

    async fn submit_token(&self) -> Result<Response, Error> {
        self.fields
            .check_csrf(self.cookie(cookies::LOGIN_CSRF), &self.head.headers)?;
        let token = self.fields.trimmed("token").unwrap_or_default();
        let result = self
            .start_session(LoginCredential::Bearer(token), self.fields.get("next"))
            .await;
        result.map_err(|error| match error.kind {
            ErrorKind::Unauthenticated => Error::new(
                error.kind,
                "that is neither an operator's token nor a principal's current API key",
            ),
            _ => error,
        })
    }

    async fn begin_oidc(&self) -> Result<Response, Error> {
        let (url, LoginAttempt(secret)) = self.authority.logins.begin_oidc_login().await?;
        let mut response = Redirect::to(&url).into_response();
        let next = crypto::base64url(safe_redirect_target(self.fields.get("next")));
        cookies::OIDC_ATTEMPT.set(self.authority, &mut response, &format!("{secret}.{next}"));
        Ok(response)
    }

    async fn oidc_callback(&self) -> Result<Response, Error> {
        let unauthenticated = |hint: String| Error::new(ErrorKind::Unauthenticated, hint);
        let Some((secret, next)) = self
            .cookie(cookies::OIDC_ATTEMPT)
            .and_then(|it| it.split_once('.'))
        else {
            let issuer = &self.authority.issuer;
            return Err(unauthenticated(format!(
                "this login took too long, or was not begun at {issuer}; start again"
            )));
        };
        let (Some(state), Some(code)) = (self.fields.get("state"), self.fields.get("code")) else {
            let provider_error = printable(self.fields.get("error").unwrap_or("no code"), 40);
            return Err(unauthenticated(format!(
                "the identity provider did not log you in ({provider_error})"
            )));
        };
        let next = crypto::from_base64url(next).and_then(|bytes| String::from_utf8(bytes).ok());
        let attempt = LoginAttempt(secret.to_owned());
        let mut response = self
            .start_session(
                LoginCredential::AuthorizationCode {
                    attempt,
                    state,
                    code,
                },
                next.as_deref(),
            )
            .await?;
        cookies::OIDC_ATTEMPT.clear(self.authority, &mut response);
        Ok(response)
    }

    async fn start_session(
        &self,
        credential: LoginCredential<'_>,
        next: Option<&str>,
    ) -> Result<Response, Error> {
        let secret = self
            .authority
            .logins
            .log_in(credential, self.client_ip)
            .await?;
        let mut response = Redirect::to(safe_redirect_target(next)).into_response();
        cookies::SESSION.set(self.authority, &mut response, &secret);
        Ok(response)
    }

    fn login_form(&self, error: Option<Error>) -> Response {
        let (existing_secret, new_secret) = (
            self.cookie(cookies::LOGIN_CSRF),
            crypto::base64url(crypto::random::<32>()),
        );
        let (next, has_oidc) = (
            safe_redirect_target(self.fields.get("next")),
            self.authority.console.oidc.is_some(),
        );
        let body = html! {
            main.gate {
                (layout::logo_link())
                section.card.narrow {
                    h1 { "Log in to the console" }
                    @if let Some(error) = &error { (components::error_notice(error)) }
                    @if has_oidc {
                        a.button.primary href=(links::with_query("/console/login/oidc", &[("next", Some(next))])) { "Log in with single sign-on" }
                        p.or { "or" }
                    }
                    form.stack method="post" action="/console/login" {
                        (csrf_input(existing_secret.unwrap_or(&new_secret)))
                        input type="hidden" name="next" value=(next);
                        label for="token" { "Operator token or API key" }
                        input #token type="password" name="token" autocomplete="current-password" required autofocus[!has_oidc];
                        button.primary[!has_oidc] { "Log in" }
                    }
                }
            }
        };
        let mut response = layout::render_document("Log in", body, error);
        if existing_secret.is_none() {
            cookies::LOGIN_CSRF.set(self.authority, &mut response, &new_secret);
        }
        response
    }

    fn cookie(&self, cookie: cookies::ConsoleCookie) -> Option<&str> {
        cookie.get(self.authority, &self.head.headers)
    }
}

/// Returns `next` if it is a console path, and the overview otherwise, to prevent an open redirect.
fn safe_redirect_target(next: Option<&str>) -> &str {
    let is_console_path = |next: &&str| {
        (next.starts_with("/console/") || next.starts_with("/console?"))
            && next.len() <= 2048
            && next.bytes().all(|byte| byte.is_ascii_graphic())
    };
    next.filter(is_console_path).unwrap_or("/console")
}
