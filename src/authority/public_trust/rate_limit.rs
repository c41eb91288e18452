//! The rate limit on public trust queries.

use std::net::IpAddr;

use super::PublicTrustService;
use crate::clock::MINUTE_MS;
use crate::error::{Error, ErrorKind};
use crate::model::rate_count::{MinuteCount, network_of};

/// The caller whose rate limit a query counts against.
pub enum TrustQueryCaller {
    Address(IpAddr),
    /// A client, operator or principal, as a string that is unique across all three kinds.
    Authenticated(String),
}

impl PublicTrustService {
    /// Counts one request against the caller's limit, which all replicas share. A batch counts as
    /// one request.
    pub async fn check_rate_limit(&self, caller: TrustQueryCaller) -> Result<(), Error> {
        let policy = &self.policy;
        let (caller_key, limit, caller_kind) = match caller {
            TrustQueryCaller::Authenticated(caller_key) => (
                caller_key,
                policy.authenticated_queries_per_minute,
                "one caller",
            ),
            TrustQueryCaller::Address(address) => (
                network_of(address),
                policy.anonymous_queries_per_minute,
                "one address",
            ),
        };
        // The line feed keeps this partition key distinct from every principal id.
        let partition_key = format!("\nqueries {caller_key}");
        let key = move || MinuteCount::queries_key(&caller_key);
        let counted =
            self.transactions
                .transact(&partition_key, vec![key().into_name()], move |txn| {
                    let (mut count, now) = (txn.get_cloned(&key())?.unwrap_or_default(), txn.now());
                    count
                        .try_acquire(1, limit, now)
                        .map_err(|retry_after_seconds| {
                            let hint = format!(
                                "the limit is {limit} trust queries a minute for {caller_kind}"
                            );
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
