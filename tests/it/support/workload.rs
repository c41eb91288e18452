//! The client's side of mutual TLS, client assertions and DPoP.

use std::sync::LazyLock;
use std::time::Duration;

use jsonwebtoken::jwk::{Jwk, ThumbprintHash};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use reqwest::{Certificate, ClientBuilder, Identity, Method};
use serde_json::{Value, json};

use super::pki::{Certified, changed, named};
use super::{AUDIENCE, Answer, As, Attp, EXCHANGE, JWT_TYPE, Setup, base64url, merged, now};

pub const TLS: &str = "[tls]\ncert_file = 'server.pem'\nkey_file = 'server.pem'";
pub const CLIENT_CREDENTIALS: [(&str, &str); 2] =
    [("grant_type", "client_credentials"), ("audience", AUDIENCE)];

/// The CA of every TLS server in the tests.
pub static SERVER_CA: LazyLock<Certified> = LazyLock::new(|| Certified::root("servers"));

pub struct DpopKey {
    header: Header,
    key: EncodingKey,
}

pub fn server_certificate() -> Certified {
    let address = rcgen::SanType::IpAddress([127, 0, 0, 1].into());
    SERVER_CA.issue(changed(named("server"), |server| {
        server.subject_alt_names.push(address)
    }))
}

/// The certificates and then the first one's key.
pub fn bundled(chain: &[&Certified]) -> String {
    chain.iter().map(|one| one.pem()).collect::<String>() + &chain[0].key.serialize_pem()
}

/// `identity` is a chain and its key, in PEM.
pub fn tls_client(identity: Option<&str>) -> ClientBuilder {
    let builder = reqwest::Client::builder()
        .no_proxy()
        .timeout(Duration::from_secs(60))
        .tls_certs_only([Certificate::from_der(&SERVER_CA.der()).unwrap()]);
    match identity {
        Some(pem) => builder.identity(Identity::from_pem(pem.as_bytes()).unwrap()),
        None => builder,
    }
}

pub fn sha256_base64url(bytes: impl AsRef<[u8]>) -> String {
    base64url(aws_lc_rs::digest::digest(
        &aws_lc_rs::digest::SHA256,
        bytes.as_ref(),
    ))
}

pub fn exchange_form(subject: &str) -> [(&str, &str); 4] {
    [
        ("grant_type", EXCHANGE),
        ("subject_token_type", JWT_TYPE),
        ("subject_token", subject),
        ("audience", AUDIENCE),
    ]
}

impl Setup {
    /// The issuer keeps its `http` name, as it may behind a proxy.
    pub async fn start_with_tls(self) -> Attp {
        let mut attp = self
            .file("server.pem", &bundled(&[&server_certificate()]))
            .tables(TLS)
            .start()
            .await;
        attp.url = attp.url.replace("http:", "https:");
        attp.http = tls_client(None).build().unwrap();
        attp
    }
}

impl Attp {
    pub fn own_issuer(&self) -> String {
        self.url.replace("https:", "http:")
    }

    /// A token request over a new mutual TLS connection.
    pub async fn with_certificate(&self, identity: &str, form: &[(&str, &str)]) -> Answer {
        let client = tls_client(Some(identity)).build().unwrap();
        Answer::of(client.post(format!("{}/oauth/token", self.url)).form(form)).await
    }

    pub async fn with_header(&self, name: &str, value: &str, form: &[(&str, &str)]) -> Answer {
        Answer::of(
            self.request(As::Nobody, Method::POST, "/oauth/token")
                .header(name, value)
                .form(form),
        )
        .await
    }

    pub async fn with_spiffe_assertion(&self, svid: &str) -> Answer {
        let assertion = [
            (
                "client_assertion_type",
                "urn:ietf:params:oauth:client-assertion-type:jwt-spiffe",
            ),
            ("client_assertion", svid),
        ];
        self.post_form(
            As::Nobody,
            "/oauth/token",
            &[CLIENT_CREDENTIALS, assertion].concat(),
        )
        .await
    }

    pub async fn delegate(&self, subject: &str, actor: &str) -> Answer {
        let more = [
            ("audience", AUDIENCE),
            ("actor_token", actor),
            ("actor_token_type", JWT_TYPE),
        ];
        self.exchange_with(As::Nobody, subject, &more).await
    }
}

impl DpopKey {
    pub fn generate() -> Self {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let key = EncodingKey::from_ec_pem(pair.serialize_pem().as_bytes()).unwrap();
        let mut header = Header::new(Algorithm::ES256);
        header.typ = Some("dpop+jwt".into());
        header.jwk = Some(Jwk::from_encoding_key(&key, Algorithm::ES256).unwrap());
        Self { header, key }
    }

    pub fn thumbprint(&self) -> String {
        self.header
            .jwk
            .as_ref()
            .unwrap()
            .thumbprint(ThumbprintHash::SHA256)
            .unwrap()
    }

    /// A new proof for a POST to `url`.
    pub fn proof(&self, url: &str, changes: Value) -> String {
        let mut jti = [0; 12];
        aws_lc_rs::rand::fill(&mut jti).unwrap();
        let claims = json!({"jti": base64url(jti), "htm": "POST", "htu": url, "iat": now()});
        jsonwebtoken::encode(&self.header, &merged(claims, changes), &self.key).unwrap()
    }
}
