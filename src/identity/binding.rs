//! The keys that a sender-constrained token is bound to: its `cnf` claim (RFC 7800).

use serde::{Deserialize, Serialize};

use super::claims::JwtClaims;
use super::{IdentityError, refuse};

/// Key thumbprints in base64url. A token with neither is a bearer token.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyBinding {
    /// The client certificate's thumbprint (RFC 8705 section 3.1).
    #[serde(rename = "x5t#S256", default, skip_serializing_if = "Option::is_none")]
    pub certificate: Option<String>,
    /// The DPoP key's thumbprint (RFC 9449 section 6.1).
    #[serde(rename = "jkt", default, skip_serializing_if = "Option::is_none")]
    pub dpop_key: Option<String>,
}

impl KeyBinding {
    pub fn is_empty(&self) -> bool {
        self.certificate.is_none() && self.dpop_key.is_none()
    }

    /// The OAuth `token_type`. A certificate-bound token is still `Bearer`.
    pub fn token_type(&self) -> &'static str {
        if self.dpop_key.is_some() {
            "DPoP"
        } else {
            "Bearer"
        }
    }

    /// Checks that `proved`, the keys whose possession the client has proved, includes every key
    /// that the token is bound to.
    pub fn check_possession(&self, proved: &Self) -> Result<(), IdentityError> {
        let keys = [
            ("client certificate", &self.certificate, &proved.certificate),
            ("DPoP key", &self.dpop_key, &proved.dpop_key),
        ];
        for (what, bound, proved) in keys {
            match (bound, proved) {
                (Some(_), None) => {
                    return refuse(format!(
                        "the token is bound to a {what}, and no proof of one came with it"
                    ));
                }
                (Some(bound), Some(proved)) if bound != proved => {
                    return refuse(format!(
                        "the token is bound to another {what} than the one that was proved"
                    ));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Refuses a `cnf` claim with no supported method, so that such a token is not treated as a
    /// bearer token.
    pub(super) fn from_claims(claims: &JwtClaims) -> Result<Self, IdentityError> {
        let Some(claim) = claims.0.get("cnf").filter(|claim| !claim.is_null()) else {
            return Ok(Self::default());
        };
        match Self::deserialize(claim) {
            Ok(binding) if !binding.is_empty() => Ok(binding),
            _ => refuse(
                "the token's cnf claim has neither x5t#S256 nor jkt, so its holder cannot be checked",
            ),
        }
    }
}
