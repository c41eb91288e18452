//! Which server holds a partition, and getting a command to it.
//!
//! A partition is one hash tag, so a cluster's redirections teach us all 64 routes, and a single
//! primary is a cluster that never redirects. The redis crate's cluster client would hide the
//! connection, which `WAIT` and the checks of each server need.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use futures_util::future::select_ok;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, ServerErrorKind, cmd};
use tokio::sync::Mutex;

use super::link::{Channel, Link};
use super::options::{Address, Dialler};
use super::sentinel::Sentinels;
use super::{ByPartition, errors, identity};
use crate::store::{Partition, StoreError};

/// Together a second, which leaves time to say why within a request's deadline.
const PAUSE: Duration = Duration::from_millis(25);
const MAX_PAUSES: u32 = 40;
/// Past this, the addresses that no route leads to are forgotten.
const MAX_NODES: usize = 256;

/// The newest link to a server, locked by whoever is making its successor.
#[derive(Default)]
struct Slot(Mutex<Option<(Instant, Made)>>);

type Made = Result<Arc<Link>, StoreError>;

pub struct Router {
    dialler: Arc<Dialler>,
    sentinels: Option<Arc<Sentinels>>,
    routes: ByPartition<ArcSwapOption<Link>>,
    nodes: std::sync::Mutex<HashMap<Address, Arc<Slot>>>,
    /// To the primary that the Sentinels named.
    elected: Slot,
}

/// What one command has used up.
#[derive(Default)]
pub struct Tries {
    redialled: bool,
    moved: bool,
    pauses: u32,
}

impl Router {
    pub fn new(dialler: Dialler) -> Self {
        let dialler = Arc::new(dialler);
        Self {
            sentinels: Sentinels::of(&dialler),
            dialler,
            routes: ByPartition::default(),
            nodes: std::sync::Mutex::default(),
            elected: Slot::default(),
        }
    }

    pub fn sentinels(&self) -> Option<&Sentinels> {
        self.sentinels.as_deref()
    }

    /// A link to the partition's primary, found fit within the last second.
    pub async fn primary(&self, partition: Partition) -> Result<Arc<Link>, StoreError> {
        if let Some(link) = self.routes.of(partition).load_full()
            && link.check().await.is_ok()
        {
            return Ok(link);
        }
        let link = match &self.sentinels {
            Some(sentinels) => Box::pin(self.elected(sentinels)).await?,
            None => Box::pin(self.locate(partition)).await?,
        };
        self.routes.of(partition).store(Some(link.clone()));
        Ok(link)
    }

    /// Sends a command whose keys are all in `partition`, whatever data its server holds.
    pub async fn send<T: FromRedisValue>(
        &self,
        partition: Partition,
        command: &Cmd,
    ) -> Result<T, StoreError> {
        let mut tries = Tries::default();
        loop {
            let link = self.primary(partition).await?;
            let attempt = self.attempt(partition, link, Channel::Main, command, &mut tries);
            if let Some((answer, _)) = attempt.await? {
                return Ok(answer);
            }
        }
    }

    /// The answer and who gave it, or `None` if the command is to be sent again.
    pub async fn attempt<T: FromRedisValue>(
        &self,
        partition: Partition,
        mut link: Arc<Link>,
        channel: Channel,
        command: &Cmd,
        tries: &mut Tries,
    ) -> Result<Option<(T, Arc<Link>)>, StoreError> {
        let mut error = match link.send(channel, command).await {
            Ok(answer) => return Ok(Some((answer, link))),
            Err(error) => error,
        };
        if let Some(address) = link.redirection(&error) {
            link = Box::pin(self.fit_link(&address)).await?;
            if error.kind() == ErrorKind::Server(ServerErrorKind::Moved) {
                self.routes.of(partition).store(Some(link.clone()));
                // Two nodes can point at each other until the news has reached both.
                if !std::mem::replace(&mut tries.moved, true) {
                    return Ok(None);
                }
            } else {
                error = match Box::pin(link.send_asking(channel, command)).await {
                    Ok(answer) => return Ok(Some((answer, link))),
                    Err(error) => error,
                };
            }
        }
        Box::pin(tries.allow_another(&link, &error)).await?;
        Ok(None)
    }

    /// Gives up on the partition's link, after a request's deadline.
    pub fn timed_out(&self, partition: Partition) -> StoreError {
        let route = self.routes.of(partition).load_full();
        route.iter().for_each(|link| link.close());
        let address = route.as_ref().map(|link| &link.address);
        match address.or(self.dialler.seeds.first()) {
            Some(address) => errors::unavailable(address, "no answer in time"),
            None => StoreError::Unavailable("Redis: no answer in time".into()),
        }
    }

    async fn elected(&self, sentinels: &Arc<Sentinels>) -> Result<Arc<Link>, StoreError> {
        let elect = || async {
            let link = self.fit_link(&sentinels.primary().await?).await?;
            sentinels.watch(&link);
            Ok(link)
        };
        let kept = self.elected.open_or(elect()).await?;
        match kept.check().await {
            Ok(()) => Ok(kept),
            Err(_) => self.elected.open_or(elect()).await,
        }
    }

    /// Asks every known node at once, so that a dead one holds up nothing.
    async fn locate(&self, partition: Partition) -> Result<Arc<Link>, StoreError> {
        let known = self.known();
        let asked = known.iter().map(|address| {
            Box::pin(async move {
                // A kept link may have died unnoticed.
                match self.owner_known_to(address, partition).await {
                    Err(StoreError::Unavailable(_)) => {
                        self.owner_known_to(address, partition).await
                    }
                    found => found,
                }
            })
        });
        let owner = select_ok(asked).await?.0;
        self.fit_link(&owner).await
    }

    async fn owner_known_to(
        &self,
        address: &Address,
        partition: Partition,
    ) -> Result<Address, StoreError> {
        let link = self.link(address).await?;
        let mut probe = cmd("EXISTS");
        probe.arg(identity::key(partition));
        let Err(error) = link.ask::<bool>(&probe).await else {
            return Ok(address.clone());
        };
        match (error.code(), link.redirection(&error)) {
            (Some("MOVED"), Some(owner)) => Ok(owner),
            // A Sentinel does not know the command, and the check of its fitness will say so.
            (Some("ASK" | "ERR"), _) => Ok(address.clone()),
            _ => Err(link.explain(&error)),
        }
    }

    /// Never empty.
    fn known(&self) -> BTreeSet<Address> {
        let routes = Partition::all().filter_map(|it| self.routes.of(it).load_full());
        let learnt = routes.map(|link| link.address.clone());
        learnt.chain(self.dialler.seeds.iter().cloned()).collect()
    }

    async fn fit_link(&self, address: &Address) -> Result<Arc<Link>, StoreError> {
        let kept = self.link(address).await?;
        if kept.check().await.is_ok() {
            return Ok(kept);
        }
        let fresh = self.link(address).await?;
        fresh.check().await.map(|()| fresh)
    }

    async fn link(&self, address: &Address) -> Result<Arc<Link>, StoreError> {
        let slot = {
            let mut nodes = self.nodes.lock().unwrap_or_else(PoisonError::into_inner);
            if nodes.len() > MAX_NODES {
                let known = self.known();
                nodes.retain(|address, _| known.contains(address));
            }
            nodes.entry(address.clone()).or_default().clone()
        };
        let dial = async { Link::dial(&self.dialler, address).await.map(Arc::new) };
        slot.open_or(dial).await
    }
}

impl Slot {
    /// All who wait for one try share its failure. Trying in turn, the last would run out of time
    /// and never learn the cause.
    async fn open_or(&self, make: impl Future<Output = Made>) -> Made {
        let asked = Instant::now();
        let mut newest = self.0.lock().await;
        match &*newest {
            Some((_, Ok(link))) if link.is_open() => Ok(link.clone()),
            Some((ended, Err(error))) if *ended > asked => Err(error.clone()),
            _ => {
                let made = make.await;
                *newest = Some((Instant::now(), made.clone()));
                made
            }
        }
    }
}

impl Tries {
    /// A command is sent once more on a new link, since the script knows a commit it has seen. It
    /// waits for a slot that is being moved: Redis refuses keys that are not all in one place.
    async fn allow_another(&mut self, link: &Link, error: &RedisError) -> Result<(), StoreError> {
        if errors::needs_new_link(error) {
            link.close();
            if !std::mem::replace(&mut self.redialled, true) {
                return Ok(());
            }
        } else if error.is_cluster_error() {
            self.pauses += 1;
            if self.pauses > MAX_PAUSES {
                return Err(errors::unavailable(&link.address, "a slot is being moved"));
            }
            tokio::time::sleep(PAUSE).await;
            return Ok(());
        }
        Err(link.explain(error))
    }
}
