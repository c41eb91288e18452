//! Sends commands to a partition's primary, after verifying that it holds our data set and has not
//! rolled back.

use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::join_all;
use redis::{Cmd, FromRedisValue, cmd};
use tokio::sync::Mutex;

use super::node::{NodeChannel, NodeConnection};
use super::rollback::{self, RollbackDetector};
use super::router::{PartitionRouter, RetryState};
use super::{FIRST_PARTITION, PerPartition, dataset};
use crate::store::{Partition, StoreError};

/// Covers connecting, sending and retrying, so that callers get a response within two seconds.
const REQUEST_TIMEOUT: Duration = Duration::from_millis(1_500);
/// For `attp store reset`, where no request is waiting.
const RESET_TIMEOUT: Duration = Duration::from_secs(10);

pub struct PartitionClient {
    pub router: PartitionRouter,
    pub replica: dataset::LocalReplica,
    /// `None` until the data set's identity is established.
    rollback_detector: Mutex<Option<Arc<RollbackDetector>>>,
    sessions: PerPartition<ArcSwapOption<PartitionSession>>,
}

/// Proof that, on one connection, a partition has our identity and every stop that this replica
/// acknowledged.
pub struct PartitionSession {
    node: Weak<NodeConnection>,
    /// The value of the identity key in every partition of our data set.
    pub identity: String,
    pub rollback_detector: Arc<RollbackDetector>,
}

pub struct PartitionReply<T> {
    pub value: T,
    pub session: Arc<PartitionSession>,
    /// The node that replied. During a slot migration, it can differ from the session's.
    pub node: Arc<NodeConnection>,
}

impl PartitionClient {
    pub fn new(router: PartitionRouter, replica: dataset::LocalReplica) -> Arc<Self> {
        Arc::new(Self {
            router,
            replica,
            rollback_detector: Mutex::default(),
            sessions: PerPartition::default(),
        })
    }

    /// Sends a command to the partition's primary, possibly more than once. `build` makes the
    /// command from the data set's identity.
    pub async fn query<T: FromRedisValue>(
        self: &Arc<Self>,
        partition: Partition,
        build: impl Fn(&str) -> Cmd,
    ) -> Result<(T, Arc<PartitionSession>), StoreError> {
        let sent = self.send(partition, NodeChannel::Main, |_, identity| {
            Ok(build(identity))
        });
        sent.await.map(|reply| (reply.value, reply.session))
    }

    /// Like [`query`](Self::query), but the caller chooses the channel and sees the node.
    pub async fn send<T: FromRedisValue>(
        self: &Arc<Self>,
        partition: Partition,
        channel: NodeChannel,
        build: impl Fn(&NodeConnection, &str) -> Result<Cmd, StoreError>,
    ) -> Result<PartitionReply<T>, StoreError> {
        let attempts = async {
            let (router, mut retries) = (&self.router, RetryState::default());
            loop {
                let node = router.primary(partition).await?;
                let session = self.sessions.get(partition).load_full();
                let Some(session) = session.filter(|session| session.uses_connection(&node)) else {
                    Box::pin(self.open_session(partition, node, &mut retries)).await?;
                    continue;
                };
                let command = build(&node, &session.identity)?;
                let attempt = router.try_send(partition, node, channel, &command, &mut retries);
                if let Some((value, node)) = attempt.await? {
                    return Ok(PartitionReply {
                        value,
                        session,
                        node,
                    });
                }
            }
        };
        let timed = tokio::time::timeout(REQUEST_TIMEOUT, attempts).await;
        timed.unwrap_or_else(|_| Err(self.router.close_after_timeout(partition)))
    }

    /// Checks the partition's identity, and returns the connection that serves it.
    pub async fn verify_partition(
        self: &Arc<Self>,
        partition: Partition,
    ) -> Result<Arc<NodeConnection>, StoreError> {
        let get = |_: &NodeConnection, _: &str| {
            Ok(cmd("GET").arg(dataset::identity_key(partition)).clone())
        };
        let reply: PartitionReply<Option<Vec<u8>>> =
            self.send(partition, NodeChannel::Main, get).await?;
        dataset::check_identity(reply.value.as_deref(), &reply.session.identity)?;
        Ok(reply.node)
    }

    pub async fn reset(&self) -> Result<(), StoreError> {
        let reset = async {
            let mut cached = self.rollback_detector.lock().await;
            *cached = None;
            Partition::all().for_each(|partition| self.sessions.get(partition).store(None));
            rollback::reset_stop_counts(&self.router, &self.replica.directory).await?;
            dataset::reset_identity(&self.router, &self.replica).await
        };
        let timed = tokio::time::timeout(RESET_TIMEOUT, reset).await;
        timed.unwrap_or_else(|_| Err(self.router.close_after_timeout(FIRST_PARTITION)))
    }

    /// Runs the identity and rollback checks on `node`, and stores the session. After a redirection
    /// or a retryable error it returns `Ok` without a session, and the caller tries again.
    async fn open_session(
        self: &Arc<Self>,
        partition: Partition,
        node: Arc<NodeConnection>,
        retries: &mut RetryState,
    ) -> Result<(), StoreError> {
        let rollback_detector = self.init_rollback_detector().await?;
        let session = PartitionSession {
            node: Arc::downgrade(&node),
            identity: rollback_detector.identity.clone(),
            rollback_detector,
        };
        // Read this before querying Redis, or a stop acknowledged in between would look lost.
        let acknowledged = session.rollback_detector.acknowledged(partition);
        // Two `GET`s, because an `MGET` is refused while the slot is migrating.
        let mut values = Vec::new();
        for key in [
            dataset::identity_key(partition),
            rollback::stop_count_key(partition),
        ] {
            let get = cmd("GET").arg(key).clone();
            let attempt =
                self.router
                    .try_send(partition, node.clone(), NodeChannel::Main, &get, retries);
            let Some((value, _)): Option<(Option<Vec<u8>>, _)> = attempt.await? else {
                return Ok(());
            };
            values.push(value);
        }
        let (stop_count, stored_identity) = (values.pop().flatten(), values.pop().flatten());
        dataset::check_identity(stored_identity.as_deref(), &session.identity)?;
        if rollback::parse_stop_count(stop_count) < acknowledged {
            return Err(dataset::mark_rolled_back(&node, &session.identity).await);
        }
        let is_new = |partition| {
            let other = self.sessions.get(partition).load();
            other
                .as_ref()
                .is_none_or(|other| !other.uses_connection(&node))
        };
        let first_on_connection = Partition::all().all(is_new);
        let rollback_detector = session.rollback_detector.clone();
        self.sessions.get(partition).store(Some(Arc::new(session)));
        if first_on_connection {
            self.spawn_rollback_check(rollback_detector);
        }
        Ok(())
    }

    /// Runs the rollback check in the background on every partition that has acknowledged stops. It
    /// does not wait for a request to each, because other replicas cannot detect this loss.
    fn spawn_rollback_check(self: &Arc<Self>, rollback_detector: Arc<RollbackDetector>) {
        let client = self.clone();
        tokio::spawn(async move {
            let stopped = Partition::all().filter(|it| rollback_detector.acknowledged(*it) > 0);
            join_all(stopped.map(|partition| client.verify_partition(partition))).await;
        });
    }

    async fn init_rollback_detector(&self) -> Result<Arc<RollbackDetector>, StoreError> {
        let mut cached = self.rollback_detector.lock().await;
        if let Some(rollback_detector) = cached.clone() {
            return Ok(rollback_detector);
        }
        let identity = dataset::establish_identity(&self.router, &self.replica).await?;
        let rollback_detector = RollbackDetector::open(&self.replica.directory, identity)?;
        Ok(cached.insert(Arc::new(rollback_detector)).clone())
    }
}

impl PartitionSession {
    fn uses_connection(&self, node: &Arc<NodeConnection>) -> bool {
        std::ptr::eq(self.node.as_ptr(), Arc::as_ptr(node))
    }
}
