//! Test keys, and a key server whose responses each test sets.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::clock::{Clock, Time};
use crate::identity::*;

pub const NOW: i64 = 1_800_000_000;
pub const ISSUER: &str = "https://id.example/realms/attp";

pub fn clock() -> Clock {
    Clock::manual(Time::from_seconds(NOW))
}

pub struct TestKey {
    pub header: Header,
    secret: EncodingKey,
    pub public_pem: String,
}

impl TestKey {
    pub fn p256(kid: &str) -> Self {
        Self::new(kid, Algorithm::ES256)
    }

    pub fn new(kid: &str, algorithm: Algorithm) -> Self {
        type Import = fn(&[u8]) -> jsonwebtoken::errors::Result<EncodingKey>;
        let (kind, import): (_, Import) = match algorithm {
            Algorithm::ES256 => (&rcgen::PKCS_ECDSA_P256_SHA256, EncodingKey::from_ec_pem),
            Algorithm::ES384 => (&rcgen::PKCS_ECDSA_P384_SHA384, EncodingKey::from_ec_pem),
            Algorithm::EdDSA => (&rcgen::PKCS_ED25519, EncodingKey::from_ed_pem),
            _ => (&rcgen::PKCS_RSA_SHA256, EncodingKey::from_rsa_pem),
        };
        let pair = rcgen::KeyPair::generate_for(kind).unwrap();
        let mut header = Header::new(algorithm);
        header.kid = Some(kid.into());
        let secret = import(pair.serialize_pem().as_bytes()).unwrap();
        Self {
            header,
            secret,
            public_pem: pair.public_key_pem(),
        }
    }

    pub fn jwk(&self) -> Value {
        let jwk = match self.header.alg {
            Algorithm::EdDSA => crate::crypto::PublicKey::from_pem(&self.public_pem)
                .unwrap()
                .to_jwk(),
            alg => json!(Jwk::from_encoding_key(&self.secret, alg).unwrap()),
        };
        with(jwk, json!({"kid": self.header.kid}))
    }

    pub fn sign(&self, claims: &Value) -> String {
        jsonwebtoken::encode(&self.header, claims, &self.secret).unwrap()
    }
}

/// `base` with the members of `changes` merged in. A null removes a member.
pub fn with(mut base: Value, changes: Value) -> Value {
    let members = base.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    base
}

pub fn claims(changes: Value) -> Value {
    let defaults =
        json!({"iss": ISSUER, "sub": "agent-1", "aud": "attp", "iat": NOW, "exp": NOW + 86_400});
    with(defaults, changes)
}

pub fn issuer(keys: KeyLocation) -> OidcIssuer {
    OidcIssuer {
        name: "corp".into(),
        issuer: ISSUER.into(),
        issuer_aliases: Vec::new(),
        audiences: vec!["attp".into()],
        keys,
        fetch: FetchOptions::default(),
        agent_claim: "/sub".into(),
        roles_claim: "/realm_access/roles".into(),
        principal_claim: None,
        require: Vec::new(),
    }
}

pub fn domain(name: &str, bundle: BundleLocation) -> TrustDomain {
    TrustDomain {
        name: name.into(),
        audiences: vec!["attp".into()],
        bundle,
        fetch: FetchOptions::default(),
        intermediates_file: None,
    }
}

pub fn file(contents: impl AsRef<[u8]>) -> tempfile::TempPath {
    let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    std::fs::write(&path, contents).unwrap();
    path
}

pub fn key_file(keys: &[Value]) -> tempfile::TempPath {
    file(json!({"keys": keys}).to_string())
}

/// Runs one round of the background key refresh, and waits for it.
pub async fn refresh_due_keys(verifier: &IdentityVerifier) {
    for load in verifier
        .key_caches()
        .filter_map(|keys| keys.refresh_if_due())
    {
        load.await;
    }
}

#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(result: Result<T, IdentityError>, cause: &str) {
    match result {
        Err(IdentityError::Refused(why)) if why.contains(cause) => {}
        other => panic!("expected a refusal that says {cause:?}, got {other:?}"),
    }
}

#[track_caller]
pub fn assert_unavailable<T: std::fmt::Debug>(result: Result<T, IdentityError>, cause: &str) {
    match result {
        Err(IdentityError::Unavailable(why)) if why.contains(cause) => {}
        other => panic!("expected an outage that says {cause:?}, got {other:?}"),
    }
}

#[derive(Clone)]
pub struct KeyServer {
    pub url: String,
    state: Arc<Mutex<KeyServerState>>,
}

#[derive(Default)]
struct KeyServerState {
    pages: HashMap<String, (StatusCode, String)>,
    /// The `Authorization` header of each request.
    authorization_headers: Vec<Option<String>>,
}

impl KeyServer {
    pub async fn start(tls: Option<rustls::ServerConfig>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let server = Self {
            url,
            state: Arc::default(),
        };
        let this = server.clone();
        let app = Router::new().fallback(async move |request: Request| this.respond(&request));
        let Some(tls) = tls else {
            tokio::spawn(axum::serve(listener, app).into_future());
            return server;
        };
        let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(tls));
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                if let Ok(stream) = acceptor.accept(stream).await {
                    let service = TowerToHyperService::new(app.clone());
                    let http = hyper::server::conn::http1::Builder::new();
                    tokio::spawn(http.serve_connection(TokioIo::new(stream), service));
                }
            }
        });
        server
    }

    /// For a redirect, `body` is the location.
    pub fn set(&self, path: &str, status: u16, body: impl ToString) {
        let page = (StatusCode::from_u16(status).unwrap(), body.to_string());
        self.state.lock().unwrap().pages.insert(path.into(), page);
    }

    pub fn publish(&self, keys: &[&TestKey]) {
        let keys: Vec<_> = keys.iter().map(|key| key.jwk()).collect();
        self.set("/keys", 200, json!({"keys": keys}));
    }

    pub fn keys_url(&self) -> String {
        format!("{}/keys", self.url)
    }

    pub fn authorization_headers(&self) -> Vec<Option<String>> {
        self.state.lock().unwrap().authorization_headers.clone()
    }

    fn respond(&self, request: &Request) -> Response {
        let mut state = self.state.lock().unwrap();
        let authorization = request.headers().get("authorization");
        state
            .authorization_headers
            .push(authorization.map(|value| value.to_str().unwrap().to_owned()));
        match state.pages.get(request.uri().path()).cloned() {
            Some((status, to)) if status.is_redirection() => {
                (status, [("location", to)]).into_response()
            }
            Some(page) => page.into_response(),
            None => StatusCode::NOT_FOUND.into_response(),
        }
    }
}

pub fn server_tls(chain: Vec<Vec<u8>>, key: &rcgen::KeyPair) -> rustls::ServerConfig {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let chain = chain.into_iter().map(Into::into).collect();
    rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(chain, key.serialize_der().try_into().unwrap())
        .unwrap()
}
