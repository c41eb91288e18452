//! Payments through two gateways while everything around them fails, held to the service's books.
//!
//! ```sh
//! ATTP_FAULT_SEED=7 ATTP_FAULT_PAYMENTS=2000 \
//!     cargo test --test it faults::payments -- --include-ignored --nocapture
//! ```
//!
//! An *order* is one payment that a client wants made, and a *try* is one request for it. The seed
//! fixes the orders, the faults and what the service does with each try. It cannot fix how they
//! interleave, so a failure prints the whole history of the orders that went wrong.

mod checks;
mod clients;
mod faults;
mod history;
mod plan;
mod service;
mod summary;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::gateway::rig::{Gateway, PAY};
use crate::support::*;
use clients::Clients;
use faults::{Episode, Fault, SlowStore};
use history::History;
use plan::{BATCH, Order, Plan};
use service::Service;
use summary::Summary;

const AUTHORITY_TIMEOUT: Duration = Duration::from_secs(1);
const UPSTREAM_TIMEOUT: Duration = Duration::from_secs(3);
/// In cents: about ten payments for an agent, and thirty for its principal.
const AGENT_LIMIT: u64 = 50_000;
const PRINCIPAL_LIMIT: u64 = 150_000;

/// So many batches meet every fault once.
const ROUND: u64 = Fault::ALL.len() as u64;
/// Between the start of one order and the next.
const PACE: Duration = Duration::from_millis(60);
/// A busy machine slows the orders down, rather than piling them up.
const ORDERS_AT_ONCE: usize = 48;
/// Things have settled once the audit chains are right, and have stood still for this long.
const QUIET: Duration = Duration::from_secs(2);
/// When they are wrong and have stood still for this long, no report is going to mend them.
const GIVE_UP: Duration = Duration::from_secs(45);

struct Run {
    plan: Plan,
    clients: Arc<Clients>,
    service: Service,
    gateways: [Gateway; 2],
    attp: Attp,
    store: SlowStore,
    /// How many have been sent.
    batches: u64,
    episodes: Vec<Episode>,
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn no_payment_is_made_twice_or_miscounted_whatever_fails() {
    let seed = setting("ATTP_FAULT_SEED", 1);
    let payments = setting("ATTP_FAULT_PAYMENTS", ROUND * BATCH);
    // Few enough to end before the tokens expire.
    assert!(payments <= 20_000, "ATTP_FAULT_PAYMENTS is at most 20000");
    let again = format!("ATTP_FAULT_SEED={seed} ATTP_FAULT_PAYMENTS={payments}");
    println!("{again}");

    let mut run = Run::start(Plan::new(seed)).await;
    let (mut batches, mut spare_rounds) = (payments.div_ceil(BATCH).max(ROUND), 4);
    let (history, summary, mut findings) = loop {
        run.pay_under_faults(batches).await;
        let history = run.retry_in_calm().await;
        let (summary, findings) = (Summary::of(&history), checks::all(&history));
        // Some cases hang on timing. A run that has missed one goes on, rather than fail by chance.
        if !findings.is_empty() || summary.gaps().next().is_none() || spare_rounds == 0 {
            break (history, summary, findings);
        }
        (batches, spare_rounds) = (ROUND, spare_rounds - 1);
    };
    findings.extend(checks::introspection(&history, &run.attp, &run.clients).await);
    findings.extend(summary.gaps());
    println!("{summary}");
    if !findings.is_empty() {
        let logs = run.keep_logs(seed);
        // Dropped in a panic, each process would print its whole log over the report.
        drop(run);
        let report = checks::report(&findings, &history);
        panic!("{report}\nThe logs are in {logs}\nTo run it again: {again}");
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| {
        let number = text.parse();
        number.unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}"))
    })
}

impl Run {
    async fn start(plan: Plan) -> Self {
        let store = SlowStore::start().await;
        let policy = format!(
            "[policy]\ntoken_lifetime_seconds = 3600
            [policy.l2]\ndaily_cents = {AGENT_LIMIT}\nshared_daily_cents = {PRINCIPAL_LIMIT}"
        );
        let setup = Setup::on(&store.url).corp("principal_claim = '/org'");
        let attp = setup.tables(&policy).start().await;
        let service = Service::start(plan).await;
        let gateways = [(); 2].map(|()| start_gateway(&attp, service.port));
        Self {
            plan,
            clients: Arc::new(Clients::new(plan, &gateways)),
            service,
            gateways,
            attp,
            store,
            batches: 0,
            episodes: Vec::new(),
        }
    }

    /// Sends the orders batch by batch, and strikes each batch with one fault.
    async fn pay_under_faults(&mut self, count: u64) {
        let (mut paying, room) = (JoinSet::new(), Arc::new(Semaphore::new(ORDERS_AT_ONCE)));
        let batches = self.batches..self.batches + count;
        self.batches = batches.end;
        let orders = self.plan.orders(batches.clone());
        self.clients.enrol(&self.attp, orders).await;
        for batch in batches {
            let orders: Vec<_> = self.plan.orders(batch..batch + 1).collect();
            let clients = self.clients.clone();
            let mut send = async |orders: &[Order]| {
                for &order in orders {
                    let place = room.clone().acquire_owned().await.unwrap();
                    let clients = clients.clone();
                    paying.spawn(async move {
                        clients.pay(order).await;
                        drop(place);
                    });
                    sleep(PACE).await;
                }
            };
            let strike = self.plan.strike(batch);
            let (before, during) = orders.split_at(strike.after_orders);
            send(before).await;
            let (episode, ()) = tokio::join!(self.suffer(strike), send(during));
            self.episodes.push(episode);
        }
        paying.join_all().await;
    }

    /// With all faults over, sends once more each keyed order that certainly has not run.
    async fn retry_in_calm(&self) -> History {
        let mut history = self.settle().await;
        // A busy machine can make even a calm try time out. Only that earns another round.
        for _ in 0..5 {
            let owed = history.orders.iter().filter(|it| it.is_owed(&history));
            let retries = owed.map(|it| self.clients.retry_calmly(it.order, it.tries.len()));
            let statuses: Vec<_> = stream::iter(retries).buffer_unordered(4).collect().await;
            history = self.settle().await;
            if !statuses.contains(&Some(503)) {
                break;
            }
        }
        history
    }

    /// Waits for the service's last calls and the gateways' last reports.
    async fn settle(&self) -> History {
        eventually("an idle service", async || self.service.is_idle()).await;
        let (mut entries, mut changed) = (0, Instant::now());
        loop {
            let still = changed.elapsed();
            let history = History::gather(self).await;
            if history.chain_entries != entries {
                (entries, changed) = (history.chain_entries, Instant::now());
            } else if still > GIVE_UP || still > QUIET && checks::is_settled(&history) {
                return history;
            }
            sleep(QUIET / 2).await;
        }
    }

    /// Copies the logs to where they outlast the test.
    fn keep_logs(&self, seed: u64) -> String {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("payments-{seed}"));
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(folder.join("authority.log"), self.attp.log()).unwrap();
        for (number, gateway) in self.gateways.iter().enumerate() {
            let log = self.attp.path(&format!("gateway-{}.log", gateway.port));
            std::fs::copy(log, folder.join(format!("gateway-{number}.log"))).unwrap();
        }
        folder.display().to_string()
    }
}

fn start_gateway(attp: &Attp, service_port: u16) -> Gateway {
    let port = free_port();
    let config = format!(
        "listen = '127.0.0.1:{port}'\nupstream = 'http://127.0.0.1:{service_port}'
        authority = '{}'\naudience = '{AUDIENCE}'
        client_id = 'shop'\nclient_secret_env = 'SHOP_SECRET'
        authority_timeout_seconds = {}\nupstream_timeout_seconds = {}\n{PAY}",
        attp.url,
        AUTHORITY_TIMEOUT.as_secs(),
        UPSTREAM_TIMEOUT.as_secs(),
    );
    Gateway::run(&attp.path(""), port, &config)
}
