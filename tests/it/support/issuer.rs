//! An issuer that mints with a JWT library which the product does not use.

use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use super::{base64url, merged, now};

pub struct Issuer {
    pub url: String,
    pair: rcgen::KeyPair,
    key: EncodingKey,
}

impl Issuer {
    pub fn new(url: &str) -> Self {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let key = EncodingKey::from_ec_der(&pair.serialize_der());
        Self {
            url: url.into(),
            pair,
            key,
        }
    }

    pub fn key_set(&self) -> Value {
        let (x, y) = self.pair.public_key_raw()[1..].split_at(32);
        json!({"keys": [{"kty": "EC", "crv": "P-256", "kid": "k1", "x": base64url(x), "y": base64url(y)}]})
    }

    /// A token like that of a Keycloak service account with the role `attp-l<level>`.
    pub fn token(&self, agent: &str, level: u8) -> String {
        self.token_with(agent, level, json!({}))
    }

    /// The same with other claims; a null removes one.
    pub fn token_with(&self, agent: &str, level: u8, changes: Value) -> String {
        let claims = json!({
            "iss": self.url, "sub": agent, "aud": "attp", "iat": now(), "exp": now() + 3600,
            "realm_access": {"roles": ["offline_access", format!("attp-l{level}")]},
        });
        self.sign(&merged(claims, changes))
    }

    pub fn sign(&self, claims: &Value) -> String {
        let mut header = Header::new(Algorithm::ES256);
        header.kid = Some("k1".into());
        jsonwebtoken::encode(&header, claims, &self.key).unwrap()
    }
}
