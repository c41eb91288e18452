//! SVIDs and bundles from a real SPIRE.

use crate::support::*;

const BUYER: &str = "spiffe://example.org/buyer";

async fn trusting(spire: &Spire, keys: &str) -> Attp {
    let table = format!(
        "[[spiffe]]\ntrust_domain = 'example.org'\naudiences = ['attp']\ninitial_level = 1\n{keys}"
    );
    let setup = Setup::new(Store::Embedded).file("bundle.json", &spire.bundle());
    setup.tables(&table).start_with_tls().await
}

/// Both kinds of SVID of one workload.
struct Svids {
    jwt: String,
    x509: String,
}

impl Svids {
    fn mint(spire: &Spire) -> Self {
        Self {
            jwt: spire.jwt_svid("/buyer", "attp"),
            x509: spire.x509_svid("/buyer"),
        }
    }

    async fn answers(&self, attp: &Attp) -> [Answer; 2] {
        [
            attp.exchange(&self.jwt).await,
            attp.with_certificate(&self.x509, &CLIENT_CREDENTIALS).await,
        ]
    }

    async fn come_to_get(&self, attp: &Attp, statuses: [u16; 2]) {
        let got = async || self.answers(attp).await.map(|answer| answer.status) == statuses;
        eventually(&format!("{statuses:?} from {}", attp.url), got).await;
    }
}

#[tokio::test]
#[ignore = "needs SPIRE"]
async fn both_kinds_of_svid_are_exchanged_across_a_rotation_whatever_the_bundle_comes_from() {
    let mut spire = Spire::start("example.org", None);
    let from_file = trusting(&spire, "bundle_file = 'bundle.json'").await;
    let endpoint = format!(
        "bundle_url = '{}'\nbundle_server_id = 'spiffe://example.org/spire/server'\nbootstrap_bundle_file = 'bundle.json'",
        spire.bundle_url
    );
    let mut from_endpoint = trusting(&spire, &endpoint).await;
    let (socket, keys) = (spire.start_agent(), spire.start_oidc_provider());
    let from_agent = trusting(&spire, &format!("workload_socket = {socket:?}")).await;
    let from_provider = trusting(&spire, &format!("bundle_url = '{keys}'")).await;
    let all_come_to_accept = async |svids: &Svids| {
        for attp in [&from_file, &from_endpoint, &from_agent] {
            svids.come_to_get(attp, [200, 200]).await;
        }
        // The provider publishes no CA.
        eventually("the provider's keys", async || {
            from_provider.exchange(&svids.jwt).await.status == 200
        })
        .await;
    };

    let before = Svids::mint(&spire);
    all_come_to_accept(&before).await;
    let [exchanged, certified] = before
        .answers(&from_agent)
        .await
        .map(|answer| claims(&answer.access_token()));
    for token in [&exchanged, &certified] {
        assert_eq!(
            (&token["sub"], &token["attp"]["trust_level"]),
            (&BUYER.into(), &1.into())
        );
    }
    assert!(exchanged["cnf"].is_null() && certified["cnf"]["x5t#S256"].is_string());
    let assertion = spire.jwt_svid("/buyer", &from_file.own_issuer());
    assert_eq!(
        claims(
            &from_file
                .with_spiffe_assertion(&assertion)
                .await
                .access_token()
        )["sub"],
        BUYER
    );

    spire.rotate();
    let after = Svids::mint(&spire);
    let [jwt, x509] = after.answers(&from_file).await;
    jwt.refused(400, &["does not publish"]);
    x509.refused(401, &["not issued by"]);
    std::fs::write(from_file.path("bundle.json"), spire.bundle()).unwrap();
    all_come_to_accept(&after).await;
    all_come_to_accept(&before).await;

    spire.revoke_old_keys();
    std::fs::write(from_file.path("bundle.json"), spire.bundle()).unwrap();
    for attp in [&from_file, &from_endpoint] {
        before.come_to_get(attp, [400, 401]).await;
    }
    // The starting bundle no longer vouches for the endpoint; the saved one does.
    from_endpoint.crash_and_restart().await;
    after.come_to_get(&from_endpoint, [200, 200]).await;
}

#[tokio::test]
#[ignore = "needs SPIRE"]
async fn an_https_web_endpoint_vouches_for_its_own_trust_domain_only() {
    let spire = Spire::start("example.org", Some(&bundled(&[&server_certificate()])));
    let impostor = Spire::start("example.org", None);
    let tables = format!(
        "[[spiffe]]\ntrust_domain = 'example.org'\naudiences = ['attp']\nbundle_url = '{}'\nca_file = 'web.pem'
        [[spiffe]]\ntrust_domain = 'partner.example'\nbundle_file = 'partner.json'",
        spire.bundle_url
    );
    let setup = Setup::new(Store::Embedded).file("web.pem", &SERVER_CA.pem());
    let attp = setup
        .file("partner.json", &impostor.bundle())
        .tables(&tables)
        .start_with_tls()
        .await;
    Svids::mint(&spire).come_to_get(&attp, [200, 200]).await;
    let [jwt, x509] = Svids::mint(&impostor).answers(&attp).await;
    jwt.refused(400, &["spiffe:example.org does not publish"]);
    x509.refused(401, &["CA of spiffe:example.org"]);
    let report = String::from_utf8(attp.command(&["check"]).stdout).unwrap();
    assert!(
        report.contains("1 signing key and 1 CA certificate from https://"),
        "{report}"
    );
}
