//! The servers on which a dump or a load began.
//!
//! A scan misses keys that move, and a failover can take back writes. So nothing here follows a
//! redirection or dials again: the work fails, and is repeated as a whole.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use redis::{Cmd, FromRedisValue, cmd};

use super::PAGE;
use crate::store::redis::link::{Channel, Link};
use crate::store::redis::{Kind, RedisStore, errors, key};
use crate::store::{Partition, StoreError};

const PATIENCE: Duration = Duration::from_secs(20);

pub struct Primaries {
    /// In the order of the partitions.
    links: Vec<Arc<Link>>,
    /// Each server once, with the id that changes when it takes another's data.
    servers: Vec<(Arc<Link>, Option<String>)>,
}

pub struct Scan<'a> {
    servers: &'a [(Arc<Link>, Option<String>)],
    cursor: u64,
}

/// One of our keys.
pub struct Found {
    pub partition: Partition,
    pub kind: Kind,
    pub name: String,
}

impl Primaries {
    pub async fn of(store: &RedisStore) -> Result<Self, StoreError> {
        let (mut links, mut servers) = (Vec::new(), Vec::<(Arc<Link>, _)>::new());
        for partition in Partition::all() {
            let found = store.connector.router.primary(partition);
            let found = tokio::time::timeout(PATIENCE, found).await;
            let link = found.map_err(|_| store.connector.router.timed_out(partition))??;
            if servers.iter().all(|(it, _)| it.address != link.address) {
                servers.push((link.clone(), history(&link).await?));
            }
            links.push(link);
        }
        let primaries = Self { links, servers };
        primaries.check_unchanged().await.map(|()| primaries)
    }

    pub async fn send<T: FromRedisValue>(
        &self,
        partition: Partition,
        command: &Cmd,
    ) -> Result<T, StoreError> {
        let link = self.links.get(usize::from(partition.0));
        send(link.ok_or_else(shifted)?, command).await
    }

    pub fn scan(&self) -> Scan<'_> {
        Scan {
            servers: &self.servers,
            cursor: 0,
        }
    }

    pub async fn check_unchanged(&self) -> Result<(), StoreError> {
        for (link, first) in &self.servers {
            if history(link).await? != *first {
                return Err(shifted());
            }
        }
        // A node redirects a request for a missing key from the moment that its slot starts to move.
        let probes = Partition::all().map(async |partition| {
            let mut probe = cmd("EXISTS");
            probe.arg(key(partition, Kind::Meta, "absent"));
            self.send::<()>(partition, &probe).await
        });
        try_join_all(probes).await.map(drop)
    }
}

impl Scan<'_> {
    /// A key may come twice.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Found>>, StoreError> {
        let Some(((link, _), rest)) = self.servers.split_first() else {
            return Ok(None);
        };
        let mut scan = cmd("SCAN");
        scan.arg(self.cursor).arg(&["MATCH", "attp:*"]);
        let (cursor, keys): (u64, Vec<Vec<u8>>) = send(link, scan.arg("COUNT").arg(PAGE)).await?;
        self.cursor = cursor;
        if cursor == 0 {
            self.servers = rest;
        }
        let keys = keys.iter().filter_map(|key| str::from_utf8(key).ok());
        Ok(Some(keys.filter_map(Found::parse).collect()))
    }
}

impl Found {
    pub fn parse(text: &str) -> Option<Self> {
        let (number, rest) = text.strip_prefix("attp:{")?.split_once("}:")?;
        let (letter, name) = rest.split_once(':')?;
        let kinds = [
            Kind::Record,
            Kind::Log,
            Kind::Index,
            Kind::Receipt,
            Kind::Meta,
        ];
        Some(Self {
            partition: Partition::all().nth(number.parse().ok()?)?,
            kind: kinds
                .into_iter()
                .find(|it| letter.as_bytes() == [*it as u8])?,
            name: name.into(),
        })
    }
}

async fn send<T: FromRedisValue>(link: &Link, command: &Cmd) -> Result<T, StoreError> {
    match tokio::time::timeout(PATIENCE, link.send(Channel::Main, command)).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(error)) if error.is_cluster_error() => Err(shifted()),
        Ok(Err(error)) => Err(link.explain(&error)),
        Err(_) => Err(errors::unavailable(&link.address, "no answer in time")),
    }
}

async fn history(link: &Link) -> Result<Option<String>, StoreError> {
    let info = link.info().await?;
    info.check_fit(&link.address)?;
    Ok(info.field("master_replid").map(str::to_owned))
}

fn shifted() -> StoreError {
    StoreError::Unavailable(
        "Redis is failing over or moving a slot; run this again when that has ended".into(),
    )
}
