//! How many queries a caller may make.

use std::net::IpAddr;

use super::PublicTrustService;
use crate::clock::MINUTE_MS;
use crate::error::{Error, ErrorKind};
use crate::model::rate_count::{MinuteCount, network_of};

/// Whose allowance a query counts against.
pub enum TrustQueryCaller {
    Address(IpAddr),
    /// A client, operator or principal, in words that tell them apart.
    Known(String),
}

impl PublicTrustService {
    /// Counts one request, a batch too, against an allowance that replicas share.
    pub async fn count_query(&self, asker: TrustQueryCaller) -> Result<(), Error> {
        let policy = &self.policy;
        let (who, limit, whose) = match asker {
            TrustQueryCaller::Known(who) => {
                (who, policy.authenticated_queries_per_minute, "one caller")
            }
            TrustQueryCaller::Address(address) => (
                network_of(address),
                policy.anonymous_queries_per_minute,
                "one address",
            ),
        };
        // The line feed keeps this queue apart from any principal's.
        let scope = format!("\nqueries {who}");
        let key = move || MinuteCount::queries_key(&who);
        let counted = self
            .transactions
            .transact(&scope, vec![key().into_name()], move |txn| {
                let (mut count, now) = (txn.cloned(&key())?.unwrap_or_default(), txn.now());
                count.admit(1, limit, now).map_err(|retry_after_seconds| {
                    let hint = format!("the limit is {limit} trust queries a minute for {whose}");
                    Error::new(
                        ErrorKind::RateLimited {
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
