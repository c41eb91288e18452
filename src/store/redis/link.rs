//! Two pipelined connections to one run of one server. A link is never mended, only replaced.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisError, RedisResult, Script, Value, cmd};
use tokio::sync::Mutex;

use super::fitness::Info;
use super::options::{Address, Dialler};
use super::{commit, errors};
use crate::store::StoreError;

static PERMISSIONS: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("permissions.lua")));

/// Shorter than a request's deadline, so that a silent connection is known as the culprit.
const SILENCE: Duration = Duration::from_millis(1_300);
const WAIT_MS: u64 = 500;
/// Firewalls drop an idle connection without a word, and the one for waiting may idle for days.
const KEEP_ALIVE_SECONDS: u64 = 30;

#[derive(Clone, Copy)]
pub enum Channel {
    Main,
    /// `WAIT` covers only its own connection's writes, and holds up all that is sent behind it.
    Waiting,
}

pub struct Link {
    pub address: Address,
    main: MultiplexedConnection,
    waiting: MultiplexedConnection,
    must_be_cluster: bool,
    closed: AtomicBool,
    dialled: Instant,
    /// The second since `dialled`, counted from 1, in which the server was last found fit.
    checked_second: AtomicU64,
    checking: Mutex<()>,
    /// Changes when the server takes another's data, which need not break our connections.
    history: OnceLock<Option<String>>,
    replicas: AtomicUsize,
    waits_begun: AtomicU64,
    /// The number of the last `WAIT` to end, and how many replicas it counted.
    last_wait: Mutex<(u64, usize)>,
}

impl Link {
    pub async fn dial(dialler: &Dialler, address: &Address) -> Result<Self, StoreError> {
        let (main, waiting) = tokio::try_join!(dialler.server(address), dialler.server(address))?;
        Ok(Self {
            address: address.clone(),
            main,
            waiting,
            must_be_cluster: dialler.seeds.len() > 1 && dialler.options.sentinel_primary.is_none(),
            closed: AtomicBool::new(false),
            dialled: Instant::now(),
            checked_second: AtomicU64::new(0),
            checking: Mutex::default(),
            history: OnceLock::new(),
            replicas: AtomicUsize::new(0),
            waits_begun: AtomicU64::new(0),
            last_wait: Mutex::default(),
        })
    }

    /// What has been sent is still answered.
    pub fn close(&self) {
        self.closed.store(true, Ordering::Relaxed);
    }

    pub fn is_open(&self) -> bool {
        !self.closed.load(Ordering::Relaxed)
    }

    /// As many as were online at the last [`check`](Self::check).
    pub fn replicas(&self) -> usize {
        self.replicas.load(Ordering::Relaxed)
    }

    pub async fn send<T: FromRedisValue>(&self, channel: Channel, command: &Cmd) -> RedisResult<T> {
        let answer = command.query_async(&mut self.connection(channel)).await;
        answer.inspect_err(|error| self.close_if_broken(error))
    }

    /// For a slot that this node is importing. A pipeline keeps others' commands from coming
    /// between the two.
    pub async fn send_asking<T: FromRedisValue>(
        &self,
        channel: Channel,
        command: &Cmd,
    ) -> RedisResult<T> {
        let mut both = redis::pipe();
        both.ignore_errors().cmd("ASKING");
        both.add_command(command.clone());
        let answers = both.query_async(&mut self.connection(channel)).await;
        let Value::Array(answers) = answers.inspect_err(|error| self.close_if_broken(error))?
        else {
            return Err(std::io::Error::other("a pipeline had no answers").into());
        };
        let mut last = Value::Nil;
        for answer in answers {
            last = answer.extract_error()?;
        }
        Ok(redis::from_redis_value(last)?)
    }

    /// For what any live server answers at once.
    pub async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        let answer = tokio::time::timeout(SILENCE, self.send(Channel::Main, command)).await;
        answer.unwrap_or_else(|_| {
            self.close();
            Err(std::io::Error::other("no answer in time").into())
        })
    }

    pub async fn info(&self) -> Result<Info, StoreError> {
        let info = self.ask(&cmd("INFO")).await;
        info.map(Info).map_err(|error| self.explain(&error))
    }

    /// A primary that was demoted still answers reads, from data that no kill reaches. So the
    /// server is asked about itself in each second that it is used. A failure closes the link.
    pub async fn check(&self) -> Result<(), StoreError> {
        let second = self.dialled.elapsed().as_secs() + 1;
        if self.is_open() && self.checked_second.load(Ordering::Relaxed) >= second {
            return Ok(());
        }
        Box::pin(self.check_in(second)).await
    }

    /// How many replicas hold all that has been answered on the waiting channel. It returns when
    /// `wanted` do, or after half a second. Callers that come together share one `WAIT`.
    pub async fn await_replicas(&self, wanted: usize) -> Result<usize, StoreError> {
        let too_early = self.waits_begun.load(Ordering::SeqCst);
        let mut last = self.last_wait.lock().await;
        if last.0 <= too_early {
            let number = self.waits_begun.fetch_add(1, Ordering::SeqCst) + 1;
            let mut wait = cmd("WAIT");
            wait.arg(wanted).arg(WAIT_MS);
            let counted = self.send(Channel::Waiting, &wait).await;
            *last = (number, counted.map_err(|error| self.explain(&error))?);
        }
        Ok(last.1)
    }

    pub async fn may_not_wait(&self) -> bool {
        let counted = self.ask::<usize>(cmd("WAIT").arg(0).arg(1)).await;
        counted.is_err_and(|error| error.code() == Some("NOPERM"))
    }

    /// Where `MOVED` or `ASK` points.
    pub fn redirection(&self, error: &RedisError) -> Option<Address> {
        let mut address = Address::parse(error.redirect_node()?.0)?;
        if address.host.is_empty() {
            address.host.clone_from(&self.address.host);
        }
        Some(address)
    }

    pub fn explain(&self, error: &RedisError) -> StoreError {
        errors::explain(&self.address, error)
    }

    async fn check_in(&self, second: u64) -> Result<(), StoreError> {
        let _alone = self.checking.lock().await;
        if !self.is_open() {
            return Err(errors::unavailable(&self.address, "the connection is lost"));
        }
        let last = self.checked_second.load(Ordering::Relaxed);
        if last < second {
            self.examine().await.inspect_err(|_| self.close())?;
            self.checked_second.store(second, Ordering::Relaxed);
            if last / KEEP_ALIVE_SECONDS < second / KEEP_ALIVE_SECONDS {
                let mut waiting = self.waiting.clone();
                tokio::spawn(tokio::time::timeout(SILENCE, async move {
                    cmd("INFO").arg("cluster").exec_async(&mut waiting).await
                }));
            }
        }
        Ok(())
    }

    async fn examine(&self) -> Result<(), StoreError> {
        let info = self.info().await?;
        info.check_fit(&self.address)?;
        let history = info.field("master_replid").map(str::to_owned);
        match self.history.get() {
            Some(first) if *first == history => {}
            Some(_) => return Err(errors::unavailable(&self.address, "its role has changed")),
            None => {
                self.prepare(&info).await?;
                self.history.get_or_init(|| history);
            }
        }
        self.replicas
            .store(info.replicas_online(), Ordering::Relaxed);
        Ok(())
    }

    async fn prepare(&self, info: &Info) -> Result<(), StoreError> {
        if self.must_be_cluster && !info.is_cluster_node() {
            return Err(errors::unusable(
                &self.address,
                "is not in a cluster, and redis.nodes is only for a cluster's nodes or for Sentinels",
            ));
        }
        let explain = |error| self.explain(&error);
        let mut main = self.main.clone();
        let loaded = commit::SCRIPT.load_async(&mut main).await;
        loaded.map_err(explain)?;
        let lacking: Vec<String> = PERMISSIONS.invoke_async(&mut main).await.map_err(explain)?;
        if !lacking.is_empty() {
            return Err(errors::unusable(
                &self.address,
                format!(
                    "has an ACL that is too narrow: it must allow {} on the keys attp:*",
                    lacking.join(", ")
                ),
            ));
        }
        if let Some(warning) = info.durability_warning(&self.address) {
            tracing::warn!("{warning}");
        }
        Ok(())
    }

    fn connection(&self, channel: Channel) -> MultiplexedConnection {
        match channel {
            Channel::Main => self.main.clone(),
            Channel::Waiting => self.waiting.clone(),
        }
    }

    fn close_if_broken(&self, error: &RedisError) {
        if errors::is_broken(error) {
            self.close();
        }
    }
}
