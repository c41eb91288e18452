//! An agent's own key, and the registry calls that go with it.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED, ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, UnparsedPublicKey,
};
use base64::Engine;
use rcgen::{KeyPair, SigningKey};
use serde_json::{Value, json};

use super::{AUDIENCE, Answer, As, Attp, base64url, merged, now};

pub struct OwnKey(KeyPair);

impl OwnKey {
    pub fn p256() -> Self {
        Self(KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap())
    }

    pub fn ed25519() -> Self {
        Self(KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap())
    }

    pub fn from_pem(private_key: &Value) -> Self {
        Self(KeyPair::from_pem(private_key.as_str().unwrap()).unwrap())
    }

    pub fn public_pem(&self) -> String {
        self.0.public_key_pem()
    }

    pub fn private_pem(&self) -> String {
        self.0.serialize_pem()
    }

    pub fn jwk(&self) -> Value {
        match self.0.public_key_raw() {
            x if self.is_ed25519() => json!({"kty": "OKP", "crv": "Ed25519", "x": base64url(x)}),
            point => {
                json!({"kty": "EC", "crv": "P-256", "x": base64url(&point[1..33]), "y": base64url(&point[33..])})
            }
        }
    }

    /// In base64url; ECDSA as r‖s.
    pub fn sign(&self, message: impl AsRef<[u8]>) -> String {
        if self.is_ed25519() {
            return base64url(self.0.sign(message.as_ref()).unwrap());
        }
        let pair =
            EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, self.0.serialized_der())
                .unwrap();
        base64url(pair.sign(&SystemRandom::new(), message.as_ref()).unwrap())
    }

    /// `object` with a `signature` over its JCS form.
    pub fn sign_json(&self, mut object: Value) -> Value {
        object["signature"] = self
            .sign(serde_json_canonicalizer::to_vec(&object).unwrap())
            .into();
        object
    }

    /// An RFC 7523 assertion for `attp`, with other claims from `changes`.
    pub fn assertion(&self, attp: &Attp, agent: &str, changes: Value) -> String {
        let claims = json!({"iss": agent, "sub": agent, "aud": attp.url, "exp": now() + 60, "jti": unique()});
        let header = json!({"alg": if self.is_ed25519() { "EdDSA" } else { "ES256" }});
        let signed = [header, merged(claims, changes)]
            .map(|part| base64url(part.to_string()))
            .join(".");
        format!("{signed}.{}", self.sign(&signed))
    }

    fn is_ed25519(&self) -> bool {
        self.0.algorithm() == &rcgen::PKCS_ED25519
    }
}

/// Text that no other call gives.
pub fn unique() -> String {
    let mut bytes = [0; 16];
    aws_lc_rs::rand::fill(&mut bytes).unwrap();
    hex::encode(bytes)
}

impl Attp {
    /// Creates a principal, and gives its API key.
    pub async fn principal(&self, body: Value) -> String {
        let created = self.post(As::OPS, "/v1/principals", body).await.ok();
        created["apiKey"].as_str().unwrap().to_owned()
    }

    /// Registers an agent that may pay, and gives its key.
    pub async fn register(&self, principal: &str, agent: &str, level: u8) -> OwnKey {
        let body = json!({"principalId": principal, "agentId": agent, "level": level, "scope": ["payment*", "data_read"]});
        OwnKey::from_pem(&self.post(As::OPS, "/v1/agents", body).await.ok()["privateKey"])
    }

    /// Asks for a token for the shop with an RFC 7523 assertion.
    pub async fn assert(&self, assertion: &str) -> Answer {
        let form = [
            ("grant_type", "client_credentials"),
            (
                "client_assertion_type",
                "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
            ),
            ("client_assertion", assertion),
            ("audience", AUDIENCE),
        ];
        self.post_form(As::Nobody, "/oauth/token", &form).await
    }

    /// The token request of an agent that signs with `key`.
    pub async fn sign_in(&self, agent: &str, key: &OwnKey) -> Answer {
        self.assert(&key.assertion(self, agent, json!({}))).await
    }

    /// Whether `object` is signed by one of the authority's published keys.
    pub async fn has_signed(&self, object: &Value) -> bool {
        let decode = |text: &Value| {
            base64::engine::general_purpose::URL_SAFE_NO_PAD
                .decode(text.as_str().unwrap())
                .unwrap()
        };
        let keys = self.get(As::Nobody, "/.well-known/jwks.json").await.ok();
        let key = keys["keys"]
            .as_array()
            .unwrap()
            .iter()
            .find(|key| key["kid"] == object["kid"])
            .unwrap();
        let point = [vec![4], decode(&key["x"]), decode(&key["y"])].concat();
        let mut rest = object.as_object().unwrap().clone();
        let signature = decode(&rest.remove("signature").unwrap());
        let message = serde_json_canonicalizer::to_vec(&rest).unwrap();
        UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point)
            .verify(&message, &signature)
            .is_ok()
    }
}
