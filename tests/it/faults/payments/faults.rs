//! What happens to the store, the authority and the service while payments go on.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::plan::Strike;
use super::{AUTHORITY_TIMEOUT, Run};
use crate::support::Redis;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Commits land after the gateways have given up on them.
    StoreCommandsLate,
    /// Commits land at once, and nobody hears of it in time.
    StoreRepliesLate,
    /// `kill -9`.
    AuthorityKilled,
    /// Killed while its commits are on their way, which then land all the same.
    AuthorityKilledMidCommit,
    /// SIGTERM, as in a deployment.
    AuthorityShutDown,
    ServiceDown,
}

#[derive(Clone, Copy, Debug)]
pub struct Episode {
    pub fault: Fault,
    pub began: Instant,
    /// When the fault had taken full effect.
    pub struck: Instant,
    pub ended: Instant,
}

/// Redis, behind a proxy that can hold back what goes either way.
pub struct SlowStore {
    pub url: String,
    state: watch::Sender<Proxy>,
    caught: Commits,
    _redis: Redis,
}

type Commits = Arc<Mutex<Vec<String>>>;

#[derive(Clone, Copy, PartialEq)]
enum Proxy {
    Open,
    /// Open until a commit comes that allows a payment. From then on it holds.
    Armed(Traffic),
    Holding(Traffic),
}

#[derive(Clone, Copy, PartialEq)]
enum Traffic {
    Commands,
    Replies,
}

impl Fault {
    pub const ALL: [Self; 6] = [
        Self::StoreCommandsLate,
        Self::StoreRepliesLate,
        Self::AuthorityKilled,
        Self::AuthorityKilledMidCommit,
        Self::AuthorityShutDown,
        Self::ServiceDown,
    ];

    pub fn slows_the_store(self) -> bool {
        matches!(self, Self::StoreCommandsLate | Self::StoreRepliesLate)
    }

    pub fn restarts_the_authority(self) -> bool {
        !self.slows_the_store() && self != Self::ServiceDown
    }
}

impl Run {
    /// Brings a fault about, and mends it.
    pub(super) async fn suffer(&mut self, Strike { fault, lasts, .. }: Strike) -> Episode {
        let began = Instant::now();
        match fault {
            Fault::StoreCommandsLate => self.store.stall_in_a_commit(Traffic::Commands).await,
            Fault::StoreRepliesLate => self.store.stall_in_a_commit(Traffic::Replies).await,
            Fault::AuthorityKilled => self.attp.crash(),
            Fault::AuthorityKilledMidCommit => {
                self.store.stall_in_a_commit(Traffic::Commands).await;
                self.attp.crash();
            }
            Fault::AuthorityShutDown => self.attp.signal("TERM"),
            Fault::ServiceDown => self.service.go_down().await,
        }
        let struck = Instant::now();
        sleep(lasts).await;
        self.store.state.send_replace(Proxy::Open);
        if fault.restarts_the_authority() {
            self.attp.crash_and_restart().await;
        } else if fault == Fault::ServiceDown {
            self.service.come_up().await;
        }
        Episode {
            fault,
            began,
            struck,
            ended: Instant::now(),
        }
    }
}

impl Episode {
    pub fn overlaps(&self, from: Instant, to: Instant) -> bool {
        from <= self.ended && self.began <= to
    }
}

impl SlowStore {
    pub async fn start() -> Self {
        let redis = Redis::start();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, url) = (
            redis.port(),
            format!("redis://{}", listener.local_addr().unwrap()),
        );
        let state = watch::Sender::new(Proxy::Open);
        let caught = Commits::default();
        let shared = (state.clone(), caught.clone());
        tokio::spawn(async move {
            while let Ok((authority, _)) = listener.accept().await {
                let redis = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
                let [(from_authority, to_authority), (from_redis, to_redis)] = [authority, redis]
                    .map(|socket| {
                        let _ = socket.set_nodelay(true);
                        socket.into_split()
                    });
                let (up, down) = (shared.clone(), shared.clone());
                tokio::spawn(relay(from_authority, to_redis, Traffic::Commands, up));
                tokio::spawn(relay(from_redis, to_authority, Traffic::Replies, down));
            }
        });
        Self {
            url,
            state,
            caught,
            _redis: redis,
        }
    }

    /// The text of each commit that allowed a payment and was caught in a stall.
    pub fn caught(&self) -> Vec<String> {
        self.caught.lock().unwrap().clone()
    }

    /// A stall at a random moment would nearly always catch a read, after which nothing is
    /// committed. So this one lets payments queue up, and then waits for the first one's commit.
    async fn stall_in_a_commit(&self, traffic: Traffic) {
        self.state.send_replace(Proxy::Holding(Traffic::Commands));
        sleep(AUTHORITY_TIMEOUT / 3).await;
        self.state.send_replace(Proxy::Armed(traffic));
        let mut state = self.state.subscribe();
        let sprung = state.wait_for(|it| *it == Proxy::Holding(traffic));
        // None may come, if the batch has reached its limits.
        let _ = timeout(AUTHORITY_TIMEOUT * 2, sprung).await;
        self.state.send_replace(Proxy::Holding(traffic));
    }
}

/// What it has read it delivers, even if the sender has died meanwhile.
async fn relay(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    traffic: Traffic,
    (state, caught): (watch::Sender<Proxy>, Commits),
) -> Option<()> {
    let (mut buffer, mut changes) = (vec![0; 1 << 16], state.subscribe());
    loop {
        let length = from.read(&mut buffer).await.ok().filter(|n| *n > 0)?;
        let bytes = &buffer[..length];
        let now = *state.borrow();
        if traffic == Traffic::Commands && now != Proxy::Open && allows_a_payment(bytes) {
            let text = String::from_utf8_lossy(bytes).into();
            caught.lock().unwrap().push(text);
            state.send_modify(|state| {
                if let Proxy::Armed(held) = *state {
                    *state = Proxy::Holding(held);
                }
            });
        }
        let free = changes.wait_for(|it| *it != Proxy::Holding(traffic));
        free.await.ok()?;
        to.write_all(bytes).await.ok()?;
    }
}

/// A commit carries its audit entries as JSON.
fn allows_a_payment(bytes: &[u8]) -> bool {
    let mark = br#""decision":"allow""#;
    bytes.windows(mark.len()).any(|it| it == mark)
}
