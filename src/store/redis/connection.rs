//! One pipelined connection, dialled again whenever it fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ErrorKind, FromRedisValue, RedisError, ServerErrorKind,
};
use tokio::sync::Mutex;

use super::{commit, identity};
use crate::store::{Partition, StoreError};

/// For dialling, asking and asking again, so that callers hear within two seconds.
const DEADLINE: Duration = Duration::from_millis(1_500);

pub struct Connector {
    client: Client,
    replica: identity::Replica,
    current: ArcSwapOption<Session>,
    dialling: Mutex<()>,
}

pub struct Session {
    connection: MultiplexedConnection,
    dialled: Instant,
    /// The second since `dialled` in which the server was last found fit.
    checked_second: AtomicU64,
    checking: Mutex<()>,
    /// What every partition of our data set holds under its identity key.
    pub identity: String,
}

impl Connector {
    pub fn new(url: &str, replica: identity::Replica) -> Result<Self, StoreError> {
        // The URL may hold a password, so it is never repeated.
        let client = Client::open(url).map_err(|_| {
            StoreError::Unusable("`store` is not a Redis URL such as redis://127.0.0.1:6379".into())
        })?;
        Ok(Self {
            client,
            replica,
            current: ArcSwapOption::empty(),
            dialling: Mutex::default(),
        })
    }

    /// Sends the command that `build` makes from the identity to the partition's primary. After a
    /// failure that a new connection can mend, it is sent once more; the script knows a commit it
    /// has seen.
    pub async fn query<T: FromRedisValue>(
        &self,
        _partition: Partition,
        build: impl Fn(&str) -> Cmd,
    ) -> Result<(T, Arc<Session>), StoreError> {
        let attempts = async {
            let mut first = true;
            loop {
                let session = self.session().await?;
                let mut connection = session.connection.clone();
                match build(&session.identity).query_async(&mut connection).await {
                    Ok(answer) => return Ok((answer, session)),
                    Err(error) if needs_new_connection(&error) => {
                        self.current.compare_and_swap(&Some(session), None);
                        if !std::mem::take(&mut first) {
                            return Err(self.unavailable(error));
                        }
                    }
                    Err(error) => {
                        return Err(
                            needs_operator(&error).unwrap_or_else(|| self.unavailable(error))
                        );
                    }
                }
            }
        };
        tokio::time::timeout(DEADLINE, attempts)
            .await
            .unwrap_or_else(|_| {
                self.current.store(None);
                Err(self.unavailable("no answer in time"))
            })
    }

    pub async fn reset(&self) -> Result<(), StoreError> {
        let reset = async { identity::reset(&mut self.dial().await?, &self.replica).await };
        let timed = tokio::time::timeout(DEADLINE, reset).await;
        timed.unwrap_or_else(|_| Err(self.unavailable("no answer in time")))
    }

    async fn session(&self) -> Result<Arc<Session>, StoreError> {
        if let Some(session) = self.current.load_full() {
            if session.is_fit().await {
                return Ok(session);
            }
            self.current.compare_and_swap(&Some(session), None);
        }
        let _alone = self.dialling.lock().await;
        if let Some(session) = self.current.load_full() {
            return Ok(session);
        }
        let mut connection = self.dial().await?;
        let identity = identity::establish(&mut connection, &self.replica).await?;
        commit::SCRIPT
            .prepare_invoke()
            .load_async(&mut connection)
            .await?;
        let session = Arc::new(Session {
            connection,
            dialled: Instant::now(),
            checked_second: AtomicU64::new(0),
            checking: Mutex::default(),
            identity,
        });
        self.current.store(Some(session.clone()));
        Ok(session)
    }

    async fn dial(&self) -> Result<MultiplexedConnection, StoreError> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let dialled = self
            .client
            .get_multiplexed_async_connection_with_config(&config)
            .await;
        dialled.map_err(|error| match error.kind() {
            ErrorKind::AuthenticationFailed => {
                StoreError::Unusable("Redis refused the user name or password in `store`".into())
            }
            _ => self.unavailable(error),
        })
    }

    fn unavailable(&self, cause: impl std::fmt::Display) -> StoreError {
        let address = self.client.get_connection_info().addr();
        StoreError::Unavailable(format!("Redis at {address}: {cause}"))
    }
}

impl Session {
    /// A primary that was demoted still answers reads, from data that no kill reaches. So the
    /// server is asked about itself in each second that it is used.
    async fn is_fit(&self) -> bool {
        let second = self.dialled.elapsed().as_secs();
        if self.checked_second.load(Ordering::Relaxed) >= second {
            return true;
        }
        let _alone = self.checking.lock().await;
        let fit = self.checked_second.load(Ordering::Relaxed) >= second
            || identity::check_server(&mut self.connection.clone())
                .await
                .is_ok();
        if fit {
            self.checked_second.fetch_max(second, Ordering::Relaxed);
        }
        fit
    }
}

impl From<RedisError> for StoreError {
    fn from(error: RedisError) -> Self {
        needs_operator(&error).unwrap_or_else(|| Self::Unavailable(format!("Redis: {error}")))
    }
}

fn needs_operator(error: &RedisError) -> Option<StoreError> {
    let cause = match error.code()? {
        "OOM" => "Redis has reached its maxmemory and takes no writes; give it more",
        "MOVED" => "Redis is a cluster of several nodes; `store` must be a single primary",
        _ => return None,
    };
    Some(StoreError::Unusable(cause.into()))
}

/// `NOSCRIPT` follows a restart or a flush, and dialling loads the script. `READONLY` comes from
/// a demoted primary, and dialling resolves the name again.
fn needs_new_connection(error: &RedisError) -> bool {
    use ServerErrorKind::{NoScript, ReadOnly};
    error.is_io_error()
        || error.is_unrecoverable_error()
        || matches!(error.kind(), ErrorKind::Server(NoScript | ReadOnly))
}
