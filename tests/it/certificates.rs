//! Client certificates, direct and through a proxy, and the `jwt-spiffe` assertion.

use std::fs;
use std::process::Command;
use std::sync::Arc;

use base64::Engine;
use rcgen::date_time_ymd;
use reqwest::tls::TlsInfo;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use serde_json::json;

use crate::support::pki::*;
use crate::support::*;

const BUYER: &str = "spiffe://example.org/buyer";
const PROXY: &str = "trusted_proxies = ['127.0.0.1']";

fn trusting(root: &Certified) -> Setup {
    let table = "[[spiffe]]\ntrust_domain = 'example.org'\nbundle_file = 'bundle.pem'\nscopes = ['payment_initiate']\ninitial_level = 1";
    Setup::new(Store::Embedded)
        .file("bundle.pem", &root.pem())
        .tables(table)
}

fn rfc_9440(certificate: &Certified) -> String {
    format!(
        ":{}:",
        base64::engine::general_purpose::STANDARD.encode(certificate.der())
    )
}

#[tokio::test]
async fn an_svid_gets_a_token_that_is_bound_to_it_and_stays_so() {
    let root = Certified::root("root");
    let middle = root.issue(ca("middle"));
    let (leaf, renewed) = (middle.issue(svid(BUYER)), middle.issue(svid(BUYER)));
    let (identity, renewed) = (bundled(&[&leaf, &middle]), bundled(&[&renewed, &middle]));
    let attp = trusting(&root).start_with_tls().await;
    let named = |id| [&CLIENT_CREDENTIALS[..], &[("client_id", id)]].concat();
    let token = attp
        .with_certificate(&identity, &named(BUYER))
        .await
        .access_token();
    let cnf = json!({"x5t#S256": sha256_base64url(leaf.der())});
    for said in [claims(&token), attp.introspect(&token).await] {
        assert_eq!(
            (&said["sub"], &said["client_id"], &said["cnf"]),
            (&json!(BUYER), &json!(BUYER), &cnf)
        );
        assert_eq!(said["attp"]["trust_level"], 1);
    }
    attp.with_certificate(&identity, &named("another"))
        .await
        .refused(401, &["invalid_client", BUYER]);

    attp.exchange(&token)
        .await
        .refused(400, &["bound to a client certificate"]);
    attp.with_certificate(&renewed, &exchange_form(&token))
        .await
        .refused(400, &["another client certificate"]);
    let again = attp
        .with_certificate(&identity, &exchange_form(&token))
        .await
        .access_token();
    assert_eq!(claims(&again)["cnf"], cnf);

    attp.operate(BUYER, "kill").await;
    attp.with_certificate(&renewed, &CLIENT_CREDENTIALS)
        .await
        .refused(400, &["ATTP-KILL-SWITCH-ACTIVE"]);
    attp.operate(BUYER, "reactivate").await;
    attp.with_certificate(&identity, &CLIENT_CREDENTIALS)
        .await
        .ok();
}

#[tokio::test]
async fn each_bad_svid_gets_a_refusal_that_names_the_cause_and_writes_nothing() {
    let root = Certified::root("root");
    let attp = trusting(&root).start_with_tls().await;
    for (leaf, cause) in [
        (
            changed(svid(BUYER), |leaf| {
                leaf.not_after = date_time_ymd(2020, 1, 1)
            }),
            "expired at 2020-01-01",
        ),
        (
            changed(ca("signer"), |leaf| leaf.subject_alt_names.push(uri(BUYER))),
            "CA certificate",
        ),
        (
            changed(svid(BUYER), |leaf| {
                leaf.subject_alt_names.push(uri("spiffe://example.org/b"))
            }),
            "2 URI SANs",
        ),
        (
            svid("spiffe://other.example/buyer"),
            "trust domain 'other.example'",
        ),
    ] {
        let answer = attp
            .with_certificate(&bundled(&[&root.issue(leaf)]), &CLIENT_CREDENTIALS)
            .await;
        answer.refused(401, &["invalid_client", "ATTP-IDENTITY-INVALID", cause]);
    }
    attp.post_form(As::Nobody, "/oauth/token", &CLIENT_CREDENTIALS)
        .await
        .refused(401, &["no agent was proved"]);
    attp.post_form(As::SHOP, "/oauth/token", &CLIENT_CREDENTIALS)
        .await
        .refused(400, &["unauthorized_client"]);
    attp.post(As::OPS, "/v1/principals/example.org/kill", json!({}))
        .await
        .ok();
    assert!(
        !attp
            .audit_types("example.org")
            .await
            .contains(&"enrol".to_owned())
    );
}

#[tokio::test]
async fn a_certificate_without_its_key_ends_the_handshake() {
    let root = Certified::root("root");
    let (attp, leaf) = (
        trusting(&root).start_with_tls().await,
        root.issue(svid(BUYER)),
    );
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut roots = rustls::RootCertStore::empty();
    roots.add(SERVER_CA.der().into()).unwrap();
    for version in rustls::ALL_VERSIONS {
        for (key, passes) in [(&leaf.key, true), (&root.issue(svid(BUYER)).key, false)] {
            let key = provider
                .key_provider
                .load_private_key(key.serialize_der().try_into().unwrap());
            let shown = CertifiedKey::new(vec![leaf.der().into()], key.unwrap());
            let tls = rustls::ClientConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&[version])
                .unwrap()
                .with_root_certificates(roots.clone())
                .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(shown)));
            let client = reqwest::Client::builder()
                .no_proxy()
                .tls_backend_preconfigured(tls)
                .build()
                .unwrap();
            let sent = client
                .post(format!("{}/oauth/token", attp.url))
                .form(&CLIENT_CREDENTIALS)
                .send()
                .await;
            assert_eq!(
                sent.ok().map(|answer| answer.status().as_u16()),
                passes.then_some(200)
            );
        }
    }
}

#[tokio::test]
async fn an_ordinary_certificate_works_the_same_way() {
    let root = Certified::root("devices");
    let table = "[[x509]]\nname = 'devices'\nca_file = 'devices.pem'\nscopes = ['data_read']\ninitial_level = 2";
    let attp = Setup::new(Store::Embedded)
        .file("devices.pem", &root.pem())
        .tables(table)
        .start_with_tls()
        .await;
    let leaf = root.issue(named("till-7"));
    let token = attp
        .with_certificate(&bundled(&[&leaf]), &CLIENT_CREDENTIALS)
        .await
        .access_token();
    let live = attp.introspect(&token).await;
    assert_eq!(
        (&live["sub"], &live["scope"]),
        (&json!("till-7"), &json!("data_read"))
    );
    assert_eq!(live["cnf"]["x5t#S256"], sha256_base64url(leaf.der()));
    assert_eq!(attp.audit("devices").await[0]["source"], "x509:devices");
}

#[tokio::test]
async fn the_tls_certificate_reloads_once_its_key_matches() {
    let attp = Setup::new(Store::Embedded).start_with_tls().await;
    let shown = async || {
        let client = tls_client(None).tls_info(true).build().unwrap();
        let answer = client
            .get(format!("{}/healthz", attp.url))
            .send()
            .await
            .unwrap();
        answer
            .extensions()
            .get::<TlsInfo>()
            .unwrap()
            .peer_certificate()
            .unwrap()
            .to_vec()
    };
    let (first, next) = (shown().await, server_certificate());
    fs::write(
        attp.path("server.pem"),
        next.pem() + &server_certificate().key.serialize_pem(),
    )
    .unwrap();
    eventually("a warning", async || {
        attp.log().contains("not a usable key")
    })
    .await;
    assert_eq!(shown().await, first);
    assert!(
        String::from_utf8(attp.command(&["check"]).stderr)
            .unwrap()
            .contains("not a usable key")
    );
    fs::write(attp.path("server.pem"), bundled(&[&next])).unwrap();
    eventually("the new certificate", async || shown().await == next.der()).await;
}

#[tokio::test]
async fn only_the_configured_header_counts_and_never_the_proxys_own_certificate() {
    let root = Certified::root("root");
    let (leaf, proxy) = (
        root.issue(svid(BUYER)),
        root.issue(svid("spiffe://example.org/proxy")),
    );
    let envoy = format!("Hash=ab;Cert=\"{}\";URI={BUYER}", encoded(&leaf.pem()));
    let headers = [
        ("Client-Cert", rfc_9440(&leaf)),
        ("X-Forwarded-Client-Cert", envoy),
    ];
    for configured in [Some("Client-Cert"), Some("X-Forwarded-Client-Cert"), None] {
        let setting = configured.map(|name| format!("client_certificate_header = '{name}'"));
        let mut attp = trusting(&root)
            .top(PROXY)
            .top(&setting.unwrap_or_default())
            .start_with_tls()
            .await;
        let forwarded_for = [(
            "x-forwarded-for".parse().unwrap(),
            "192.0.2.1".parse().unwrap(),
        )];
        let as_proxy = tls_client(Some(&bundled(&[&proxy])))
            .default_headers(forwarded_for.into_iter().collect());
        attp.http = as_proxy.build().unwrap();
        for (name, value) in &headers {
            let answer = attp.with_header(name, value, &CLIENT_CREDENTIALS).await;
            if configured == Some(name) {
                assert_eq!(claims(&answer.access_token())["sub"], BUYER);
            } else {
                answer.refused(401, &["client_certificate_header"]);
            }
        }
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_forwards_a_certificate_and_the_same_header_from_elsewhere_is_ignored() {
    let root = Certified::root("root");
    let middle = root.issue(ca("middle"));
    let leaf = middle.issue(svid(BUYER));
    let setup = trusting(&root)
        .tables("intermediates_file = 'middle.pem'")
        .file("middle.pem", &middle.pem());
    let setup = setup
        .top(PROXY)
        .top("client_certificate_header = 'X-SSL-Client-Cert'");
    let attp = setup
        .file("server.pem", &bundled(&[&server_certificate()]))
        .start()
        .await;
    let (port, upstream) = (free_port(), &attp.url);
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}
        http {{
            access_log off;
            client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
            server {{
                listen 127.0.0.1:{port} ssl;
                ssl_certificate server.pem; ssl_certificate_key server.pem;
                ssl_verify_client optional_no_ca;
                location / {{
                    proxy_pass {upstream};
                    proxy_set_header X-SSL-Client-Cert $ssl_client_escaped_cert;
                }}
            }}
        }}"
    );
    fs::write(attp.path("nginx.conf"), config).unwrap();
    let mut nginx = Command::new("nginx");
    nginx
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
        .arg(attp.path(""));
    let _nginx = Daemon::start(&mut nginx, &attp.path("nginx.log")).once_listening(port);
    let ask = async |client: reqwest::ClientBuilder, url: &str| {
        let request = client.build().unwrap().post(format!("{url}/oauth/token"));
        let request = request
            .header("X-SSL-Client-Cert", encoded(&leaf.pem()))
            .header("Client-Cert", rfc_9440(&leaf));
        Answer::of(request.form(&CLIENT_CREDENTIALS)).await
    };
    let front = format!("https://127.0.0.1:{port}");

    let token = ask(tls_client(Some(&bundled(&[&leaf, &middle]))), &front)
        .await
        .access_token();
    assert_eq!(
        attp.introspect(&token).await["cnf"]["x5t#S256"],
        sha256_base64url(leaf.der())
    );
    let homemade = bundled(&[&Certified::self_signed(svid(BUYER))]);
    ask(tls_client(Some(&homemade)), &front)
        .await
        .refused(401, &["not issued by"]);
    ask(tls_client(None), &front)
        .await
        .refused(401, &["no agent was proved"]);

    let from = |last: u8| tls_client(None).local_address(Some([127, 0, 0, last].into()));
    ask(from(1), upstream).await.ok();
    ask(from(2), upstream)
        .await
        .refused(401, &["trusted_proxies"]);
}

#[tokio::test]
async fn a_jwt_spiffe_assertion_must_be_for_this_authority_alone() {
    let server = Issuer::new("unused");
    let table = "[[spiffe]]\ntrust_domain = 'example.org'\nbundle_file = 'bundle.json'";
    let attp = Setup::new(Store::Embedded)
        .file("bundle.json", &server.key_set().to_string())
        .tables(table)
        .start()
        .await;
    let svid = |aud| server.sign(&json!({"sub": BUYER, "aud": aud, "exp": now() + 200}));
    let good = svid(json!([attp.url]));
    for _ in 0..2 {
        let token = claims(&attp.with_spiffe_assertion(&good).await.access_token());
        assert_eq!(
            (&token["sub"], &token["exp"]),
            (&json!(BUYER), &claims(&good)["exp"])
        );
    }
    for (assertion, cause) in [
        (svid(json!([attp.url, "other"])), "and no other"),
        (
            svid(json!(format!("{}/oauth/token", attp.url))),
            "and no other",
        ),
        (
            attp.issuer.token_with("a", 2, json!({"aud": attp.url})),
            "must be a JWT-SVID",
        ),
    ] {
        attp.with_spiffe_assertion(&assertion)
            .await
            .refused(401, &["invalid_client", cause]);
    }
}
