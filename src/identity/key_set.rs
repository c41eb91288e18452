//! The keys that one source publishes, read from a JWK Set, a SPIFFE bundle or PEM.

use serde_json::Value;

use super::x509::CaCertificate;
use crate::crypto::jws::Jws;
use crate::crypto::{Algorithm, PublicKey, from_any_base64, pem};
use crate::text;

#[derive(Debug, Default)]
pub struct TrustedKeys {
    pub signing_keys: Vec<VerificationKey>,
    /// Trust anchors for client certificates.
    pub ca_certificates: Vec<CaCertificate>,
    pub refresh_hint_seconds: Option<i64>,
    /// For each key that was skipped, why it is unusable.
    skipped: Vec<String>,
}

/// A public key that verifies token signatures.
#[derive(Clone, Debug, PartialEq)]
pub struct VerificationKey {
    kid: Option<String>,
    /// `None` allows every algorithm that fits the key's type.
    algorithm: Option<Algorithm>,
    key: PublicKey,
}

impl TrustedKeys {
    /// Skips unusable keys. It fails only if the document is not a key set at all.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = text::decode(bytes);
        if text.contains("-----BEGIN ") && !text.trim_start().starts_with('{') {
            return Self::from_pem(&text);
        }
        let document: Value = serde_json::from_str(&text)
            .map_err(|error| format!("is neither a JSON key set nor PEM ({error})"))?;
        let keys = match document.get("keys") {
            Some(Value::Array(keys)) => keys.as_slice(),
            // Go encodes a nil slice as `null`.
            Some(Value::Null) => &[],
            None if document.get("kty").is_some() => std::slice::from_ref(&document),
            None if document.get("jwks_uri").is_some() => {
                return Err("is a discovery document; use the jwks_uri that it names".into());
            }
            _ => return Err("is not a key set: it has no `keys` array".into()),
        };
        let mut set = Self {
            refresh_hint_seconds: document.get("spiffe_refresh_hint").and_then(Value::as_i64),
            ..Self::default()
        };
        keys.iter().for_each(|jwk| set.add_jwk(jwk));
        Ok(set)
    }

    pub fn add_jwk(&mut self, jwk: &Value) {
        let added = match jwk.get("use").and_then(Value::as_str) {
            None | Some("sig" | "jwt-svid") => {
                VerificationKey::from_jwk(jwk).map(|key| self.signing_keys.push(key))
            }
            Some("x509-svid") => jwk
                .pointer("/x5c/0")
                .and_then(Value::as_str)
                .and_then(from_any_base64)
                .ok_or_else(|| "an x509-svid key has no certificate in x5c".to_owned())
                .map(|der| self.add_ca_certificate(der)),
            Some(other) => Err(format!("its use is {}", super::quoted(other))),
        };
        self.skipped.extend(added.err());
    }

    pub fn add_ca_certificate(&mut self, der: Vec<u8>) {
        match CaCertificate::new(der) {
            Ok(anchor) => self.ca_certificates.push(anchor),
            Err(why) => self.skipped.push(why),
        }
    }

    /// The key in this set that verifies the token's signature.
    pub fn find_signer(&self, token: &Jws) -> Option<&VerificationKey> {
        self.keys_matching_kid(token).find(|candidate| {
            candidate
                .algorithm
                .is_none_or(|only| only == token.algorithm)
                && token.is_signed_by(&candidate.key)
        })
    }

    /// The keys that match the token's `kid`. A token or key without a `kid` matches any.
    pub fn keys_matching_kid(&self, token: &Jws) -> impl Iterator<Item = &VerificationKey> {
        let kid = token.header.kid.clone();
        let keys = self.signing_keys.iter();
        keys.filter(move |key| kid.is_none() || key.kid.is_none() || key.kid == kid)
    }

    /// Counts the keys, for a person to read. It is an error if none is usable.
    pub fn summary(&self) -> Result<String, String> {
        let count = |n: usize, what: &str| match n {
            0 => None,
            1 => Some(format!("1 {what}")),
            _ => Some(format!("{n} {what}s")),
        };
        let usable = [
            count(self.signing_keys.len(), "signing key"),
            count(self.ca_certificates.len(), "CA certificate"),
        ];
        let usable = usable
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(" and ");
        let skipped = count(self.skipped.len(), "key")
            .zip(self.skipped.first())
            .map(|(count, why)| format!(" ({count} skipped: {why})"))
            .unwrap_or_default();
        if usable.is_empty() {
            return Err(format!("no usable key{skipped}"));
        }
        Ok(usable + &skipped)
    }

    fn from_pem(text: &str) -> Result<Self, String> {
        // A truncated file is probably still being written, and must not replace the loaded keys.
        if text.matches("-----BEGIN ").count() != text.matches("-----END ").count() {
            return Err("ends in the middle of a PEM block".into());
        }
        let mut set = Self::default();
        for der in pem::decode_all("CERTIFICATE", text) {
            set.add_ca_certificate(der);
        }
        for der in pem::decode_all("PUBLIC KEY", text) {
            match PublicKey::from_der(&der) {
                Ok(key) => set.signing_keys.push(VerificationKey {
                    kid: None,
                    algorithm: None,
                    key,
                }),
                Err(error) => set.skipped.push(error.message),
            }
        }
        if set.summary().is_err() && set.skipped.is_empty() {
            return Err("holds no CERTIFICATE or PUBLIC KEY block".into());
        }
        Ok(set)
    }
}

impl VerificationKey {
    fn from_jwk(jwk: &Value) -> Result<Self, String> {
        let text = |name| jwk.get(name).and_then(Value::as_str);
        let operations = jwk.get("key_ops").and_then(Value::as_array);
        if operations.is_some_and(|ops| !ops.is_empty() && !ops.iter().any(|op| op == "verify")) {
            return Err("its key_ops leave out verify".into());
        }
        let algorithm = text("alg").filter(|name| !name.is_empty()).map(|name| {
            Algorithm::from_name(name).ok_or_else(|| format!("its alg is {}", super::quoted(name)))
        });
        Ok(Self {
            kid: text("kid").map(str::to_owned),
            algorithm: algorithm.transpose()?,
            key: PublicKey::from_jwk(jwk).map_err(|error| error.message)?,
        })
    }
}
