//! A pair of multiplexed connections to one Redis server process, with its health checks.
//!
//! A pair never reconnects. After a failure it is closed and replaced, so that the checks run again
//! on whichever server answers next.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisError, RedisResult, Script, Value, cmd};
use tokio::sync::Mutex;

use super::options::{ConnectionFactory, RedisAddress};
use super::server_info::ServerInfo;
use super::{commit, errors};
use crate::store::StoreError;

static PERMISSIONS_SCRIPT: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("permissions.lua")));

/// Shorter than a request's deadline, so that an unresponsive connection is identified and closed
/// before the request times out.
const PROBE_TIMEOUT: Duration = Duration::from_millis(1_300);
const WAIT_TIMEOUT_MS: u64 = 500;
/// How often to send a keep-alive on the `Waiting` channel. It can be idle for days, and firewalls
/// silently drop idle connections.
const KEEP_ALIVE_SECONDS: u64 = 30;

/// Selects one of a node's two connections.
#[derive(Clone, Copy)]
pub enum NodeChannel {
    Main,
    /// For commits that are followed by `WAIT`. That command covers only its own connection's
    /// writes, and blocks everything sent after it on that connection.
    Waiting,
}

pub struct NodeConnection {
    pub address: RedisAddress,
    main: MultiplexedConnection,
    waiting: MultiplexedConnection,
    must_be_cluster: bool,
    closed: AtomicBool,
    connected_at: Instant,
    /// The second in which the last health check passed, counted from 1 at `connected_at`.
    checked_second: AtomicU64,
    health_check_lock: Mutex<()>,
    /// The replication id at the first health check. It changes when the server syncs from another,
    /// which does not always break our connections.
    replication_id: OnceLock<Option<String>>,
    replicas: AtomicUsize,
    waits_begun: AtomicU64,
    /// The sequence number of the last `WAIT` that finished, and how many replicas it counted.
    last_wait: Mutex<(u64, usize)>,
}

impl NodeConnection {
    pub async fn connect(
        factory: &ConnectionFactory,
        address: &RedisAddress,
    ) -> Result<Self, StoreError> {
        let (main, waiting) = tokio::try_join!(
            factory.connect_to_server(address),
            factory.connect_to_server(address)
        )?;
        Ok(Self {
            address: address.clone(),
            main,
            waiting,
            must_be_cluster: factory.seeds.len() > 1 && factory.options.sentinel_primary.is_none(),
            closed: AtomicBool::new(false),
            connected_at: Instant::now(),
            checked_second: AtomicU64::new(0),
            health_check_lock: Mutex::default(),
            replication_id: OnceLock::new(),
            replicas: AtomicUsize::new(0),
            waits_begun: AtomicU64::new(0),
            last_wait: Mutex::default(),
        })
    }

    /// Marks the connection for replacement. Commands already sent still get their replies.
    pub fn close(&self) {
        self.closed.store(true, Ordering::Relaxed);
    }

    pub fn is_open(&self) -> bool {
        !self.closed.load(Ordering::Relaxed)
    }

    /// The number of replicas online at the last [`check_health`](Self::check_health).
    pub fn replicas_online(&self) -> usize {
        self.replicas.load(Ordering::Relaxed)
    }

    pub async fn send<T: FromRedisValue>(
        &self,
        channel: NodeChannel,
        command: &Cmd,
    ) -> RedisResult<T> {
        let value = command.query_async(&mut self.connection(channel)).await;
        value.inspect_err(|error| self.close_if_broken(error))
    }

    /// Sends `ASKING` and then `command`, for a slot that this node is importing. The pipeline
    /// keeps other tasks' commands from coming between the two.
    pub async fn send_asking<T: FromRedisValue>(
        &self,
        channel: NodeChannel,
        command: &Cmd,
    ) -> RedisResult<T> {
        let mut pipeline = redis::pipe();
        pipeline.ignore_errors().cmd("ASKING");
        pipeline.add_command(command.clone());
        let values = pipeline.query_async(&mut self.connection(channel)).await;
        let Value::Array(values) = values.inspect_err(|error| self.close_if_broken(error))? else {
            return Err(std::io::Error::other("a pipeline had no answers").into());
        };
        let mut last = Value::Nil;
        for value in values {
            last = value.extract_error()?;
        }
        Ok(redis::from_redis_value(last)?)
    }

    /// Sends a command that a live server answers immediately, and closes the connection if no
    /// reply comes in time.
    pub async fn send_probe<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        let value =
            tokio::time::timeout(PROBE_TIMEOUT, self.send(NodeChannel::Main, command)).await;
        value.unwrap_or_else(|_| {
            self.close();
            Err(std::io::Error::other("no answer in time").into())
        })
    }

    pub async fn info(&self) -> Result<ServerInfo, StoreError> {
        let info = self.send_probe(&cmd("INFO")).await;
        info.map(ServerInfo)
            .map_err(|error| self.to_store_error(&error))
    }

    /// Checks the server's `INFO`, once in each second that the connection is used, and closes the
    /// connection on failure. Without this, a demoted primary would keep answering reads from data
    /// that lacks the latest kills.
    pub async fn check_health(&self) -> Result<(), StoreError> {
        let second = self.connected_at.elapsed().as_secs() + 1;
        if self.is_open() && self.checked_second.load(Ordering::Relaxed) >= second {
            return Ok(());
        }
        Box::pin(self.check_health_once(second)).await
    }

    /// Returns how many replicas hold every write completed so far on the `Waiting` channel. It
    /// waits until `wanted` do, or for half a second. Concurrent callers share one `WAIT`.
    pub async fn await_replicas(&self, wanted: usize) -> Result<usize, StoreError> {
        let begun_before_call = self.waits_begun.load(Ordering::SeqCst);
        let mut last = self.last_wait.lock().await;
        if last.0 <= begun_before_call {
            let number = self.waits_begun.fetch_add(1, Ordering::SeqCst) + 1;
            let mut wait = cmd("WAIT");
            wait.arg(wanted).arg(WAIT_TIMEOUT_MS);
            let counted = self.send(NodeChannel::Waiting, &wait).await;
            *last = (
                number,
                counted.map_err(|error| self.to_store_error(&error))?,
            );
        }
        Ok(last.1)
    }

    pub async fn is_wait_denied(&self) -> bool {
        let counted = self.send_probe::<usize>(cmd("WAIT").arg(0).arg(1)).await;
        counted.is_err_and(|error| error.code() == Some("NOPERM"))
    }

    /// The target of a `MOVED` or `ASK` redirection.
    pub fn redirect_target(&self, error: &RedisError) -> Option<RedisAddress> {
        let mut address = RedisAddress::parse(error.redirect_node()?.0)?;
        if address.host.is_empty() {
            address.host.clone_from(&self.address.host);
        }
        Some(address)
    }

    pub fn to_store_error(&self, error: &RedisError) -> StoreError {
        errors::to_store_error(&self.address, error)
    }

    async fn check_health_once(&self, second: u64) -> Result<(), StoreError> {
        let _guard = self.health_check_lock.lock().await;
        if !self.is_open() {
            return Err(errors::unavailable(&self.address, "the connection is lost"));
        }
        let last = self.checked_second.load(Ordering::Relaxed);
        if last < second {
            self.inspect_server().await.inspect_err(|_| self.close())?;
            self.checked_second.store(second, Ordering::Relaxed);
            if last / KEEP_ALIVE_SECONDS < second / KEEP_ALIVE_SECONDS {
                let mut waiting = self.waiting.clone();
                tokio::spawn(tokio::time::timeout(PROBE_TIMEOUT, async move {
                    cmd("INFO").arg("cluster").exec_async(&mut waiting).await
                }));
            }
        }
        Ok(())
    }

    async fn inspect_server(&self) -> Result<(), StoreError> {
        let info = self.info().await?;
        info.check_usable_primary(&self.address)?;
        let replication_id = info.replication_id();
        match self.replication_id.get() {
            Some(first) if *first == replication_id => {}
            Some(_) => return Err(errors::unavailable(&self.address, "its role has changed")),
            None => {
                self.initialize(&info).await?;
                self.replication_id.get_or_init(|| replication_id);
            }
        }
        self.replicas
            .store(info.replicas_online(), Ordering::Relaxed);
        Ok(())
    }

    /// Runs once per connection: checks the topology and the ACL, and loads the commit script.
    async fn initialize(&self, info: &ServerInfo) -> Result<(), StoreError> {
        if self.must_be_cluster && !info.is_cluster_node() {
            return Err(errors::unusable(
                &self.address,
                "is not in a cluster, and redis.nodes is only for a cluster's nodes or for Sentinels",
            ));
        }
        let to_store_error = |error| self.to_store_error(&error);
        let mut main = self.main.clone();
        let loaded = commit::COMMIT_SCRIPT.load_async(&mut main).await;
        loaded.map_err(to_store_error)?;
        let denied: Vec<String> = PERMISSIONS_SCRIPT
            .invoke_async(&mut main)
            .await
            .map_err(to_store_error)?;
        if !denied.is_empty() {
            return Err(errors::unusable(
                &self.address,
                format!(
                    "has an ACL that is too narrow: it must allow {} on the keys attp:*",
                    denied.join(", ")
                ),
            ));
        }
        if let Some(warning) = info.durability_warning(&self.address) {
            tracing::warn!("{warning}");
        }
        Ok(())
    }

    fn connection(&self, channel: NodeChannel) -> MultiplexedConnection {
        match channel {
            NodeChannel::Main => self.main.clone(),
            NodeChannel::Waiting => self.waiting.clone(),
        }
    }

    fn close_if_broken(&self, error: &RedisError) {
        if errors::is_connection_broken(error) {
            self.close();
        }
    }
}
