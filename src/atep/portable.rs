//! Signed forms of a passport: the portability envelope, the W3C credential (section 10.4), and
//! the HMAC of section 6.3.

use aws_lc_rs::{digest, hmac};
use serde::Deserialize;
use serde_json::{Value, json};

use super::passport::merge_members;
use super::{Passport, PassportIssuer, PassportView};
use crate::clock::DAY_MS;
use crate::crypto::signed_json::canonical;
use crate::crypto::{self, CryptoError, Signer};

const KEYS_PATH: &str = "/.well-known/atep-keys.json";
const CONTEXTS: [&str; 2] = [
    "https://www.w3.org/ns/credentials/v2",
    "https://atep.dev/ns/v1",
];
/// The multicodec header of an Ed25519 public key.
const ED25519_HEADER: [u8; 2] = [0xed, 0x01];

/// The format of an envelope's payload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = Format)]
pub enum EnvelopeFormat {
    #[default]
    AtepNative,
    W3cVc,
}

/// Signs passports with the issuer's Ed25519 key.
pub struct PassportSigner<'a> {
    pub publisher: &'a PassportIssuer,
    pub key: &'a dyn Signer,
    /// Generates the ids of envelopes and credentials.
    pub new_uuid: fn() -> String,
}

impl PassportSigner<'_> {
    pub fn key_set(&self) -> Value {
        json!({"keys": [self.key.public_jwk()]})
    }

    pub fn did_document(&self) -> Value {
        let (did, method) = (self.did(), self.verification_method());
        let raw = self.key.public_key().spki().last_chunk::<32>();
        let key = [&ED25519_HEADER[..], raw.unwrap_or(&[0; 32])].concat();
        json!({
            "@context": ["https://www.w3.org/ns/did/v1", "https://w3id.org/security/multikey/v1"],
            "id": did,
            "verificationMethod": [
                {"id": method, "type": "Multikey", "controller": did, "publicKeyMultibase": multibase(&key)},
            ],
            "assertionMethod": [method],
        })
    }

    /// Builds a signed portability envelope. `signature.key_id` is omitted, because the signature
    /// could not cover it.
    pub fn envelope(
        &self,
        passport: &Passport<'_>,
        format: EnvelopeFormat,
        view: PassportView,
    ) -> Result<Value, CryptoError> {
        let (format, payload) = match format {
            EnvelopeFormat::AtepNative => ("atep_native", passport.document(view)),
            EnvelopeFormat::W3cVc => ("w3c_vc", self.credential(passport)?),
        };
        let PassportIssuer { name, url } = self.publisher;
        let body = json!({
            "envelope_version": "1.0",
            "envelope_id": (self.new_uuid)(),
            "format": format,
            "issued_at": passport.now,
            "expires_at": passport.now.plus_ms(DAY_MS),
            "issuer": {
                "platform": name,
                "platform_url": url,
                "did": self.did(),
                "public_key_url": format!("{url}{KEYS_PATH}"),
            },
            "subject": {"passport_id": passport.id, "trust_tier": passport.record.rank.tier.standard_name()},
            "payload": payload,
        });
        let signature = json!({"algorithm": "Ed25519", "value": self.sign(&body)?});
        Ok(merge_members(body, json!({"signature": signature})))
    }

    /// Builds a W3C verifiable credential with an `eddsa-jcs-2022` proof (W3C Data Integrity EdDSA
    /// Cryptosuites, section 3.3). The draft's `Ed25519Signature2020` would make every verifier
    /// fetch and expand the ATEP context.
    pub fn credential(&self, passport: &Passport<'_>) -> Result<Value, CryptoError> {
        let credential = json!({
            "@context": CONTEXTS,
            "type": ["VerifiableCredential", "AgentExecutionPassport"],
            "id": format!("urn:uuid:{}", (self.new_uuid)()),
            "issuer": self.did(),
            "validFrom": passport.now,
            "validUntil": passport.now.plus_ms(DAY_MS),
            "credentialSubject": {"type": "AIAgent", "atep_passport": passport.document(PassportView::Public)},
        });
        let options = json!({
            "@context": CONTEXTS,
            "type": "DataIntegrityProof",
            "cryptosuite": "eddsa-jcs-2022",
            "created": passport.now,
            "verificationMethod": self.verification_method(),
            "proofPurpose": "assertionMethod",
        });
        let hashes = [canonical(&options)?, canonical(&credential)?].map(crypto::sha256);
        let value = multibase(&self.key.sign(&hashes.concat())?);
        let proof = merge_members(options, json!({"proofValue": value}));
        Ok(merge_members(credential, json!({"proof": proof})))
    }

    pub(super) fn sign(&self, body: &Value) -> Result<String, CryptoError> {
        let digest = sha512(&canonical(body)?);
        self.key.sign(digest.as_ref()).map(crypto::base64url)
    }

    /// The `did:web` identifier for the issuer's URL. A port's colon is escaped, and slashes become
    /// colons.
    fn did(&self) -> String {
        let url = &self.publisher.url;
        let rest = url.split_once("://").map_or(url.as_str(), |(_, rest)| rest);
        let escaped = rest.replace(':', "%3A").replace('[', "%5B");
        format!("did:web:{}", escaped.replace(']', "%5D").replace('/', ":"))
    }

    fn verification_method(&self) -> String {
        format!("{}#{}", self.did(), self.key.kid())
    }
}

/// The full passport with a hex HMAC in `issuer.signature`. Only the partner that shares `secret`
/// can verify it, and that partner could also forge it.
pub fn sign_for_partner(passport: &Passport<'_>, secret: &hmac::Key) -> Result<Value, CryptoError> {
    let body = passport.document(PassportView::Full);
    let signature = hex::encode(hmac::sign(secret, &canonical(&body)?));
    let issuer = merge_members(passport.issuer(), json!({"signature": signature}));
    Ok(merge_members(body, json!({"issuer": issuer})))
}

/// The envelope's schema requires Ed25519 to sign the SHA-512 hash of the body, not the body
/// itself.
pub(super) fn sha512(bytes: &[u8]) -> digest::Digest {
    digest::digest(&digest::SHA512, bytes)
}

fn multibase(bytes: &[u8]) -> String {
    format!("z{}", bs58::encode(bytes).into_string())
}
