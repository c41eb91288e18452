//! Finds the server that holds a partition and sends commands to it, following redirections.
//!
//! A partition is one hash tag, so all 64 routes can be learned from a Cluster's `MOVED` replies,
//! and a single primary works as a Cluster that never redirects. The redis crate's cluster client
//! is not used because it hides the connection, which `WAIT` and the per-server checks need.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use futures_util::future::select_ok;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, ServerErrorKind, cmd};
use tokio::sync::Mutex;

use super::node::{NodeChannel, NodeConnection};
use super::options::{ConnectionFactory, RedisAddress};
use super::sentinel::SentinelClient;
use super::{PerPartition, dataset, errors};
use crate::store::{Partition, StoreError};

/// `MAX_RETRY_DELAYS` of these add up to a second, which leaves time to report the cause before a
/// request's deadline.
const RETRY_DELAY: Duration = Duration::from_millis(25);
const MAX_RETRY_DELAYS: u32 = 40;
/// Above this many cached nodes, those that are neither a seed nor in a route are evicted.
const MAX_NODES: usize = 256;

/// The latest attempt to connect to a server, and when it ended. The task that is reconnecting
/// holds the lock.
#[derive(Default)]
struct CachedConnection(Mutex<Option<(Instant, ConnectResult)>>);

type ConnectResult = Result<Arc<NodeConnection>, StoreError>;

pub struct PartitionRouter {
    factory: Arc<ConnectionFactory>,
    sentinels: Option<Arc<SentinelClient>>,
    routes: PerPartition<ArcSwapOption<NodeConnection>>,
    nodes: std::sync::Mutex<HashMap<RedisAddress, Arc<CachedConnection>>>,
    /// The connection to the primary that the Sentinels last named.
    sentinel_primary: CachedConnection,
}

/// The retries that one command has used.
#[derive(Default)]
pub struct RetryState {
    reconnected: bool,
    followed_moved: bool,
    delays: u32,
}

impl PartitionRouter {
    pub fn new(factory: ConnectionFactory) -> Self {
        let factory = Arc::new(factory);
        Self {
            sentinels: SentinelClient::if_configured(&factory),
            factory,
            routes: PerPartition::default(),
            nodes: std::sync::Mutex::default(),
            sentinel_primary: CachedConnection::default(),
        }
    }

    pub fn sentinels(&self) -> Option<&SentinelClient> {
        self.sentinels.as_deref()
    }

    /// Returns a connection to the partition's primary that passed its health check within the last
    /// second.
    pub async fn primary(&self, partition: Partition) -> Result<Arc<NodeConnection>, StoreError> {
        if let Some(node) = self.routes.get(partition).load_full()
            && node.check_health().await.is_ok()
        {
            return Ok(node);
        }
        let node = match &self.sentinels {
            Some(sentinels) => Box::pin(self.primary_from_sentinels(sentinels)).await?,
            None => Box::pin(self.locate_primary(partition)).await?,
        };
        self.routes.get(partition).store(Some(node.clone()));
        Ok(node)
    }

    /// Sends a command whose keys are all in `partition`, without checking the data set's identity.
    pub async fn send<T: FromRedisValue>(
        &self,
        partition: Partition,
        command: &Cmd,
    ) -> Result<T, StoreError> {
        let mut retries = RetryState::default();
        loop {
            let node = self.primary(partition).await?;
            let attempt = self.try_send(partition, node, NodeChannel::Main, command, &mut retries);
            if let Some((value, _)) = attempt.await? {
                return Ok(value);
            }
        }
    }

    /// Makes one attempt at a command. Returns the reply and the node that sent it, or `None` if
    /// the caller should send the command again.
    pub async fn try_send<T: FromRedisValue>(
        &self,
        partition: Partition,
        mut node: Arc<NodeConnection>,
        channel: NodeChannel,
        command: &Cmd,
        retries: &mut RetryState,
    ) -> Result<Option<(T, Arc<NodeConnection>)>, StoreError> {
        let mut error = match node.send(channel, command).await {
            Ok(value) => return Ok(Some((value, node))),
            Err(error) => error,
        };
        if let Some(address) = node.redirect_target(&error) {
            node = Box::pin(self.healthy_connection_to(&address)).await?;
            if error.kind() == ErrorKind::Server(ServerErrorKind::Moved) {
                self.routes.get(partition).store(Some(node.clone()));
                // Only the first `MOVED` is followed without a delay: two nodes can redirect to
                // each other until both know the slot's new owner.
                if !std::mem::replace(&mut retries.followed_moved, true) {
                    return Ok(None);
                }
            } else {
                error = match Box::pin(node.send_asking(channel, command)).await {
                    Ok(value) => return Ok(Some((value, node))),
                    Err(error) => error,
                };
            }
        }
        Box::pin(retries.check_retry(&node, &error)).await?;
        Ok(None)
    }

    /// Closes the partition's connection after a request has missed its deadline, and returns the
    /// error to report.
    pub fn close_after_timeout(&self, partition: Partition) -> StoreError {
        let route = self.routes.get(partition).load_full();
        route.iter().for_each(|node| node.close());
        let address = route.as_ref().map(|node| &node.address);
        match address.or(self.factory.seeds.first()) {
            Some(address) => errors::timed_out(address),
            None => StoreError::Unavailable("Redis: no answer in time".into()),
        }
    }

    async fn primary_from_sentinels(
        &self,
        sentinels: &Arc<SentinelClient>,
    ) -> Result<Arc<NodeConnection>, StoreError> {
        let discover = || async {
            let node = self
                .healthy_connection_to(&sentinels.primary().await?)
                .await?;
            sentinels.close_on_failover(&node);
            Ok(node)
        };
        let existing = self.sentinel_primary.get_or_connect(discover()).await?;
        match existing.check_health().await {
            Ok(()) => Ok(existing),
            Err(_) => self.sentinel_primary.get_or_connect(discover()).await,
        }
    }

    /// Finds the partition's primary. All known nodes are asked concurrently, so that a dead one
    /// causes no delay.
    async fn locate_primary(
        &self,
        partition: Partition,
    ) -> Result<Arc<NodeConnection>, StoreError> {
        let known = self.known_addresses();
        let lookups = known.iter().map(|address| {
            Box::pin(async move {
                // Retry once, because a cached connection may have broken unnoticed.
                match self.query_owner(address, partition).await {
                    Err(StoreError::Unavailable(_)) => self.query_owner(address, partition).await,
                    found => found,
                }
            })
        });
        let owner = select_ok(lookups).await?.0;
        self.healthy_connection_to(&owner).await
    }

    async fn query_owner(
        &self,
        address: &RedisAddress,
        partition: Partition,
    ) -> Result<RedisAddress, StoreError> {
        let node = self.connection_to(address).await?;
        let mut probe = cmd("EXISTS");
        probe.arg(dataset::identity_key(partition));
        let Err(error) = node.send_probe::<bool>(&probe).await else {
            return Ok(address.clone());
        };
        match (error.code(), node.redirect_target(&error)) {
            (Some("MOVED"), Some(owner)) => Ok(owner),
            // `ERR` comes from a Sentinel, which has no `EXISTS`. The health check that follows
            // reports that misconfiguration.
            (Some("ASK" | "ERR"), _) => Ok(address.clone()),
            _ => Err(node.to_store_error(&error)),
        }
    }

    /// The seeds and the addresses of the current routes. Never empty.
    fn known_addresses(&self) -> BTreeSet<RedisAddress> {
        let routes =
            Partition::all().filter_map(|partition| self.routes.get(partition).load_full());
        let learnt = routes.map(|node| node.address.clone());
        learnt.chain(self.factory.seeds.iter().cloned()).collect()
    }

    async fn healthy_connection_to(
        &self,
        address: &RedisAddress,
    ) -> Result<Arc<NodeConnection>, StoreError> {
        let existing = self.connection_to(address).await?;
        if existing.check_health().await.is_ok() {
            return Ok(existing);
        }
        let fresh = self.connection_to(address).await?;
        fresh.check_health().await.map(|()| fresh)
    }

    async fn connection_to(
        &self,
        address: &RedisAddress,
    ) -> Result<Arc<NodeConnection>, StoreError> {
        let cached = {
            let mut nodes = self.nodes.lock().unwrap_or_else(PoisonError::into_inner);
            if nodes.len() > MAX_NODES {
                let known = self.known_addresses();
                nodes.retain(|address, _| known.contains(address));
            }
            nodes.entry(address.clone()).or_default().clone()
        };
        let connect = async {
            NodeConnection::connect(&self.factory, address)
                .await
                .map(Arc::new)
        };
        cached.get_or_connect(connect).await
    }
}

impl CachedConnection {
    /// Returns the cached connection if it is open, and otherwise runs `connect`.
    ///
    /// Tasks that waited during a failed attempt share its error. If each tried in turn, the last
    /// would time out without learning the cause.
    async fn get_or_connect(&self, connect: impl Future<Output = ConnectResult>) -> ConnectResult {
        let requested_at = Instant::now();
        let mut latest = self.0.lock().await;
        match &*latest {
            Some((_, Ok(node))) if node.is_open() => Ok(node.clone()),
            Some((ended, Err(error))) if *ended > requested_at => Err(error.clone()),
            _ => {
                let result = connect.await;
                *latest = Some((Instant::now(), result.clone()));
                result
            }
        }
    }
}

impl RetryState {
    /// Returns `Ok` if the command may be retried after `error`.
    ///
    /// A command is resent once on a new connection, which is safe because commit.lua recognises a
    /// commit that it has applied. It is also retried, after a delay, while its slot is migrating:
    /// Redis refuses a command whose keys are split between two nodes.
    async fn check_retry(
        &mut self,
        node: &NodeConnection,
        error: &RedisError,
    ) -> Result<(), StoreError> {
        if errors::needs_reconnect(error) {
            node.close();
            if !std::mem::replace(&mut self.reconnected, true) {
                return Ok(());
            }
        } else if error.is_cluster_error() {
            self.delays += 1;
            if self.delays > MAX_RETRY_DELAYS {
                return Err(errors::unavailable(&node.address, "a slot is being moved"));
            }
            tokio::time::sleep(RETRY_DELAY).await;
            return Ok(());
        }
        Err(node.to_store_error(error))
    }
}
