//! Loads a trust domain's bundle from the local SPIFFE Workload API.

use spiffe::{TrustDomain, WorkloadApiClient, WorkloadApiError};

use super::fetch::TIMEOUT;
use super::key_set::TrustedKeys;
use crate::outgoing::root_cause;

/// The SPIFFE agent attests this process on every call, so it is polled less often than a file.
const REFRESH_SECONDS: i64 = 30;

pub async fn load(address: &str, domain: &TrustDomain) -> Result<TrustedKeys, String> {
    match tokio::time::timeout(TIMEOUT, fetch_bundles(address, domain)).await {
        Ok(Ok(set)) => Ok(set),
        Ok(Err(WorkloadApiError::NoIdentityIssued)) => Err(format!(
            "the Workload API at {address} does not know this process; create a registration entry for it"
        )),
        Ok(Err(error)) => Err(format!(
            "cannot ask the Workload API at {address}: {}",
            root_cause(&error)
        )),
        Err(_) => Err(format!(
            "the Workload API at {address} did not answer within {} s",
            TIMEOUT.as_secs()
        )),
    }
}

/// Returns an empty set for a domain that is no longer federated, so that its SVIDs are refused.
async fn fetch_bundles(
    address: &str,
    domain: &TrustDomain,
) -> Result<TrustedKeys, WorkloadApiError> {
    let client = WorkloadApiClient::connect_to(address).await?;
    let (jwt, x509) = tokio::try_join!(client.fetch_jwt_bundles(), client.fetch_x509_bundles())?;
    let mut set = TrustedKeys::default();
    set.refresh_hint_seconds = Some(REFRESH_SECONDS);
    for key in jwt
        .get_ref(domain)
        .iter()
        .flat_map(|bundle| bundle.jwt_authorities())
    {
        set.add_jwk(&serde_json::from_slice(key.jwk_json()).unwrap_or_default());
    }
    for authority in x509
        .get_ref(domain)
        .iter()
        .flat_map(|bundle| bundle.authorities())
    {
        set.add_ca_certificate(authority.as_bytes().to_vec());
    }
    Ok(set)
}
