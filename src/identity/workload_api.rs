//! A trust domain's bundle, from the SPIFFE agent beside us.

use spiffe::{TrustDomain, WorkloadApiClient, WorkloadApiError};

use super::fetch::TIMEOUT;
use super::key_set::KeySet;
use crate::outgoing::root_cause;

/// The agent attests us anew on each call, so we do not ask as often as we read a file.
const REFRESH_SECONDS: i64 = 30;

pub async fn load(address: &str, domain: &TrustDomain) -> Result<KeySet, String> {
    match tokio::time::timeout(TIMEOUT, ask(address, domain)).await {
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

/// A domain that the agent has stopped federating with gets an empty set, which ends its SVIDs.
async fn ask(address: &str, domain: &TrustDomain) -> Result<KeySet, WorkloadApiError> {
    let client = WorkloadApiClient::connect_to(address).await?;
    let (jwt, x509) = tokio::try_join!(client.fetch_jwt_bundles(), client.fetch_x509_bundles())?;
    let mut set = KeySet::default();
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
        set.add_authority(authority.as_bytes().to_vec());
    }
    Ok(set)
}
