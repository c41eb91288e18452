//! Parses the key sets that real issuers publish.

use std::path::Path;

use serde_json::Value;

use crate::identity::key_set::TrustedKeys;

#[test]
#[ignore = "needs ../shared/data"]
fn every_real_key_set_gives_all_its_signing_keys_and_authorities() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/issuers");
    let entries = |folder: &Path| {
        std::fs::read_dir(folder)
            .unwrap()
            .map(|entry| entry.unwrap().path())
    };
    let mut sets = 0;
    for path in entries(&root).flat_map(|issuer| entries(&issuer)) {
        let bytes = std::fs::read(&path).unwrap();
        let document: Value = serde_json::from_slice(&bytes).unwrap();
        let Some(keys) = document["keys"].as_array() else {
            continue;
        };
        let count = |uses: &[&str]| {
            keys.iter()
                .filter(|key| uses.iter().any(|u| key["use"] == *u))
                .count()
        };
        let set = TrustedKeys::parse(&bytes).unwrap();
        assert!(!set.signing_keys.is_empty(), "{path:?}");
        assert_eq!(
            set.signing_keys.len(),
            count(&["sig", "jwt-svid"]),
            "{path:?}"
        );
        assert_eq!(set.ca_certificates.len(), count(&["x509-svid"]), "{path:?}");
        sets += 1;
    }
    assert!(sets >= 14, "only {sets} key sets were found");
}
