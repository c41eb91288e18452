//! The JWS compact serialization (RFC 7515). The caller validates the claims, including times.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Algorithm, CryptoError, PublicKey, Signer, from_base64url};

pub const MAX_TOKEN_BYTES: usize = 32 * 1024;

/// A token that has been parsed but not verified.
#[derive(Debug)]
pub struct Jws<'a> {
    pub algorithm: Algorithm,
    pub header: Header,
    /// Untrusted until [`Jws::is_signed_by`] returns true.
    pub payload: Vec<u8>,
    signing_input: &'a str,
    signature: Vec<u8>,
}

/// `jku` and `x5u` are deliberately ignored: a token must never choose a URL for us to fetch.
#[derive(Debug, Deserialize)]
pub struct Header {
    alg: String,
    pub kid: Option<String>,
    pub typ: Option<String>,
    /// Use this key only to verify a proof of possession (DPoP), never to authenticate an issuer.
    pub jwk: Option<Value>,
    crit: Option<Value>,
}

impl<'a> Jws<'a> {
    /// The error message is a predicate, to which the caller prefixes "the token".
    pub fn parse(token: &'a str) -> Result<Self, CryptoError> {
        if token.len() > MAX_TOKEN_BYTES {
            return Err(CryptoError::new("is larger than the limit of 32 KiB"));
        }
        let (signing_input, signature, header, payload) = split_compact(token)?;
        let decode = |part: &str, name: &str| {
            from_base64url(part).ok_or_else(|| {
                CryptoError::new(format!(
                    "has a {name} that is not base64url; was it cut off?"
                ))
            })
        };
        let header: Header = serde_json::from_slice(&decode(header, "header")?)
            .map_err(|_| CryptoError::new("has a header that is not a JSON object with one alg"))?;
        if header.crit.is_some() {
            return Err(CryptoError::new(
                "demands a header extension (crit) that is not supported",
            ));
        }
        Ok(Self {
            algorithm: algorithm(&header.alg)?,
            header,
            payload: decode(payload, "payload")?,
            signing_input,
            signature: decode(signature, "signature")?,
        })
    }

    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        key.verifies(
            self.algorithm,
            self.signing_input.as_bytes(),
            &self.signature,
        )
    }
}

/// Signs `claims` under a header of `alg`, `typ` and `kid`.
pub fn sign(
    signer: &dyn Signer,
    typ: &str,
    claims: &impl Serialize,
) -> Result<String, CryptoError> {
    #[derive(Serialize)]
    struct SigningHeader<'a> {
        alg: &'a str,
        typ: &'a str,
        kid: &'a str,
    }
    let (alg, kid) = (signer.algorithm().name(), signer.kid());
    sign_with_header(signer, &SigningHeader { alg, typ, kid }, claims)
}

pub fn sign_with_header(
    signer: &dyn Signer,
    header: &impl Serialize,
    claims: &impl Serialize,
) -> Result<String, CryptoError> {
    let json_error = |error: serde_json::Error| CryptoError::new(error.to_string());
    let mut token = String::with_capacity(1024);
    URL_SAFE_NO_PAD.encode_string(serde_json::to_vec(header).map_err(json_error)?, &mut token);
    token.push('.');
    URL_SAFE_NO_PAD.encode_string(serde_json::to_vec(claims).map_err(json_error)?, &mut token);
    let signature = signer.sign(token.as_bytes())?;
    token.push('.');
    URL_SAFE_NO_PAD.encode_string(signature, &mut token);
    Ok(token)
}

fn split_compact(token: &str) -> Result<(&str, &str, &str, &str), CryptoError> {
    let parts = token
        .rsplit_once('.')
        .and_then(|(signing_input, signature)| {
            let (header, payload) = signing_input.split_once('.')?;
            (!payload.contains('.')).then_some((signing_input, signature, header, payload))
        });
    parts.ok_or_else(|| {
        CryptoError::new(match token.matches('.').count() {
            4 => "is encrypted (JWE); have the issuer sign it instead",
            _ => "is not a JWT of three parts separated by dots; opaque tokens cannot be checked",
        })
    })
}

fn algorithm(name: &str) -> Result<Algorithm, CryptoError> {
    const ACCEPTED: &str = "have the issuer sign with an RS, PS, ES or EdDSA algorithm";
    Algorithm::from_name(name).ok_or_else(|| {
        CryptoError::new(if name.eq_ignore_ascii_case("none") {
            format!("is unsigned (alg none); {ACCEPTED}")
        } else if name.starts_with("HS") {
            format!("is signed with a shared secret (HMAC); {ACCEPTED}")
        } else {
            format!("uses an unknown algorithm; {ACCEPTED}")
        })
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::crypto::{SoftwareKey, base64url};

    #[test]
    fn only_the_signing_key_verifies() {
        let key = SoftwareKey::generate_p256().unwrap();
        let token = sign(&key, "at+jwt", &json!({"sub": "a"})).unwrap();
        let jws = Jws::parse(&token).unwrap();
        assert_eq!(jws.payload, br#"{"sub":"a"}"#);
        assert!(jws.is_signed_by(key.public_key()));
        assert!(!jws.is_signed_by(SoftwareKey::generate_p256().unwrap().public_key()));
    }

    #[test]
    fn each_refusal_names_its_cause() {
        let with = |header: &str| format!("{}.e30.", base64url(header));
        for (token, cause) in [
            (with(r#"{"alg":"nOnE"}"#), "unsigned"),
            (with(r#"{"alg":"HS256"}"#), "HMAC"),
            (with(r#"{"alg":"ES256","crit":["b64"]}"#), "crit"),
            (with(r#"{"alg":"ES256","alg":"none"}"#), "one alg"),
            ("a.b.c.d.e".into(), "encrypted"),
            ("opaque".into(), "three parts"),
            ("a".repeat(MAX_TOKEN_BYTES + 1), "32 KiB"),
        ] {
            let error = Jws::parse(&token).unwrap_err();
            assert!(error.message.contains(cause), "{error}");
        }
    }
}
