//! All that the seed decides.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::time::Duration;

use super::UPSTREAM_TIMEOUT;
use super::faults::Fault;
use super::service::Act;

/// Orders in a row that share a principal and a fault. Each batch has new agents, so that limits
/// are being reached throughout a run of any length.
pub const BATCH: u64 = 50;

#[derive(Clone, Copy)]
pub struct Plan {
    seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Agent {
    pub principal: u64,
    number: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Order {
    pub id: u64,
    pub agent: Agent,
    pub cents: u64,
    pub client: Client,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Client {
    /// Has one `Idempotency-Key` for the order, and retries on anything, as payment SDKs do.
    Keyed,
    /// The same, but it begins with two tries at once, one at each gateway.
    Racing,
    /// Has no key, and retries only when it is invited to.
    Keyless,
}

/// What the client and the service do in one try.
#[derive(Clone, Copy, Debug)]
pub struct Script {
    pub gateway: usize,
    pub hang_up_after: Option<Duration>,
    pub act: Act,
    pub stall: Duration,
    /// Whether an act that pays does so before its stall, or after it.
    pub pays_first: bool,
}

#[derive(Clone, Copy)]
pub struct Strike {
    pub fault: Fault,
    /// How far into its batch it begins.
    pub after_orders: usize,
    pub lasts: Duration,
}

impl Plan {
    pub fn new(seed: u64) -> Self {
        Self { seed }
    }

    pub fn orders(self, batches: Range<u64>) -> impl Iterator<Item = Order> {
        let clients = [
            (5, Client::Keyed),
            (1, Client::Racing),
            (4, Client::Keyless),
        ];
        // The first agent is busy enough to reach its own limit before its principal does.
        let agents = [(9, 0), (3, 1), (3, 2), (3, 3), (3, 4)];
        (batches.start * BATCH..batches.end * BATCH).map(move |id| Order {
            id,
            agent: Agent {
                principal: id / BATCH,
                number: self.pick(("agent", id), &agents),
            },
            // So alike that no anomaly detector takes an interest.
            cents: self.roll(("cents", id), 4_500..5_500),
            client: self.pick(("client", id), &clients),
        })
    }

    pub fn script(self, order: u64, attempt: usize) -> Script {
        let about = |what: &'static str| (what, order, attempt);
        let millis = |what, range| Duration::from_millis(self.roll(about(what), range));
        // While the authority decides, or while the service works.
        let (soon, later) = (millis("soon", 0..25), millis("later", 25..700));
        let hang_ups = [(75, None), (8, Some(soon)), (17, Some(later))];
        let hang_up_after = self.pick(about("hang up"), &hang_ups);
        // A hang-up tests most when the service is still at work.
        let often = if hang_up_after.is_some() { 150 } else { 20 };
        let stalls = [
            (75, Duration::ZERO),
            (often, millis("stall", 300..1_600)),
            (6, UPSTREAM_TIMEOUT + millis("stall", 300..800)),
        ];
        Script {
            gateway: (self.roll(("gateway", order), 0..2) as usize + attempt - attempt / 3) % 2,
            hang_up_after,
            act: self.pick(about("act"), &Act::WEIGHTED),
            stall: self.pick(about("stalls"), &stalls),
            pays_first: self.roll(about("pays first"), 0..2) == 0,
        }
    }

    /// The pause before a keyed client's next try: exponential backoff with full jitter.
    pub fn backoff(self, order: u64, attempt: usize) -> Duration {
        Duration::from_millis(self.roll(("backoff", order, attempt), 0..100 << attempt))
    }

    /// The faults come in rounds, each of which has every fault once.
    pub fn strike(self, batch: u64) -> Strike {
        let mut faults = Fault::ALL;
        let (round, place) = (batch / faults.len() as u64, batch as usize % faults.len());
        faults.sort_by_key(|fault| self.roll(("fault", round, *fault as u8), 0..u64::MAX));
        let fault = faults[place];
        // A slow store must outlast the gateways' wait for the authority.
        let millis = if fault.slows_the_store() {
            1_200..1_600
        } else {
            500..1_300
        };
        Strike {
            fault,
            after_orders: self.roll(("begins", batch), 8..20) as usize,
            lasts: Duration::from_millis(self.roll(("lasts", batch), millis)),
        }
    }

    fn roll(self, about: impl Hash, range: Range<u64>) -> u64 {
        let mut hasher = DefaultHasher::new();
        (self.seed, about).hash(&mut hasher);
        range.start + hasher.finish() % (range.end - range.start)
    }

    fn pick<T: Copy>(self, about: impl Hash, weighted: &[(u64, T)]) -> T {
        let total = weighted.iter().map(|(weight, _)| weight).sum();
        let (roll, mut sum) = (self.roll(about, 0..total), 0);
        let picked = weighted.iter().find(|(weight, _)| {
            sum += weight;
            roll < sum
        });
        picked.unwrap().1
    }
}

impl Agent {
    pub fn name(self) -> String {
        format!("agent-{}-{}", self.principal, self.number)
    }
}

impl Order {
    pub fn has_key(self) -> bool {
        self.client != Client::Keyless
    }

    /// Each order has a payee of its own, by which its entries in the audit chain are found.
    pub fn payee(self) -> String {
        format!("Payee {}", self.id)
    }
}

pub fn principal_name(principal: u64) -> String {
    format!("org-{principal}")
}
