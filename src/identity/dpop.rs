//! Verifies DPoP proofs (RFC 9449 section 4.3). The caller must prevent replay.

use url::Url;

use super::claims::{JwtClaims, media_type};
use super::{IdentityError, quoted, refuse};
use crate::clock::{MINUTE_MS, Time};
use crate::crypto::{PublicKey, Sha256, base64url, sha256, sha256_of_parts};

/// How far `iat` may be from our clock, in either direction.
const MAX_CLOCK_SKEW_MS: i64 = MINUTE_MS;

/// The request that a proof must have been made for.
pub struct DpopTarget<'a> {
    pub method: &'a str,
    pub url: &'a str,
    /// At a resource server, the access token that was sent with the proof.
    pub access_token: Option<&'a str>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DpopProof {
    pub key_thumbprint: String,
    /// A hash of the key and the `jti`, for detecting replay.
    pub id: Sha256,
    pub usable_until: Time,
}

impl DpopProof {
    pub fn verify(proof: &str, target: &DpopTarget<'_>, now: Time) -> Result<Self, IdentityError> {
        let (jws, claims) = JwtClaims::parse("the DPoP proof", proof)?;
        let refuse_proof = |why: &str| refuse(format!("the DPoP proof {why}"));
        if media_type(&jws).as_deref() != Some("dpop+jwt") {
            return refuse_proof("does not have the header typ dpop+jwt");
        }
        let key = match &jws.header.jwk {
            None => return refuse_proof("has no jwk header"),
            Some(jwk) if jwk.get("d").is_some() => {
                return refuse_proof("holds a private key; replace that key");
            }
            Some(jwk) => PublicKey::from_jwk(jwk)
                .or_else(|error| refuse(format!("the DPoP proof's key is unusable: {error}")))?,
        };
        let text = |name| claims.string(name).filter(|text| !text.is_empty());
        let (Some(jti), Some(method), Some(url), Some(issued_at)) =
            (text("jti"), text("htm"), text("htu"), claims.time("iat")?)
        else {
            return refuse_proof("needs the claims jti, htm, htu and iat");
        };
        if method != target.method {
            return refuse_proof(&format!(
                "has htm {}, not {}",
                quoted(method),
                quoted(target.method)
            ));
        }
        if without_query(url).is_none_or(|url| Some(url) != without_query(target.url)) {
            return refuse_proof(&format!(
                "has htu {}, not {}",
                quoted(url),
                quoted(target.url)
            ));
        }
        if !(-MAX_CLOCK_SKEW_MS..=MAX_CLOCK_SKEW_MS).contains(&now.ms_since(issued_at)) {
            return refuse_proof(&format!(
                "was made at {issued_at}, over a minute from now ({now}); make a new one"
            ));
        }
        if target
            .access_token
            .is_some_and(|token| text("ath") != Some(&base64url(sha256(token))))
        {
            return refuse_proof("does not have the hash of this access token in ath");
        }
        if !jws.is_signed_by(&key) {
            return refuse_proof("is not signed by the key in its header");
        }
        let key_thumbprint = key.thumbprint();
        Ok(Self {
            id: sha256_of_parts(&[key_thumbprint.as_bytes(), jti.as_bytes()]),
            key_thumbprint,
            usable_until: issued_at.plus_ms(MAX_CLOCK_SKEW_MS),
        })
    }
}

/// Removes the query and fragment. Parsing also normalises case, default ports and dot segments.
fn without_query(url: &str) -> Option<Url> {
    let mut url = Url::parse(url).ok()?;
    url.set_query(None);
    url.set_fragment(None);
    Some(url)
}
