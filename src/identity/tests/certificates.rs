//! Tests of X.509-SVIDs and other client certificates.

use rcgen::{CertificateParams, ExtendedKeyUsagePurpose, KeyUsagePurpose, SanType, date_time_ymd};

use super::pki::*;
use super::support::*;
use crate::identity::*;

const ID: &str = "spiffe://example.org/buyer";

type ParamsChange = fn(&mut CertificateParams);

pub fn chain(certificates: &[&Certified]) -> CertificateChain {
    CertificateChain::new(certificates.iter().map(|one| one.der().into()))
        .unwrap()
        .unwrap()
}

fn verifier_trusting(bundles: &[(&str, &tempfile::TempPath)]) -> IdentityVerifier {
    let domains = bundles
        .iter()
        .map(|(name, path)| domain(name, BundleLocation::File(path.to_path_buf())));
    IdentityVerifier::new(vec![], domains.collect(), 30, clock()).unwrap()
}

#[tokio::test]
async fn an_svid_holds_until_the_first_certificate_on_its_path_expires() {
    let root = Certified::root("root");
    let intermediate = root.issue(changed(ca("middle"), |ca| {
        ca.not_after = date_time_ymd(2030, 1, 1)
    }));
    let (leaf, bundle) = (intermediate.issue(svid(ID)), file(root.pem()));
    let verifier = verifier_trusting(&[("example.org", &bundle)]);
    let identity = verifier
        .verify_certificate(&chain(&[&leaf, &intermediate]))
        .await
        .unwrap();
    assert_eq!(
        (&*identity.source, &*identity.agent_id),
        ("spiffe:example.org", ID)
    );
    assert_eq!(identity.expires_at.to_string(), "2030-01-01T00:00:00.000Z");
    assert_refused(
        verifier.verify_certificate(&chain(&[&leaf])).await,
        "intermediates",
    );
}

#[tokio::test]
async fn configured_intermediates_complete_a_path_but_anchor_none() {
    let (root, other) = (Certified::root("root"), Certified::root("other"));
    let intermediate = root.issue(ca("middle"));
    let (bundle, known) = (file(root.pem()), file(intermediate.pem() + &other.pem()));
    let mut domain = domain("example.org", BundleLocation::File(bundle.to_path_buf()));
    domain.intermediates_file = Some(known.to_path_buf());
    let verifier = IdentityVerifier::new(vec![], vec![domain], 30, clock()).unwrap();
    verifier
        .verify_certificate(&chain(&[&intermediate.issue(svid(ID))]))
        .await
        .unwrap();
    assert_refused(
        verifier
            .verify_certificate(&chain(&[&other.issue(svid(ID))]))
            .await,
        "not issued by",
    );
}

#[tokio::test]
async fn each_bad_leaf_is_refused_with_its_cause() {
    let (root, partner) = (Certified::root("root"), Certified::root("root"));
    let (ours, theirs) = (file(root.pem()), file(partner.pem()));
    let verifier = verifier_trusting(&[("example.org", &ours), ("partner.example", &theirs)]);
    let cases: [(ParamsChange, &str); 12] = [
        (
            |leaf| leaf.not_after = date_time_ymd(2020, 1, 1),
            "expired at 2020-01-01",
        ),
        (
            |leaf| leaf.not_before = date_time_ymd(2040, 1, 1),
            "not valid until 2040-01-01",
        ),
        (|leaf| leaf.is_ca = ca("").is_ca, "CA certificate"),
        (
            |leaf| leaf.key_usages.push(KeyUsagePurpose::KeyCertSign),
            "CA certificate",
        ),
        (
            |leaf| leaf.key_usages.push(KeyUsagePurpose::CrlSign),
            "CA certificate",
        ),
        (
            |leaf| leaf.key_usages = vec![KeyUsagePurpose::KeyAgreement],
            "digitalSignature",
        ),
        (
            |leaf| leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth],
            "clientAuth",
        ),
        (
            |leaf| leaf.subject_alt_names.push(uri("https://example.org/")),
            "2 URI SANs",
        ),
        (
            |leaf| leaf.subject_alt_names.clear(),
            "no spiffe:// URI SAN",
        ),
        (
            |leaf| leaf.subject_alt_names = vec![uri("spiffe://example.org")],
            "no path",
        ),
        (
            |leaf| leaf.subject_alt_names = vec![uri("spiffe://other.example/a")],
            "trust domain 'other.example'",
        ),
        (
            |leaf| leaf.subject_alt_names = vec![uri("spiffe://partner.example/a")],
            "CA of spiffe:partner.example",
        ),
    ];
    for (change, cause) in cases {
        let leaf = root.issue(changed(svid(ID), change));
        assert_refused(
            verifier.verify_certificate(&chain(&[&leaf, &root])).await,
            cause,
        );
    }
    let junk = CertificateChain::new([b"junk".to_vec().into()])
        .unwrap()
        .unwrap();
    assert_refused(verifier.verify_certificate(&junk).await, "not valid X.509");
}

#[tokio::test]
async fn each_bad_issuer_is_refused_with_its_cause() {
    let root = Certified::root("root");
    let old = Certified::self_signed(changed(ca("old"), |ca| {
        ca.not_after = date_time_ymd(2020, 1, 1)
    }));
    let bundle = file(root.pem() + &old.pem());
    let verifier = verifier_trusting(&[("example.org", &bundle)]);
    let cases: [(ParamsChange, &str); 3] = [
        (
            |ca| ca.not_after = date_time_ymd(2020, 1, 1),
            "intermediate that has expired",
        ),
        (
            |ca| ca.key_usages = vec![KeyUsagePurpose::DigitalSignature],
            "may not sign others",
        ),
        (
            |ca| *ca = svid("spiffe://example.org/other"),
            "may not sign others",
        ),
    ];
    for (change, cause) in cases {
        let intermediate = root.issue(changed(ca("middle"), change));
        assert_refused(
            verifier
                .verify_certificate(&chain(&[&intermediate.issue(svid(ID)), &intermediate]))
                .await,
            cause,
        );
    }
    assert_refused(
        verifier
            .verify_certificate(&chain(&[&old.issue(svid(ID))]))
            .await,
        "unexpired CA",
    );
}

#[tokio::test]
async fn a_new_ca_is_loaded_when_its_first_svid_comes() {
    let (old, new) = (Certified::root("root"), Certified::root("root"));
    let bundle = file(old.pem());
    let verifier = verifier_trusting(&[("example.org", &bundle)]);
    std::fs::write(&bundle, new.pem()).unwrap();
    verifier
        .verify_certificate(&chain(&[&new.issue(svid(ID))]))
        .await
        .unwrap();
    assert_refused(
        verifier
            .verify_certificate(&chain(&[&old.issue(svid(ID))]))
            .await,
        "not issued by",
    );
}

#[tokio::test]
async fn an_ordinary_ca_names_agents_by_the_chosen_name_and_never_by_a_spiffe_id() {
    let (staff, fleet) = (Certified::root("staff"), Certified::root("fleet"));
    let (staff_file, fleet_file) = (file(staff.pem()), file(fleet.pem()));
    let source = |name: &str, path: &tempfile::TempPath, agent_name| ClientCa {
        name: name.into(),
        ca_file: path.to_path_buf(),
        agent_name,
    };
    let cas = vec![
        source("staff", &staff_file, CertificateName::CommonName),
        source("fleet", &fleet_file, CertificateName::Dns),
    ];
    let verifier = verifier_trusting(&[]).with_client_cas(cas).unwrap();
    let hosts = |hosts: &[&str]| {
        let names = hosts
            .iter()
            .map(|host| SanType::DnsName((*host).try_into().unwrap()));
        changed(named("buyer"), |leaf| {
            leaf.subject_alt_names = names.collect()
        })
    };
    for (ca, source, id) in [
        (&staff, "x509:staff", "buyer"),
        (&fleet, "x509:fleet", "a.example"),
    ] {
        let identity = verifier
            .verify_certificate(&chain(&[&ca.issue(hosts(&["a.example"]))]))
            .await
            .unwrap();
        assert_eq!((&*identity.source, &*identity.agent_id), (source, id));
    }
    for (leaf, cause) in [
        (
            fleet.issue(hosts(&["a.example", "b.example"])),
            "exactly one",
        ),
        (staff.issue(named(ID)), "only a [[spiffe]]"),
        (staff.issue(svid(ID)), "trust domain 'example.org'"),
        (
            Certified::self_signed(named("buyer")),
            "any [[x509]] source",
        ),
    ] {
        assert_refused(verifier.verify_certificate(&chain(&[&leaf])).await, cause);
    }
}
