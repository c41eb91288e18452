//! Fuzz checks for the parsers of tokens, client assertions and keys. `crate::fuzzing` runs them.

use std::sync::LazyLock;

use serde_json::Value;

use super::claims::{JwtClaims, media_type, one_or_many};
use super::key_set::TrustedKeys;
use super::x509::LeafCertificate;
use super::{CertificateChain, CertificateName, DpopProof, DpopTarget, IdentityVerifier, svid};
use crate::clock::{Clock, HOUR_MS};
use crate::crypto::jws::Jws;
use crate::crypto::{PublicKey, Signer, SoftwareKey, base64url, from_any_base64, pem};
use crate::fuzzing::{KEY, NOW};

const ISSUER: &str = "https://attp.example";

#[expect(clippy::unwrap_used, reason = "it has no source that could be wrong")]
static VERIFIER: LazyLock<IdentityVerifier> =
    LazyLock::new(|| IdentityVerifier::new(Vec::new(), Vec::new(), 0, Clock::manual(NOW)).unwrap());

/// The input is a compact JWT, or a header and claims on two lines, which this check signs.
pub fn tokens(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    if let Ok(jws) = Jws::parse(&text) {
        assert!(!jws.is_signed_by(KEY.public_key()));
        // A token must have only one encoding, since revocation and replay detection use its hash.
        assert_eq!(text.split('.').nth(1), Some(&*base64url(&jws.payload)));
    }

    let (header, payload) = text.split_once('\n').unwrap_or_default();
    let token = signed_token(header, payload);
    let Ok((jws, claims)) = JwtClaims::parse("the token", &token) else {
        return;
    };
    assert_eq!(serde_json::from_str(payload).ok().as_ref(), Some(&claims.0));
    let same_algorithm = jws.algorithm == KEY.algorithm();
    assert_eq!(jws.is_signed_by(KEY.public_key()), same_algorithm);

    if claims.lifetime().and_then(|it| it.check(NOW, 0)).is_ok() {
        let number = |name| claims.0.get(name).and_then(|it| it.as_f64());
        let now = NOW.seconds() as f64;
        assert!(number("exp") > Some(now) && number("nbf") < Some(now + 1.0));
    }
    let subject = claims.string("sub").unwrap_or_default();
    if let Ok(id) = svid::parse_id(subject) {
        assert!(id.to_string().eq_ignore_ascii_case(subject));
    }
    let target = DpopTarget {
        method: "POST",
        url: "https://attp.example/oauth/token",
        access_token: None,
    };
    if let Ok(proof) = DpopProof::verify(&token, &target, NOW) {
        assert_eq!(proof.key_thumbprint, KEY.public_key().thumbprint());
        assert_eq!(media_type(&jws).as_deref(), Some("dpop+jwt"));
    }
}

/// The input is an agent's client assertion, in either form that [`tokens`] takes.
pub fn agent_assertion(text: &str) {
    let audiences = [ISSUER.to_owned()];
    if let Ok(assertion) = VERIFIER.read_agent_assertion(text, &audiences) {
        assert!(!assertion.is_signed_by(KEY.public_key()));
    }

    let (header, payload) = text.split_once('\n').unwrap_or_default();
    let token = signed_token(header, payload);
    let Ok(assertion) = VERIFIER.read_agent_assertion(&token, &audiences) else {
        return;
    };
    let claims: Value = serde_json::from_str(payload).unwrap_or_default();
    let claim = |name: &str| claims.get(name).and_then(Value::as_str);
    assert_eq!(claim("iss"), Some(assertion.agent_id.as_str()));
    assert_eq!(claim("sub"), claim("iss"));
    assert_eq!(claim("jti"), Some(assertion.id.as_str()));
    let named = claims.get("aud").map(one_or_many).unwrap_or_default();
    assert!(named.iter().filter_map(Value::as_str).eq([ISSUER]));
    assert!((1..=HOUR_MS).contains(&assertion.usable_until.ms_since(NOW)));
}

/// The input is a key set, a bundle, PEM, a DER key or a certificate.
pub fn keys(bytes: &[u8]) {
    let armoured = pem::encode("X", bytes);
    assert_eq!(pem::decode("X", &armoured).as_deref(), Some(bytes));
    assert_eq!(from_any_base64(&base64url(bytes)).as_deref(), Some(bytes));

    let text = String::from_utf8_lossy(bytes);
    let jwk = serde_json::from_slice(bytes).unwrap_or_default();
    let keys = [
        PublicKey::from_der(bytes),
        PublicKey::from_pem(&text),
        PublicKey::from_jwk(&jwk),
    ];
    for key in keys.into_iter().flatten() {
        assert_eq!(PublicKey::from_jwk(&key.to_jwk()).as_ref(), Ok(&key));
        assert_eq!(PublicKey::from_der(key.spki()).as_ref(), Ok(&key));
    }
    for pem in [&*text, &pem::encode("PRIVATE KEY", bytes)] {
        if let Ok(key) = SoftwareKey::from_pem(pem) {
            let again = key.to_pem().and_then(|pem| SoftwareKey::from_pem(&pem));
            assert_eq!(again.as_ref().map(Signer::kid), Ok(key.kid()));
        }
    }
    if let Ok(set) = TrustedKeys::parse(bytes) {
        let saved = crate::fuzzing::encode_utf16(&crate::text::decode(bytes));
        assert_eq!(
            TrustedKeys::parse(&saved).map(|it| it.signing_keys),
            Ok(set.signing_keys)
        );
    }

    if let Ok(Some(chain)) = CertificateChain::new([bytes.to_vec().into()])
        && let Ok(leaf) = LeafCertificate::parse(&chain)
    {
        use CertificateName::{CommonName, Dns, Email, Uri};
        let _ = (leaf.spiffe_id(), chain.public_key());
        // A SPIFFE ID is accepted only through its trust domain's bundle, never from a client CA.
        let mut ids = [CommonName, Dns, Email, Uri]
            .map(|kind| leaf.agent_id(kind))
            .into_iter();
        assert!(!ids.any(|id| id.is_ok_and(|id| svid::has_scheme(&id))));
    }
}

fn signed_token(header: &str, payload: &str) -> String {
    let signed = format!("{}.{}", base64url(header), base64url(payload));
    let signature = KEY.sign(signed.as_bytes()).map(base64url);
    format!("{signed}.{}", signature.unwrap_or_default())
}
