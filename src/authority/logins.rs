//! Console logins. Sessions are kept in the store, so they are valid on every replica.

use std::net::IpAddr;
use std::sync::Arc;

use crate::authority::callers::ManagerAuthenticator;
use crate::clock::{Clock, HOUR_MS, MINUTE_MS};
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::identity::{LoginAttempt, OidcLogin};
use crate::model::login_session::{LoginSession, session_location};
use crate::model::manager::Manager;
use crate::model::rate_count::{MinuteCount, network_of};
use crate::txn::Transactions;

const MAX_FAILURES_PER_MINUTE: u32 = 10;

pub struct ConsoleSettings {
    pub enabled: bool,
    pub session_hours: u32,
    pub oidc: Option<OidcLogin>,
    /// Whether a login link may carry an operator's token. Only the demo enables this.
    pub login_links: bool,
}

/// The credential that a person logs in with.
pub enum LoginCredential<'a> {
    /// An operator's token or a principal's API key.
    Bearer(&'a str),
    /// The parameters of the redirect back from the OIDC provider, and the login attempt that they
    /// must match.
    AuthorizationCode {
        attempt: LoginAttempt,
        state: &'a str,
        code: &'a str,
    },
}

/// Starts, checks and ends console sessions.
pub struct LoginService {
    settings: Arc<ConsoleSettings>,
    clock: Clock,
    transactions: Arc<Transactions>,
    managers: Arc<ManagerAuthenticator>,
}

impl LoginService {
    pub fn new(
        settings: Arc<ConsoleSettings>,
        clock: Clock,
        transactions: Arc<Transactions>,
        managers: Arc<ManagerAuthenticator>,
    ) -> Arc<Self> {
        Arc::new(Self {
            settings,
            clock,
            transactions,
            managers,
        })
    }

    /// Verifies the credential, starts a session and returns the session secret.
    pub async fn log_in(
        &self,
        credential: LoginCredential<'_>,
        address: IpAddr,
    ) -> Result<String, Error> {
        // Count the attempt before verifying it, so that concurrent guesses cannot exceed the
        // limit.
        self.update_attempt_count(address, true).await?;
        let (who, basis) = match credential {
            LoginCredential::Bearer(bearer) => (
                self.managers.authenticate(bearer).await?,
                crypto::sha256(bearer),
            ),
            LoginCredential::AuthorizationCode {
                attempt,
                state,
                code,
            } => {
                let oidc = self.oidc_login()?;
                let id = oidc.finish(attempt, state, code, self.clock.now()).await;
                let id = id.map_err(Error::client_auth_failure);
                // Do not count the attempt if the provider is down: operators then need their
                // remaining attempts to log in with a token.
                if id.as_ref().is_err_and(Error::is_server_error) {
                    self.update_attempt_count(address, false).await?;
                }
                (Manager::Operator(id?), oidc.fingerprint())
            }
        };
        self.update_attempt_count(address, false).await?;
        tracing::info!(%who, "logged in to the console");
        let ttl_ms = i64::from(self.settings.session_hours) * HOUR_MS;
        let session = LoginSession {
            who,
            until: self.clock.now().plus_ms(ttl_ms),
            basis,
        };
        let secret = crypto::base64url(crypto::random::<32>());
        let (partition_key, key) = session_location(&secret);
        self.transactions
            .create(&partition_key, key, session, Some(ttl_ms))
            .await?;
        Ok(secret)
    }

    /// Returns the provider URL to redirect the browser to, and the attempt that the browser must
    /// present when it returns. Nothing is stored.
    pub async fn begin_oidc_login(&self) -> Result<(String, LoginAttempt), Error> {
        Ok(self.oidc_login()?.begin(self.clock.now()).await?)
    }

    /// Returns the session's manager, unless the session has expired or the token, API key or OIDC
    /// settings that it was started with have changed.
    pub async fn find_session(&self, secret: &str) -> Result<Option<Manager>, Error> {
        let (partition_key, key) = session_location(secret);
        let session = self.transactions.get(&partition_key, &key).await?;
        let Some(LoginSession { who, basis, .. }) =
            session.filter(|it| self.clock.now() < it.until)
        else {
            return Ok(None);
        };
        let by_oidc = self
            .settings
            .oidc
            .as_ref()
            .is_some_and(|it| it.fingerprint() == basis);
        let is_valid = by_oidc
            || self
                .managers
                .find_by_secret_hash(&basis, who.principal())
                .await?
                .as_ref()
                == Some(&who);
        Ok(is_valid.then_some(who))
    }

    pub async fn log_out(&self, secret: &str) -> Result<(), Error> {
        let ((partition_key, _), secret) = (session_location(secret), secret.to_owned());
        let deleted = self
            .transactions
            .transact(&partition_key, Vec::new(), move |txn| {
                txn.delete(session_location(&secret).1);
                Ok(())
            });
        deleted.await
    }

    fn oidc_login(&self) -> Result<&OidcLogin, Error> {
        let not_configured = || {
            Error::new(
                ErrorKind::NotFound,
                "no identity provider is set up in [console.oidc]",
            )
        };
        self.settings.oidc.as_ref().ok_or_else(not_configured)
    }

    /// Counts a login attempt against the limit for the address's network. If `increment` is false,
    /// it takes one back instead, so that only failed logins count.
    async fn update_attempt_count(&self, address: IpAddr, increment: bool) -> Result<(), Error> {
        let network = network_of(address);
        let partition_key = format!("\nlogins {network}");
        let key = move || MinuteCount::logins_key(&network);
        let counted = self.transactions.transact(&partition_key, vec![key().into_name()], move |txn| {
            let (mut count, now) = (txn.get_cloned(&key())?.unwrap_or_default(), txn.now());
            if increment {
                count.try_acquire(1, MAX_FAILURES_PER_MINUTE, now).map_err(|retry_after_seconds| {
                    let hint = format!("too many logins from this address have failed; try again in {retry_after_seconds} s");
                    Error::new(ErrorKind::RateLimited { retry_after_seconds }, hint)
                })?;
            } else {
                count.release_one();
            }
            txn.put_until(key(), count, now.plus_ms(MINUTE_MS));
            Ok(())
        });
        counted.await
    }
}
