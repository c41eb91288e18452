//! Asking the Sentinels which server is the primary.
//!
//! The redis crate's client believes the first Sentinel that answers. One that was cut off names
//! a deposed primary, so all are asked here, and the newest view counts.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::join_all;
use redis::aio::MultiplexedConnection;
use redis::{RedisResult, cmd};

use super::errors;
use super::link::Link;
use super::options::{Address, Dialler};
use crate::store::StoreError;

/// What one silent Sentinel can add to a request that needs a new link.
const PATIENCE: Duration = Duration::from_millis(500);
const WATCH_EVERY: Duration = Duration::from_millis(500);

pub struct Sentinels {
    dialler: Arc<Dialler>,
    name: String,
    all: Vec<Sentinel>,
}

struct Sentinel {
    address: Address,
    connection: ArcSwapOption<MultiplexedConnection>,
}

/// The number of the failover that chose a primary, and that primary.
type View = (u64, Address);

impl Sentinels {
    pub fn of(dialler: &Arc<Dialler>) -> Option<Arc<Self>> {
        let sentinel = |address: &Address| Sentinel {
            address: address.clone(),
            connection: ArcSwapOption::empty(),
        };
        Some(Arc::new(Self {
            name: dialler.options.sentinel_primary.clone()?,
            all: dialler.seeds.iter().map(sentinel).collect(),
            dialler: dialler.clone(),
        }))
    }

    pub async fn primary(&self) -> Result<Address, StoreError> {
        let views = self.all.iter().map(|sentinel| self.view_of(sentinel));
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

    /// Closes `link` once it has a successor. A deposed primary is the last to hear of that.
    pub fn watch(self: &Arc<Self>, link: &Arc<Link>) {
        let (sentinels, link) = (self.clone(), Arc::downgrade(link));
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(WATCH_EVERY).await;
                let Some(link) = link.upgrade().filter(|link| link.is_open()) else {
                    return;
                };
                if let Ok(primary) = sentinels.primary().await
                    && primary != link.address
                {
                    tracing::warn!(%primary, "the Sentinels name a new primary");
                    link.close();
                }
            }
        });
    }

    async fn view_of(&self, sentinel: &Sentinel) -> Result<View, StoreError> {
        let address = &sentinel.address;
        let asked = async {
            if let Some(kept) = sentinel.connection.load_full()
                && let Ok(Some(view)) = self.ask((*kept).clone()).await
            {
                return Ok(view);
            }
            let connection = self.dialler.sentinel(address).await?;
            let view = self.ask(connection.clone()).await;
            sentinel.connection.store(Some(Arc::new(connection)));
            match view {
                Ok(Some(view)) => Ok(view),
                Ok(None) => Err(errors::unusable(
                    address,
                    format!("watches no primary named {:?}", self.name),
                )),
                Err(error) if error.code() == Some("ERR") => Err(errors::unusable(
                    address,
                    format!("does not answer as a Sentinel: {error}"),
                )),
                Err(error) => Err(errors::explain(address, &error)),
            }
        };
        let timed = tokio::time::timeout(PATIENCE, asked).await;
        timed.unwrap_or_else(|_| {
            sentinel.connection.store(None);
            Err(errors::unavailable(address, "no answer in time"))
        })
    }

    /// During a failover, `SENTINEL MASTER` has the new epoch before it has the new address. So
    /// the address is asked for apart, and afterwards.
    async fn ask(&self, mut sentinel: MultiplexedConnection) -> RedisResult<Option<View>> {
        let about = |what: &str| cmd("SENTINEL").arg(what).arg(&self.name).clone();
        let state: RedisResult<HashMap<String, String>> =
            about("MASTER").query_async(&mut sentinel).await;
        let address: Option<(String, u16)> = about("GET-MASTER-ADDR-BY-NAME")
            .query_async(&mut sentinel)
            .await?;
        let Some((host, port)) = address else {
            return Ok(None);
        };
        let epoch = state?.get("config-epoch").and_then(|it| it.parse().ok());
        Ok(Some((epoch.unwrap_or(0), Address { host, port })))
    }
}
