//! Discovers the primary through Redis Sentinel.
//!
//! The redis crate's client trusts the first Sentinel that replies, but a Sentinel that was cut off
//! from the others still names the old primary. So this asks all of them, and takes the reply with
//! the highest configuration epoch.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::join_all;
use redis::aio::MultiplexedConnection;
use redis::{RedisResult, cmd};

use super::errors;
use super::node::NodeConnection;
use super::options::{ConnectionFactory, RedisAddress};
use crate::store::StoreError;

/// The most delay that an unresponsive Sentinel adds to a request that needs a new connection.
const SENTINEL_TIMEOUT: Duration = Duration::from_millis(500);
const WATCH_EVERY: Duration = Duration::from_millis(500);

pub struct SentinelClient {
    factory: Arc<ConnectionFactory>,
    primary_name: String,
    all: Vec<SentinelNode>,
}

struct SentinelNode {
    address: RedisAddress,
    connection: ArcSwapOption<MultiplexedConnection>,
}

/// A Sentinel's configuration epoch, which rises with each failover, and the primary that it names.
type SentinelView = (u64, RedisAddress);

impl SentinelClient {
    /// `None` unless `sentinel_primary` is configured.
    pub fn if_configured(factory: &Arc<ConnectionFactory>) -> Option<Arc<Self>> {
        let sentinel = |address: &RedisAddress| SentinelNode {
            address: address.clone(),
            connection: ArcSwapOption::empty(),
        };
        Some(Arc::new(Self {
            primary_name: factory.options.sentinel_primary.clone()?,
            all: factory.seeds.iter().map(sentinel).collect(),
            factory: factory.clone(),
        }))
    }

    pub async fn primary(&self) -> Result<RedisAddress, StoreError> {
        let views = self.all.iter().map(|sentinel| self.fetch_view(sentinel));
        let views = join_all(views).await;
        if let Some((_, address)) = views.iter().flatten().max() {
            return Ok(address.clone());
        }
        let errors: Vec<_> = views.into_iter().filter_map(Result::err).collect();
        let causes: Vec<_> = errors.iter().map(ToString::to_string).collect();
        let message = format!("no Sentinel names the primary. {}", causes.join(". "));
        let misconfigured = |error| matches!(error, StoreError::Unusable(_));
        Err(if errors.into_iter().all(misconfigured) {
            StoreError::Unusable(message)
        } else {
            StoreError::Unavailable(message)
        })
    }

    /// Polls the Sentinels in the background, and closes `node` once they name another primary. The
    /// old primary itself is the last to learn of a failover.
    pub fn close_on_failover(self: &Arc<Self>, node: &Arc<NodeConnection>) {
        let (sentinels, node) = (self.clone(), Arc::downgrade(node));
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(WATCH_EVERY).await;
                let Some(node) = node.upgrade().filter(|node| node.is_open()) else {
                    return;
                };
                if let Ok(primary) = sentinels.primary().await
                    && primary != node.address
                {
                    tracing::warn!(%primary, "the Sentinels name a new primary");
                    node.close();
                }
            }
        });
    }

    async fn fetch_view(&self, sentinel: &SentinelNode) -> Result<SentinelView, StoreError> {
        let address = &sentinel.address;
        let fetch = async {
            if let Some(cached) = sentinel.connection.load_full()
                && let Ok(Some(view)) = self.query_primary((*cached).clone()).await
            {
                return Ok(view);
            }
            let connection = self.factory.connect_to_sentinel(address).await?;
            let view = self.query_primary(connection.clone()).await;
            sentinel.connection.store(Some(Arc::new(connection)));
            match view {
                Ok(Some(view)) => Ok(view),
                Ok(None) => Err(errors::unusable(
                    address,
                    format!("watches no primary named {:?}", self.primary_name),
                )),
                Err(error) if error.code() == Some("ERR") => Err(errors::unusable(
                    address,
                    format!("does not answer as a Sentinel: {error}"),
                )),
                Err(error) => Err(errors::to_store_error(address, &error)),
            }
        };
        let timed = tokio::time::timeout(SENTINEL_TIMEOUT, fetch).await;
        timed.unwrap_or_else(|_| {
            sentinel.connection.store(None);
            Err(errors::timed_out(address))
        })
    }

    /// During a failover, `SENTINEL MASTER` reports the new epoch before the new address. So the
    /// address is fetched afterwards, with a separate command.
    async fn query_primary(
        &self,
        mut sentinel: MultiplexedConnection,
    ) -> RedisResult<Option<SentinelView>> {
        let subcommand = |what: &str| cmd("SENTINEL").arg(what).arg(&self.primary_name).clone();
        let state: RedisResult<HashMap<String, String>> =
            subcommand("MASTER").query_async(&mut sentinel).await;
        let address: Option<(String, u16)> = subcommand("GET-MASTER-ADDR-BY-NAME")
            .query_async(&mut sentinel)
            .await?;
        let Some((host, port)) = address else {
            return Ok(None);
        };
        let epoch = state?.get("config-epoch").and_then(|it| it.parse().ok());
        Ok(Some((epoch.unwrap_or(0), RedisAddress { host, port })))
    }
}
