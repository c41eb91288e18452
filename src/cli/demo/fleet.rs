//! Four weeks in the life of an invented fleet, decided by the real engine on a clock that is moved.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use futures_util::future::try_join_all;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::LISTED;
use crate::authority::Authority;
use crate::authority::actions::ActionRequest;
use crate::authority::callers::Client;
use crate::authority::credentials::{PresentedCredential, SignedRequest};
use crate::authority::tokens::{ClientAssertion, Grant, TokenRequest};
use crate::clock::{Clock, HOUR_MS, MINUTE_MS, SECOND_MS};
use crate::crypto::{self, Signer, SoftwareKey, jws};
use crate::error::Error;
use crate::model::manager::Manager;
use crate::trust::{ActionOutcome, Level, Verdict};

pub const HOURS: i64 = 28 * 24;
const PAY: &str = "payment_initiate";

/// Each principal, the last byte of its agents' address, and whom they pay.
#[rustfmt::skip]
const PRINCIPALS: [(&str, u8, [&str; 3]); 6] = [
    ("harbour-freight", 10, ["Tidewater Fuels", "Quayside Cranes", "Longhaul Tyres"]),
    ("meadow-grocers", 20, ["Orchard Row Farms", "Coldchain Couriers", "Paperleaf Packaging"]),
    ("summit-travel", 30, ["Skylark Air", "Lantern Hotels", "Roundabout Cars"]),
    ("quickbuy-a", 77, ["Giftcard Depot"; 3]),
    ("quickbuy-b", 77, ["Giftcard Depot"; 3]),
    ("quickbuy-c", 77, ["Giftcard Depot"; 3]),
];

/// An agent's id, its name, its principal, its first level, its usual amount in cents, its chance in
/// 100 of acting at each step, and how many days ago it came.
type Role = (&'static str, &'static str, usize, u8, u64, u64, i64);

#[rustfmt::skip]
const CAST: [Role; 18] = [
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

struct Play<'a> {
    authority: &'a Arc<Authority>,
    shop: &'a Arc<Client>,
    clock: &'a Clock,
    keys: Vec<SoftwareKey>,
}

/// `clock` must stand at a full hour, [`HOURS`] in the past, and is left a little before the present.
pub async fn play(
    authority: &Arc<Authority>,
    shop: &Arc<Client>,
    clock: &Clock,
) -> Result<(), Error> {
    let keys = CAST
        .iter()
        .map(|_| SoftwareKey::generate_p256())
        .collect::<Result<_, _>>()?;
    let (play, start) = (
        Play {
            authority,
            shop,
            clock,
            keys,
        },
        clock.now(),
    );
    for (id, ..) in PRINCIPALS {
        let limit = (id == "meadow-grocers").then_some(600_000);
        authority
            .principals
            .create_principal(operator(), parsed(json!({"id": id, "dailyLimit": limit}))?)
            .await?;
    }
    // Long ago every third hour is enough to draw a score. The last day has a bar for each hour.
    for hour in (0..HOURS).filter(|hour| hour % 3 == 0 || HOURS - hour <= 26) {
        let at = start.plus_ms(hour * HOUR_MS + dice("minute", hour, 45).cast_signed() * MINUTE_MS);
        clock.advance_ms(at.ms_since(clock.now()));
        if let Some(lists) = authority.gates.sanctions() {
            lists.refresh_due().await;
        }
        try_join_all(CAST.iter().map(|role| play.routine(role, hour))).await?;
        play.incident(HOURS - hour).await?;
    }
    Ok(())
}

impl Play<'_> {
    async fn routine(&self, role: &Role, hour: i64) -> Result<(), Error> {
        let &(id, _, principal, _, usual, chance, days) = role;
        let (age, roll) = (hour - (HOURS - days * 24), |what: &str, sides| {
            dice(&format!("{id} {what}"), hour, sides)
        });
        if age == 0 {
            return self.join(role).await;
        }
        let busier = if HOURS - hour <= 26 { 15 } else { 0 };
        if age < 0 || roll("acts", 100) >= chance + busier {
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
            _ if usual == 0 => ("data_read", 0),
            0..2 if chance < 100 => ("payment_refund", usual),
            2..4 if chance < 100 => (PAY, usual * 30),
            _ => (PAY, usual * (70 + roll("amount", 60)) / 100),
        };
        let outcome = if roll("outcome", 100) < 3 {
            ActionOutcome::Failed
        } else {
            ActionOutcome::Success
        };
        self.act(id, (action, cents, payee.filter(|_| cents > 0)), outcome)
            .await
    }

    /// What gives the person on call something to do.
    async fn incident(&self, hours_ago: i64) -> Result<(), Error> {
        let pay = async |id, cents, payee| {
            self.act(id, (PAY, cents, Some(payee)), ActionOutcome::Success)
                .await
        };
        let probe = async |id, first: u64, payee| {
            for times in [1, 3, 8, 20, 48] {
                pay(id, first * times, payee).await?;
                self.clock.advance_ms(20 * SECOND_MS);
            }
            Ok(())
        };
        match hours_ago {
            240 => pay("fuel-buyer", 98_000, "Offshore Bunkering").await,
            96 => probe("upgrades", 200, "Skylark Air").await,
            9 => pay("restocker", 94_000, "Hilltop Wholesale").await,
            7 => pay("port-fees", 64_000, LISTED).await,
            5 => {
                let reason = Some("it pays for upgrades that nobody booked".into());
                self.authority
                    .stops
                    .kill_agent(operator(), "upgrades".into(), reason)
                    .await
                    .map(drop)
            }
            3 => probe("toll-payer", 200, "Northgate Trading").await,
            2 => probe("treasury", 50_000, "Offshore Holdings").await,
            1 => pay("hotel-booker", 24_000, "Lantern Hotels").await,
            _ => Ok(()),
        }
    }

    /// Registers the agent, and gets it a token.
    async fn join(&self, &(id, name, principal, level, ..): &Role) -> Result<(), Error> {
        let (principal, host, _) = PRINCIPALS
            .get(principal)
            .ok_or_else(|| Error::internal(id))?;
        let (key, now) = (self.key(id)?, self.clock.now().seconds());
        let agent = json!({
            "agentId": id, "name": name, "principalId": principal, "level": level,
            "scope": [PAY, "data_read"], "publicKey": key.public_key().to_jwk(),
        });
        self.authority
            .registry
            .register_agent(operator(), parsed(agent)?)
            .await?;
        let claims = json!({"iss": id, "sub": id, "aud": self.authority.issuer, "exp": now + 60, "jti": fresh()});
        let assertion = jws::sign(key, "JWT", &claims)?;
        let request = TokenRequest {
            grant: Grant::ClientCredentials,
            client: None,
            client_id: None,
            assertion: Some(ClientAssertion::AgentKey(&assertion)),
            certificate: None,
            dpop: None,
            audiences: Vec::new(),
            scopes: None,
            // A range that is kept for examples (RFC 5737).
            address: Some(IpAddr::V4(Ipv4Addr::new(203, 0, 113, *host))),
        };
        self.authority.tokens.issue_token(request).await.map(drop)
    }

    async fn act(
        &self,
        id: &str,
        (action, cents, payee): (&str, u64, Option<&str>),
        outcome: ActionOutcome,
    ) -> Result<(), Error> {
        let (nonce, timestamp) = (fresh(), self.clock.now());
        let asked = json!({"actionId": format!("order-{nonce}"), "action": action, "magnitude": cents, "counterparty": payee});
        let message = asked.to_string().into_bytes();
        let signature = crypto::base64url(self.key(id)?.sign(&message)?);
        let request = ActionRequest {
            client: self.shop.clone(),
            address: None,
            credential: PresentedCredential::Signed(SignedRequest {
                agent_id: id.to_owned(),
                nonce,
                timestamp,
                message,
                signature,
                ..SignedRequest::default()
            }),
            action: parsed(asked)?,
            min_level: Level::L0,
            attempt: None,
        };
        let answer = self.authority.actions.decide_action(request).await?;
        if answer.decision == Verdict::Allow {
            self.authority
                .outcomes
                .report_outcome(self.shop, answer.decision_id.0, outcome, false)
                .await?;
        }
        Ok(())
    }

    fn key(&self, id: &str) -> Result<&SoftwareKey, Error> {
        let found = CAST.iter().zip(&self.keys).find(|(role, _)| role.0 == id);
        found.map(|(_, key)| key).ok_or_else(|| Error::internal(id))
    }
}

fn operator() -> Manager {
    Manager::Operator("ops-1".into())
}

fn parsed<T: DeserializeOwned>(value: Value) -> Result<T, Error> {
    serde_json::from_value(value).map_err(Error::internal)
}

fn fresh() -> String {
    hex::encode(crypto::random::<5>())
}

/// The same in every run, so that the demo always tells one story.
fn dice(what: &str, hour: i64, sides: u64) -> u64 {
    let [high, low, ..] = crypto::sha256(format!("{what} {hour}"));
    u64::from(u16::from_be_bytes([high, low])) % sides
}
