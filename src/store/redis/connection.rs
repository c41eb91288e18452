//! Commands to a partition's primary, once that has shown that it holds our data.

use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::join_all;
use redis::{Cmd, FromRedisValue, cmd};
use tokio::sync::Mutex;

use super::link::{Channel, Link};
use super::router::{Router, Tries};
use super::witness::{self, Witness};
use super::{ByPartition, identity};
use crate::store::{Partition, StoreError};

/// For dialling, asking and asking again, so that callers hear within two seconds.
const DEADLINE: Duration = Duration::from_millis(1_500);
/// For an operator's command, which has no caller to hurry for.
const RESET_DEADLINE: Duration = Duration::from_secs(10);

pub struct Connector {
    pub router: Router,
    pub replica: identity::Replica,
    /// Present once the identity is established.
    witness: Mutex<Option<Arc<Witness>>>,
    sessions: ByPartition<ArcSwapOption<Session>>,
}

/// One partition on one link, found to hold our data and every stop that we acknowledged.
pub struct Session {
    link: Weak<Link>,
    /// What every partition of our data set holds under its identity key.
    pub identity: String,
    pub witness: Arc<Witness>,
}

pub struct Reply<T> {
    pub answer: T,
    pub session: Arc<Session>,
    /// Not the session's while a slot is being moved.
    pub link: Arc<Link>,
}

impl Connector {
    pub fn new(router: Router, replica: identity::Replica) -> Arc<Self> {
        Arc::new(Self {
            router,
            replica,
            witness: Mutex::default(),
            sessions: ByPartition::default(),
        })
    }

    /// Sends the command that `build` makes from the identity to the partition's primary. It may
    /// be sent more than once.
    pub async fn query<T: FromRedisValue>(
        self: &Arc<Self>,
        partition: Partition,
        build: impl Fn(&str) -> Cmd,
    ) -> Result<(T, Arc<Session>), StoreError> {
        let sent = self.send(partition, Channel::Main, |_, identity| Ok(build(identity)));
        sent.await.map(|reply| (reply.answer, reply.session))
    }

    /// As [`query`](Self::query), for a caller that cares which server it speaks to.
    pub async fn send<T: FromRedisValue>(
        self: &Arc<Self>,
        partition: Partition,
        channel: Channel,
        build: impl Fn(&Link, &str) -> Result<Cmd, StoreError>,
    ) -> Result<Reply<T>, StoreError> {
        let attempts = async {
            let (router, mut tries) = (&self.router, Tries::default());
            loop {
                let link = router.primary(partition).await?;
                let session = self.sessions.of(partition).load_full();
                let Some(session) = session.filter(|session| session.is_on(&link)) else {
                    Box::pin(self.admit(partition, link, &mut tries)).await?;
                    continue;
                };
                let command = build(&link, &session.identity)?;
                let attempt = router.attempt(partition, link, channel, &command, &mut tries);
                if let Some((answer, link)) = attempt.await? {
                    return Ok(Reply {
                        answer,
                        session,
                        link,
                    });
                }
            }
        };
        let timed = tokio::time::timeout(DEADLINE, attempts).await;
        timed.unwrap_or_else(|_| Err(self.router.timed_out(partition)))
    }

    /// The link on which the partition is served.
    pub async fn touch(self: &Arc<Self>, partition: Partition) -> Result<Arc<Link>, StoreError> {
        let get = |_: &Link, _: &str| Ok(cmd("GET").arg(identity::key(partition)).clone());
        let reply: Reply<Option<Vec<u8>>> = self.send(partition, Channel::Main, get).await?;
        identity::check(reply.answer.as_deref(), &reply.session.identity)?;
        Ok(reply.link)
    }

    pub async fn reset(&self) -> Result<(), StoreError> {
        let reset = async {
            let mut established = self.witness.lock().await;
            *established = None;
            Partition::all().for_each(|partition| self.sessions.of(partition).store(None));
            witness::reset(&self.router, &self.replica.directory).await?;
            identity::reset(&self.router, &self.replica).await
        };
        let timed = tokio::time::timeout(RESET_DEADLINE, reset).await;
        timed.unwrap_or_else(|_| Err(self.router.timed_out(Partition(0))))
    }

    /// Makes the partition's session on `link`, unless the link turns out not to serve it.
    async fn admit(
        self: &Arc<Self>,
        partition: Partition,
        link: Arc<Link>,
        tries: &mut Tries,
    ) -> Result<(), StoreError> {
        let witness = self.established().await?;
        let session = Session {
            link: Arc::downgrade(&link),
            identity: witness.identity.clone(),
            witness,
        };
        // Before Redis is asked, or a stop made in between would look lost.
        let acknowledged = session.witness.acknowledged(partition);
        // Two commands, because one for two keys is refused while their slot is being moved.
        let mut found = Vec::new();
        for key in [identity::key(partition), witness::key(partition)] {
            let get = cmd("GET").arg(key).clone();
            let attempt = self
                .router
                .attempt(partition, link.clone(), Channel::Main, &get, tries);
            let Some((value, _)): Option<(Option<Vec<u8>>, _)> = attempt.await? else {
                return Ok(());
            };
            found.push(value);
        }
        let (stops, held) = (found.pop().flatten(), found.pop().flatten());
        identity::check(held.as_deref(), &session.identity)?;
        if witness::count(stops) < acknowledged {
            return Err(identity::condemn(&link, &session.identity).await);
        }
        let is_new = |it| {
            let other = self.sessions.of(it).load();
            other.as_ref().is_none_or(|other| !other.is_on(&link))
        };
        let first_on_link = Partition::all().all(is_new);
        let witness = session.witness.clone();
        self.sessions.of(partition).store(Some(Arc::new(session)));
        if first_on_link {
            self.look_for_lost_stops(witness);
        }
        Ok(())
    }

    /// Without waiting for a request to each partition, since other replicas cannot see the loss.
    fn look_for_lost_stops(self: &Arc<Self>, witness: Arc<Witness>) {
        let connector = self.clone();
        tokio::spawn(async move {
            let stopped = Partition::all().filter(|it| witness.acknowledged(*it) > 0);
            join_all(stopped.map(|partition| connector.touch(partition))).await;
        });
    }

    async fn established(&self) -> Result<Arc<Witness>, StoreError> {
        let mut established = self.witness.lock().await;
        if let Some(witness) = established.clone() {
            return Ok(witness);
        }
        let identity = identity::establish(&self.router, &self.replica).await?;
        let witness = Witness::open(&self.replica.directory, identity)?;
        Ok(established.insert(Arc::new(witness)).clone())
    }
}

impl Session {
    fn is_on(&self, link: &Arc<Link>) -> bool {
        std::ptr::eq(self.link.as_ptr(), Arc::as_ptr(link))
    }
}
