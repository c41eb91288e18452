//! The keys that one source publishes, read from a JWK Set, a SPIFFE bundle or PEM.

use serde_json::Value;

use super::x509::Anchor;
use crate::crypto::jws::Jws;
use crate::crypto::{Algorithm, PublicKey, from_any_base64, pem};
use crate::text;

#[derive(Debug, Default)]
pub struct KeySet {
    pub signing: Vec<SigningKey>,
    /// Trust anchors for client certificates.
    pub authorities: Vec<Anchor>,
    pub refresh_hint_seconds: Option<i64>,
    /// Why each key that was left out is of no use.
    skipped: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SigningKey {
    kid: Option<String>,
    /// `None` allows every algorithm that fits the key's type.
    algorithm: Option<Algorithm>,
    key: PublicKey,
}

impl KeySet {
    /// A key that cannot be used is skipped; only a document that is no key set is an error.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = text::decode(bytes);
        if text.contains("-----BEGIN ") && !text.trim_start().starts_with('{') {
            return Self::from_pem(&text);
        }
        let document: Value = serde_json::from_str(&text)
            .map_err(|error| format!("is neither a JSON key set nor PEM ({error})"))?;
        let keys = match document.get("keys") {
            Some(Value::Array(keys)) => keys.as_slice(),
            // Go writes an empty list this way.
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
                SigningKey::from_jwk(jwk).map(|key| self.signing.push(key))
            }
            Some("x509-svid") => jwk
                .pointer("/x5c/0")
                .and_then(Value::as_str)
                .and_then(from_any_base64)
                .ok_or_else(|| "an x509-svid key has no certificate in x5c".to_owned())
                .map(|der| self.add_authority(der)),
            Some(other) => Err(format!("its use is {}", super::quoted(other))),
        };
        self.skipped.extend(added.err());
    }

    pub fn add_authority(&mut self, der: Vec<u8>) {
        match Anchor::new(der) {
            Ok(anchor) => self.authorities.push(anchor),
            Err(why) => self.skipped.push(why),
        }
    }

    /// The key of this set that made the token's signature.
    pub fn signer_of(&self, token: &Jws) -> Option<&SigningKey> {
        self.named_by(token).find(|candidate| {
            candidate
                .algorithm
                .is_none_or(|only| only == token.algorithm)
                && token.is_signed_by(&candidate.key)
        })
    }

    /// The keys that the token's `kid` may mean. A missing `kid`, on either side, rules out none.
    pub fn named_by(&self, token: &Jws) -> impl Iterator<Item = &SigningKey> {
        let kid = token.header.kid.clone();
        let keys = self.signing.iter();
        keys.filter(move |key| kid.is_none() || key.kid.is_none() || key.kid == kid)
    }

    /// What the set holds; an error when that is nothing of use.
    pub fn summary(&self) -> Result<String, String> {
        let count = |n: usize, what: &str| match n {
            0 => None,
            1 => Some(format!("1 {what}")),
            _ => Some(format!("{n} {what}s")),
        };
        let usable = [
            count(self.signing.len(), "signing key"),
            count(self.authorities.len(), "CA certificate"),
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
        // A file that is cut short is most likely being written: it must not replace a whole one.
        if text.matches("-----BEGIN ").count() != text.matches("-----END ").count() {
            return Err("ends in the middle of a PEM block".into());
        }
        let mut set = Self::default();
        for der in pem::decode_all("CERTIFICATE", text) {
            set.add_authority(der);
        }
        for der in pem::decode_all("PUBLIC KEY", text) {
            match PublicKey::from_der(&der) {
                Ok(key) => set.signing.push(SigningKey {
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

impl SigningKey {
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
