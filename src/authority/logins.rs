//! People's logins to the console. They are kept in the store, so every replica honours them.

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

const FAILURES_PER_MINUTE: u32 = 10;

pub struct ConsoleSettings {
    pub enabled: bool,
    pub session_hours: u32,
    pub oidc: Option<OidcLogin>,
    /// A link may carry an operator's token. Only the demo sets this.
    pub login_links: bool,
}

/// How somebody shows who they are.
pub enum LoginCredential<'a> {
    /// An operator's token or a principal's API key.
    Bearer(&'a str),
    /// What the identity provider sent them back with.
    Code {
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

    /// Gives the secret of a new session.
    pub async fn log_in(&self, proof: LoginCredential<'_>, from: IpAddr) -> Result<String, Error> {
        // Counted before it is tried, so that guesses sent together cannot pass the limit.
        self.count_login(from, true).await?;
        let (who, basis) = match proof {
            LoginCredential::Bearer(bearer) => (
                self.managers.authenticate(bearer).await?,
                crypto::sha256(bearer),
            ),
            LoginCredential::Code {
                attempt,
                state,
                code,
            } => {
                let oidc = self.oidc_login()?;
                let id = oidc.finish(attempt, state, code, self.clock.now()).await;
                let id = id.map_err(Error::of_client);
                // While the provider is down, operators need their attempts for logging in by token.
                if id.as_ref().is_err_and(Error::is_fault) {
                    self.count_login(from, false).await?;
                }
                (Manager::Operator(id?), oidc.fingerprint())
            }
        };
        self.count_login(from, false).await?;
        tracing::info!(%who, "logged in to the console");
        let keep_ms = i64::from(self.settings.session_hours) * HOUR_MS;
        let session = LoginSession {
            who,
            until: self.clock.now().plus_ms(keep_ms),
            basis,
        };
        let secret = crypto::base64url(crypto::random::<32>());
        let (scope, key) = session_location(&secret);
        self.transactions
            .create(&scope, key, session, Some(keep_ms))
            .await?;
        Ok(secret)
    }

    /// Where to send the browser, and what it must bring back. Nothing is stored.
    pub async fn begin_oidc_login(&self) -> Result<(String, LoginAttempt), Error> {
        Ok(self.oidc_login()?.begin(self.clock.now()).await?)
    }

    /// Whose session this is, if it still holds.
    pub async fn find_session(&self, secret: &str) -> Result<Option<Manager>, Error> {
        let (scope, key) = session_location(secret);
        let session = self.transactions.get(&scope, &key).await?;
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
        let holds = by_oidc
            || self
                .managers
                .find_by_secret_hash(&basis, who.principal())
                .await?
                .as_ref()
                == Some(&who);
        Ok(holds.then_some(who))
    }

    pub async fn log_out(&self, secret: &str) -> Result<(), Error> {
        let ((scope, _), secret) = (session_location(secret), secret.to_owned());
        let ended = self.transactions.transact(&scope, Vec::new(), move |txn| {
            txn.delete(session_location(&secret).1);
            Ok(())
        });
        ended.await
    }

    fn oidc_login(&self) -> Result<&OidcLogin, Error> {
        let none = || {
            Error::new(
                ErrorKind::NotFound,
                "no identity provider is set up in [console.oidc]",
            )
        };
        self.settings.oidc.as_ref().ok_or_else(none)
    }

    /// Counts an attempt, or takes back one that has succeeded.
    async fn count_login(&self, from: IpAddr, attempt: bool) -> Result<(), Error> {
        let network = network_of(from);
        let scope = format!("\nlogins {network}");
        let key = move || MinuteCount::logins_key(&network);
        let counted = self.transactions.transact(&scope, vec![key().into_name()], move |txn| {
            let (mut count, now) = (txn.cloned(&key())?.unwrap_or_default(), txn.now());
            if attempt {
                count.admit(1, FAILURES_PER_MINUTE, now).map_err(|retry_after_seconds| {
                    let hint = format!("too many logins from this address have failed; try again in {retry_after_seconds} s");
                    Error::new(ErrorKind::RateLimited { retry_after_seconds }, hint)
                })?;
            } else {
                count.take_back();
            }
            txn.put_until(key(), count, now.plus_ms(MINUTE_MS));
            Ok(())
        });
        counted.await
    }
}
