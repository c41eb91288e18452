//! Parsed public keys, and the JWS algorithms that each key type supports.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::encoding::{AsDer, PublicKeyX509Der};
use aws_lc_rs::signature::{
    self as lc, ParsedPublicKey, RsaPublicKeyComponents, VerificationAlgorithm,
};
use serde_json::{Value, json};

use super::{CryptoError, base64url, from_any_base64, pem, sha256};

/// The asymmetric JWS algorithms (RFC 7518, RFC 8037). `none` and HMAC cannot be expressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Rs256,
    Rs384,
    Rs512,
    Ps256,
    Ps384,
    Ps512,
    Es256,
    Es384,
    Es512,
    EdDsa,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyType {
    Rsa,
    P256,
    P384,
    P521,
    Ed25519,
}

/// A public key, ready to verify. Cloning is cheap.
#[derive(Clone)]
pub struct PublicKey(Arc<ParsedKey>);

struct ParsedKey {
    key_type: KeyType,
    spki: Vec<u8>,
    verifiers: Vec<(Algorithm, ParsedPublicKey)>,
}

impl Algorithm {
    pub const ALL: [Self; 10] = [
        Self::Rs256,
        Self::Rs384,
        Self::Rs512,
        Self::Ps256,
        Self::Ps384,
        Self::Ps512,
        Self::Es256,
        Self::Es384,
        Self::Es512,
        Self::EdDsa,
    ];

    /// `Ed25519` is RFC 9864's fully specified name for `EdDSA` on that curve.
    pub fn from_name(name: &str) -> Option<Self> {
        let name = if name == "Ed25519" { "EdDSA" } else { name };
        Self::ALL.into_iter().find(|alg| alg.name() == name)
    }

    pub fn name(self) -> &'static str {
        self.properties().0
    }

    pub fn key_type(self) -> KeyType {
        self.properties().1
    }

    fn properties(self) -> (&'static str, KeyType, &'static dyn VerificationAlgorithm) {
        match self {
            Self::Rs256 => ("RS256", KeyType::Rsa, &lc::RSA_PKCS1_2048_8192_SHA256),
            Self::Rs384 => ("RS384", KeyType::Rsa, &lc::RSA_PKCS1_2048_8192_SHA384),
            Self::Rs512 => ("RS512", KeyType::Rsa, &lc::RSA_PKCS1_2048_8192_SHA512),
            Self::Ps256 => ("PS256", KeyType::Rsa, &lc::RSA_PSS_2048_8192_SHA256),
            Self::Ps384 => ("PS384", KeyType::Rsa, &lc::RSA_PSS_2048_8192_SHA384),
            Self::Ps512 => ("PS512", KeyType::Rsa, &lc::RSA_PSS_2048_8192_SHA512),
            Self::Es256 => ("ES256", KeyType::P256, &lc::ECDSA_P256_SHA256_FIXED),
            Self::Es384 => ("ES384", KeyType::P384, &lc::ECDSA_P384_SHA384_FIXED),
            Self::Es512 => ("ES512", KeyType::P521, &lc::ECDSA_P521_SHA512_FIXED),
            Self::EdDsa => ("EdDSA", KeyType::Ed25519, &lc::ED25519),
        }
    }
}

impl KeyType {
    const ALL: [Self; 5] = [Self::P256, Self::Ed25519, Self::P384, Self::P521, Self::Rsa];

    /// The JWK curve name and the length of one coordinate.
    fn curve(self) -> Option<(&'static str, usize)> {
        match self {
            Self::Rsa => None,
            Self::P256 => Some(("P-256", 32)),
            Self::P384 => Some(("P-384", 48)),
            Self::P521 => Some(("P-521", 66)),
            Self::Ed25519 => Some(("Ed25519", 32)),
        }
    }
}

impl PublicKey {
    /// Reads the key material of a JWK. The caller checks `use`, `alg` and `kid`.
    pub fn from_jwk(jwk: &Value) -> Result<Self, CryptoError> {
        let text = |name: &str| jwk.get(name).and_then(Value::as_str);
        // Some issuers pad a number with zero bytes, and some drop a coordinate's leading zero.
        let number = |name: &str, width: usize| {
            let bytes = text(name)
                .and_then(from_any_base64)
                .ok_or_else(|| CryptoError::new(format!("the JWK has no base64url `{name}`")))?;
            let digits: Vec<u8> = bytes.into_iter().skip_while(|byte| *byte == 0).collect();
            Ok([vec![0; width.saturating_sub(digits.len())], digits].concat())
        };
        let curve = KeyType::ALL.into_iter().find_map(|key_type| {
            let (name, width) = key_type.curve()?;
            (text("crv") == Some(name)).then_some((key_type, width))
        });
        match (text("kty"), curve) {
            (Some("RSA"), _) => {
                let (n, e) = (number("n", 0)?, number("e", 0)?);
                let der: PublicKeyX509Der = RsaPublicKeyComponents { n, e }
                    .as_der()
                    .map_err(|_| CryptoError::new("the JWK is not a valid RSA key"))?;
                Self::parse(KeyType::Rsa, der.as_ref())
            }
            (Some("OKP"), Some((KeyType::Ed25519, width))) => {
                Self::parse(KeyType::Ed25519, &number("x", width)?)
            }
            (Some("EC"), Some((key_type, width))) => {
                let point = [vec![4], number("x", width)?, number("y", width)?].concat();
                Self::parse(key_type, &point)
            }
            _ => Err(CryptoError::new(
                "the JWK is not an RSA, P-256, P-384, P-521 or Ed25519 key",
            )),
        }
    }

    /// Reads a DER SubjectPublicKeyInfo, a SEC1 point or a raw Ed25519 key.
    pub fn from_der(der: &[u8]) -> Result<Self, CryptoError> {
        KeyType::ALL
            .into_iter()
            .find_map(|key_type| Self::parse(key_type, der).ok())
            .ok_or_else(|| {
                CryptoError::new(
                    "not an RSA (2048 to 8192 bits), P-256, P-384, P-521 or Ed25519 public key",
                )
            })
    }

    pub fn from_pem(text: &str) -> Result<Self, CryptoError> {
        let der = pem::decode("PUBLIC KEY", text)
            .ok_or_else(|| CryptoError::new("no -----BEGIN PUBLIC KEY----- block was found"))?;
        Self::from_der(&der)
    }

    pub fn key_type(&self) -> KeyType {
        self.0.key_type
    }

    /// The DER SubjectPublicKeyInfo.
    pub fn spki(&self) -> &[u8] {
        &self.0.spki
    }

    /// Also false when `algorithm` is not one for this key type. ECDSA signatures are r‖s.
    pub fn verifies(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        let mut verifiers = self.0.verifiers.iter();
        verifiers.any(|(alg, key)| *alg == algorithm && key.verify_sig(message, signature).is_ok())
    }

    /// The JWK with only its required members, which is the input of the RFC 7638 thumbprint.
    pub fn to_jwk(&self) -> Value {
        let spki = self.spki();
        // The SubjectPublicKeyInfo of an EC or Ed25519 key ends with the coordinates.
        let tail = |length: usize| spki.get(spki.len().saturating_sub(length)..).unwrap_or(&[]);
        match (self.key_type(), self.key_type().curve()) {
            (KeyType::Ed25519, Some((crv, width))) => {
                json!({"crv": crv, "kty": "OKP", "x": base64url(tail(width))})
            }
            (_, Some((crv, width))) => {
                let (x, y) = tail(2 * width).split_at_checked(width).unwrap_or_default();
                json!({"crv": crv, "kty": "EC", "x": base64url(x), "y": base64url(y)})
            }
            (_, None) => rsa_components(spki).map_or(
                Value::Null,
                |key| json!({"e": base64url(key.e), "kty": "RSA", "n": base64url(key.n)}),
            ),
        }
    }

    /// The key as it is published in a key set.
    pub fn to_signing_jwk(&self, kid: &str, algorithm: Algorithm) -> Value {
        let mut jwk = self.to_jwk();
        if let Some(members) = jwk.as_object_mut() {
            members.insert("kid".into(), kid.into());
            members.insert("alg".into(), algorithm.name().into());
            members.insert("use".into(), "sig".into());
        }
        jwk
    }

    /// The RFC 7638 SHA-256 thumbprint, in base64url.
    pub fn thumbprint(&self) -> String {
        base64url(sha256(self.to_jwk().to_string()))
    }

    fn parse(key_type: KeyType, bytes: &[u8]) -> Result<Self, CryptoError> {
        let invalid = || CryptoError::new(format!("not a valid {key_type:?} public key"));
        let verifiers = Algorithm::ALL
            .into_iter()
            .filter(|alg| alg.key_type() == key_type)
            .map(|alg| ParsedPublicKey::new(alg.properties().2, bytes).map(|key| (alg, key)))
            .collect::<Result<Vec<_>, _>>()
            .map_err(|_| invalid())?;
        let (_, first) = verifiers.first().ok_or_else(invalid)?;
        let spki: PublicKeyX509Der = first.as_der().map_err(|_| invalid())?;
        let spki = spki.as_ref().to_vec();
        if key_type == KeyType::Rsa {
            let bits = rsa_components(&spki).ok_or_else(invalid)?.n.len() * 8;
            if !(2048..=8192).contains(&bits) {
                return Err(CryptoError::new(format!(
                    "the RSA key has {bits} bits; 2048 to 8192 are accepted"
                )));
            }
        }
        Ok(Self(Arc::new(ParsedKey {
            key_type,
            spki,
            verifiers,
        })))
    }
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.spki() == other.spki()
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} key {}", self.key_type(), self.thumbprint())
    }
}

fn rsa_components(spki: &[u8]) -> Option<RsaPublicKeyComponents<Vec<u8>>> {
    let key = aws_lc_rs::rsa::PublicKey::from_der(spki).ok()?;
    Some((&key).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_thumbprint_of_rfc_8037_matches() {
        let x = "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo";
        let key = PublicKey::from_jwk(&json!({"kty": "OKP", "crv": "Ed25519", "x": x})).unwrap();
        assert_eq!(
            key.thumbprint(),
            "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k"
        );
    }

    #[test]
    fn every_key_type_survives_pem_and_jwk() {
        for (algorithm, key_type) in [
            (&rcgen::PKCS_ECDSA_P256_SHA256, KeyType::P256),
            (&rcgen::PKCS_ECDSA_P384_SHA384, KeyType::P384),
            (&rcgen::PKCS_ECDSA_P521_SHA512, KeyType::P521),
            (&rcgen::PKCS_ED25519, KeyType::Ed25519),
            (&rcgen::PKCS_RSA_SHA256, KeyType::Rsa),
        ] {
            let pem = rcgen::KeyPair::generate_for(algorithm)
                .unwrap()
                .public_key_pem();
            let key = PublicKey::from_pem(&pem.replace('\n', "\r\n  ")).unwrap();
            assert_eq!(key.key_type(), key_type);
            assert_eq!(PublicKey::from_jwk(&key.to_jwk()).unwrap(), key);
        }
    }

    #[test]
    fn weak_and_secret_keys_are_refused() {
        let short = json!({"kty": "RSA", "n": base64url([0xc1; 128]), "e": "AQAB"});
        assert!(PublicKey::from_jwk(&short).is_err());
        assert!(PublicKey::from_jwk(&json!({"kty": "oct", "k": "c2VjcmV0"})).is_err());
    }
}
