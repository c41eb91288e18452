//! How many queries a caller may make.

use std::net::IpAddr;

use crate::authority::ledger::Key;
use crate::authority::records::MinuteCount;
use crate::authority::{Authority, Error, Kind};
use crate::clock::MINUTE_MS;

/// Whose allowance a query counts against.
pub enum Asker {
    Address(IpAddr),
    /// A client, operator or principal, in words that tell them apart.
    Known(String),
}

impl Authority {
    /// Counts one request, a batch too, against an allowance that replicas share.
    pub async fn count_query(&self, asker: Asker) -> Result<(), Error> {
        let policy = &self.settings.policy;
        let (who, limit, whose) = match asker {
            Asker::Known(who) => (who, policy.authenticated_queries_per_minute, "one caller"),
            Asker::Address(address) => (
                network_of(address),
                policy.anonymous_queries_per_minute,
                "one address",
            ),
        };
        // The line feed keeps this queue apart from any principal's.
        let scope = format!("\nqueries {who}");
        let key = move || Key::<MinuteCount>::new("queries", &who);
        let counted = self
            .ledger
            .transact(&scope, vec![key().into_name()], move |txn| {
                let (mut count, now) = (txn.cloned(&key())?.unwrap_or_default(), txn.now());
                count.admit(1, limit, now).map_err(|retry_after_seconds| {
                    let hint = format!("the limit is {limit} trust queries a minute for {whose}");
                    Error::new(
                        Kind::RateLimited {
                            retry_after_seconds,
                        },
                        hint,
                    )
                })?;
                txn.put_until(key(), count, now.plus_ms(MINUTE_MS));
                Ok(())
            });
        counted.await
    }
}

/// One IPv6 host usually has a whole /64.
pub fn network_of(address: IpAddr) -> String {
    match address.to_canonical() {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("{:x}/64", address.to_bits() >> 64),
    }
}
