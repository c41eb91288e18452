//! The compact JWS form (RFC 7515). Claims, times included, are the caller's to check.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Algorithm, CryptoError, PublicKey, Signer, from_base64url};

pub const MAX_TOKEN_BYTES: usize = 32 * 1024;

/// A token that has been taken apart but not verified.
#[derive(Debug)]
pub struct Jws<'a> {
    pub algorithm: Algorithm,
    pub header: Header,
    /// Not to be trusted before [`Jws::is_signed_by`] has said yes.
    pub payload: Vec<u8>,
    signed: &'a str,
    signature: Vec<u8>,
}

/// `jku` and `x5u` are absent on purpose: nothing in a token may choose a URL to fetch.
#[derive(Debug, Deserialize)]
pub struct Header {
    alg: String,
    pub kid: Option<String>,
    pub typ: Option<String>,
    /// Only a proof of possession may be checked against the key that it carries.
    pub jwk: Option<Value>,
    crit: Option<Value>,
}

impl<'a> Jws<'a> {
    /// The error completes a sentence that begins "the token".
    pub fn parse(token: &'a str) -> Result<Self, CryptoError> {
        if token.len() > MAX_TOKEN_BYTES {
            return Err(CryptoError::new("is larger than the limit of 32 KiB"));
        }
        let (signed, signature, header, payload) = split(token)?;
        let decode = |part: &str, name: &str| {
            from_base64url(part).ok_or_else(|| {
                CryptoError(format!(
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
            signed,
            signature: decode(signature, "signature")?,
        })
    }

    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        key.verifies(self.algorithm, self.signed.as_bytes(), &self.signature)
    }
}

/// Signs `claims` under a header of `alg`, `typ` and `kid`.
pub fn sign(
    signer: &dyn Signer,
    typ: &str,
    claims: &impl Serialize,
) -> Result<String, CryptoError> {
    #[derive(Serialize)]
    struct Named<'a> {
        alg: &'a str,
        typ: &'a str,
        kid: &'a str,
    }
    let (alg, kid) = (signer.algorithm().name(), signer.kid());
    sign_with_header(signer, &Named { alg, typ, kid }, claims)
}

pub fn sign_with_header(
    signer: &dyn Signer,
    header: &impl Serialize,
    claims: &impl Serialize,
) -> Result<String, CryptoError> {
    let unwritable = |error: serde_json::Error| CryptoError(error.to_string());
    let mut token = String::with_capacity(1024);
    URL_SAFE_NO_PAD.encode_string(serde_json::to_vec(header).map_err(unwritable)?, &mut token);
    token.push('.');
    URL_SAFE_NO_PAD.encode_string(serde_json::to_vec(claims).map_err(unwritable)?, &mut token);
    let signature = signer.sign(token.as_bytes())?;
    token.push('.');
    URL_SAFE_NO_PAD.encode_string(signature, &mut token);
    Ok(token)
}

fn split(token: &str) -> Result<(&str, &str, &str, &str), CryptoError> {
    let parts = token.rsplit_once('.').and_then(|(signed, signature)| {
        let (header, payload) = signed.split_once('.')?;
        (!payload.contains('.')).then_some((signed, signature, header, payload))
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
        CryptoError(if name.eq_ignore_ascii_case("none") {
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
            assert!(error.0.contains(cause), "{error}");
        }
    }
}
