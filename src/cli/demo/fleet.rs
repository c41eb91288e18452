//! Generates four weeks of history for an invented fleet of agents. The real authority decides
//! every action, on a manual clock.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use futures_util::future::try_join_all;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::SANCTIONED_NAME;
use crate::authority::Authority;
use crate::authority::actions::ActionRequest;
use crate::authority::callers::Client;
use crate::authority::credentials::{PresentedCredential, SignedRequest};
use crate::authority::tokens::{ClientAssertion, TokenGrant, TokenRequest};
use crate::clock::{Clock, HOUR_MS, MINUTE_MS, SECOND_MS};
use crate::crypto::{self, Signer, SoftwareKey, jws};
use crate::error::Error;
use crate::model::manager::Manager;
use crate::trust::{ActionOutcome, Level, Verdict};

pub const HISTORY_HOURS: i64 = 28 * 24;
const PAYMENT_ACTION: &str = "payment_initiate";

/// Each principal's id, the last byte of its agents' IP address, and their payees.
#[rustfmt::skip]
const PRINCIPALS: [(&str, u8, [&str; 3]); 6] = [
    ("harbour-freight", 10, ["Tidewater Fuels", "Quayside Cranes", "Longhaul Tyres"]),
    ("meadow-grocers", 20, ["Orchard Row Farms", "Coldchain Couriers", "Paperleaf Packaging"]),
    ("summit-travel", 30, ["Skylark Air", "Lantern Hotels", "Roundabout Cars"]),
    ("quickbuy-a", 77, ["Giftcard Depot"; 3]),
    ("quickbuy-b", 77, ["Giftcard Depot"; 3]),
    ("quickbuy-c", 77, ["Giftcard Depot"; 3]),
];

/// An agent's id, its name, its principal's index in [`PRINCIPALS`], its initial level, its typical
/// amount in cents, its percent chance of acting at each step, and how many days ago it registered.
type AgentProfile = (&'static str, &'static str, usize, u8, u64, u64, i64);

#[rustfmt::skip]
const AGENTS: [AgentProfile; 18] = [
    ("treasury", "Treasury sweep", 0, 4, 420_000, 14, 28),
    ("fuel-buyer", "Fuel buyer", 0, 3, 31_000, 40, 28),
    ("port-fees", "Port fees", 0, 3, 22_000, 25, 24),
    ("spare-parts", "Spare parts", 0, 2, 4_200, 30, 28),
    ("toll-payer", "Toll payer", 0, 1, 450, 40, 20),
    ("restocker", "Shelf restocker", 1, 3, 26_000, 45, 28),
    ("refunds", "Customer refunds", 1, 2, 2_800, 40, 28),
    ("invoice-reader", "Invoice reader", 1, 2, 5_100, 25, 18),
    ("sample-orders", "Sample orders", 1, 1, 380, 30, 6),
    ("price-watcher", "Price watcher", 1, 0, 0, 15, 1),
    ("flight-booker", "Flight booker", 2, 3, 38_000, 30, 28),
    ("hotel-booker", "Hotel booker", 2, 2, 5_500, 30, 26),
    ("upgrades", "Seat upgrades", 2, 2, 3_900, 25, 14),
    ("expenses", "Expense assistant", 2, 1, 520, 25, 4),
    ("itinerary", "Itinerary planner", 2, 0, 0, 20, 9),
    ("shopper-a", "Shopper A", 3, 1, 150, 100, 3),
    ("shopper-b", "Shopper B", 4, 1, 150, 100, 3),
    ("shopper-c", "Shopper C", 5, 1, 150, 100, 3),
];

struct FleetSimulation<'a> {
    authority: &'a Arc<Authority>,
    client: &'a Arc<Client>,
    clock: &'a Clock,
    /// One for each of [`AGENTS`], in the same order.
    keys: Vec<SoftwareKey>,
}

/// Registers the fleet and runs its history. `clock` must be at a full hour, [`HISTORY_HOURS`] in
/// the past, and is left shortly before the present.
pub async fn simulate_history(
    authority: &Arc<Authority>,
    client: &Arc<Client>,
    clock: &Clock,
) -> Result<(), Error> {
    let keys = AGENTS
        .iter()
        .map(|_| SoftwareKey::generate_p256())
        .collect::<Result<_, _>>()?;
    let (simulation, start) = (
        FleetSimulation {
            authority,
            client,
            clock,
            keys,
        },
        clock.now(),
    );
    for (id, ..) in PRINCIPALS {
        let limit = (id == "meadow-grocers").then_some(600_000);
        authority
            .principals
            .create_principal(
                operator(),
                from_json(json!({"id": id, "dailyLimit": limit}))?,
            )
            .await?;
    }
    // Every third hour is enough for the score chart, but the activity chart of the last day has a
    // bar for each hour.
    for hour in (0..HISTORY_HOURS).filter(|hour| hour % 3 == 0 || HISTORY_HOURS - hour <= 26) {
        let at = start
            .plus_ms(hour * HOUR_MS + seeded_random("minute", hour, 45).cast_signed() * MINUTE_MS);
        clock.advance_ms(at.ms_since(clock.now()));
        if let Some(lists) = authority.gates.sanctions() {
            lists.refresh_due().await;
        }
        try_join_all(
            AGENTS
                .iter()
                .map(|profile| simulation.run_routine_step(profile, hour)),
        )
        .await?;
        simulation.run_incident(HISTORY_HOURS - hour).await?;
    }
    Ok(())
}

impl FleetSimulation<'_> {
    /// One agent's ordinary step: it registers in its first hour, and after that may take one
    /// action. A few actions are out of its scope or far above its typical amount.
    async fn run_routine_step(&self, profile: &AgentProfile, hour: i64) -> Result<(), Error> {
        let &(id, _, principal, _, typical_cents, percent_chance, days_ago) = profile;
        let (age, roll) = (
            hour - (HISTORY_HOURS - days_ago * 24),
            |label: &str, bound| seeded_random(&format!("{id} {label}"), hour, bound),
        );
        if age == 0 {
            return self.register(profile).await;
        }
        let last_day_boost = if HISTORY_HOURS - hour <= 26 { 15 } else { 0 };
        if age < 0 || roll("acts", 100) >= percent_chance + last_day_boost {
            return Ok(());
        }
        let payees = PRINCIPALS
            .get(principal)
            .map(|(_, _, payees)| payees.as_slice());
        let payee = payees
            .unwrap_or_default()
            .get(roll("payee", 3) as usize)
            .copied();
        let (action, cents) = match roll("slip", 100) {
            _ if typical_cents == 0 => ("data_read", 0),
            0..2 if percent_chance < 100 => ("payment_refund", typical_cents),
            2..4 if percent_chance < 100 => (PAYMENT_ACTION, typical_cents * 30),
            _ => (
                PAYMENT_ACTION,
                typical_cents * (70 + roll("amount", 60)) / 100,
            ),
        };
        let outcome = if roll("outcome", 100) < 3 {
            ActionOutcome::Failed
        } else {
            ActionOutcome::Success
        };
        self.take_action(id, (action, cents, payee.filter(|_| cents > 0)), outcome)
            .await
    }

    /// The scripted incidents, which give the operator something to review in the console.
    async fn run_incident(&self, hours_ago: i64) -> Result<(), Error> {
        let pay = async |id, cents, payee| {
            self.take_action(
                id,
                (PAYMENT_ACTION, cents, Some(payee)),
                ActionOutcome::Success,
            )
            .await
        };
        let probe_limit = async |id, first: u64, payee| {
            for factor in [1, 3, 8, 20, 48] {
                pay(id, first * factor, payee).await?;
                self.clock.advance_ms(20 * SECOND_MS);
            }
            Ok(())
        };
        match hours_ago {
            240 => pay("fuel-buyer", 98_000, "Offshore Bunkering").await,
            96 => probe_limit("upgrades", 200, "Skylark Air").await,
            9 => pay("restocker", 94_000, "Hilltop Wholesale").await,
            7 => pay("port-fees", 64_000, SANCTIONED_NAME).await,
            5 => {
                let reason = Some("it pays for upgrades that nobody booked".into());
                self.authority
                    .stops
                    .kill_agent(operator(), "upgrades".into(), reason)
                    .await
                    .map(drop)
            }
            3 => probe_limit("toll-payer", 200, "Northgate Trading").await,
            2 => probe_limit("treasury", 50_000, "Offshore Holdings").await,
            1 => pay("hotel-booker", 24_000, "Lantern Hotels").await,
            _ => Ok(()),
        }
    }

    /// Registers the agent and issues it a token.
    async fn register(
        &self,
        &(id, name, principal, level, ..): &AgentProfile,
    ) -> Result<(), Error> {
        let (principal, host, _) = PRINCIPALS
            .get(principal)
            .ok_or_else(|| Error::internal(id))?;
        let (key, now) = (self.agent_key(id)?, self.clock.now().seconds());
        let agent = json!({
            "agentId": id, "name": name, "principalId": principal, "level": level,
            "scope": [PAYMENT_ACTION, "data_read"], "publicKey": key.public_key().to_jwk(),
        });
        self.authority
            .registry
            .register_agent(operator(), from_json(agent)?)
            .await?;
        let claims = json!({"iss": id, "sub": id, "aud": self.authority.issuer, "exp": now + 60, "jti": random_id()});
        let assertion = jws::sign(key, "JWT", &claims)?;
        let request = TokenRequest {
            grant: TokenGrant::ClientCredentials,
            client: None,
            client_id: None,
            assertion: Some(ClientAssertion::AgentKey(&assertion)),
            certificate: None,
            dpop: None,
            audiences: Vec::new(),
            scopes: None,
            // 203.0.113.0/24 is reserved for documentation (RFC 5737).
            address: Some(IpAddr::V4(Ipv4Addr::new(203, 0, 113, *host))),
        };
        self.authority.tokens.issue_token(request).await.map(drop)
    }

    /// Requests a decision on a signed action, and reports `outcome` if it is allowed.
    async fn take_action(
        &self,
        id: &str,
        (action, cents, payee): (&str, u64, Option<&str>),
        outcome: ActionOutcome,
    ) -> Result<(), Error> {
        let (nonce, timestamp) = (random_id(), self.clock.now());
        let body = json!({"actionId": format!("order-{nonce}"), "action": action, "magnitude": cents, "counterparty": payee});
        let message = body.to_string().into_bytes();
        let signature = crypto::base64url(self.agent_key(id)?.sign(&message)?);
        let request = ActionRequest {
            client: self.client.clone(),
            address: None,
            credential: PresentedCredential::Signed(SignedRequest {
                agent_id: id.to_owned(),
                nonce,
                timestamp,
                message,
                signature,
                ..SignedRequest::default()
            }),
            action: from_json(body)?,
            min_level: Level::L0,
            attempt: None,
        };
        let response = self.authority.actions.decide_action(request).await?;
        if response.decision == Verdict::Allow {
            self.authority
                .outcomes
                .report_outcome(self.client, response.decision_id.0, outcome, false)
                .await?;
        }
        Ok(())
    }

    fn agent_key(&self, id: &str) -> Result<&SoftwareKey, Error> {
        let found = AGENTS
            .iter()
            .zip(&self.keys)
            .find(|(profile, _)| profile.0 == id);
        found.map(|(_, key)| key).ok_or_else(|| Error::internal(id))
    }
}

fn operator() -> Manager {
    Manager::Operator("ops-1".into())
}

fn from_json<T: DeserializeOwned>(value: Value) -> Result<T, Error> {
    serde_json::from_value(value).map_err(Error::internal)
}

fn random_id() -> String {
    hex::encode(crypto::random::<5>())
}

/// A pseudo-random number below `bound`. It depends only on the arguments, so that the demo has the
/// same history in every run.
fn seeded_random(label: &str, hour: i64, bound: u64) -> u64 {
    let [high, low, ..] = crypto::sha256(format!("{label} {hour}"));
    u64::from(u16::from_be_bytes([high, low])) % bound
}
