//! Verifies another platform's passport: issuer, signature, age and internal consistency (section
//! 9).

use aws_lc_rs::hmac;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{ImportedPassport, TrustedPlatform};
use crate::atep::badges::{BadgeRule, MILESTONE_PREFIX};
use crate::atep::portable::sha512;
use crate::atep::{AtepSettings, EnvelopeFormat, SessionStatistics, Tier, VERSION};
use crate::clock::{HOUR_MS, MINUTE_MS, Time};
use crate::crypto::{self, Algorithm, PublicKey, signed_json};
use crate::limits::MAX_MAGNITUDE;
use crate::text::printable;

const MAX_CLOCK_SKEW_MS: i64 = 5 * MINUTE_MS;
const MAX_ID_BYTES: usize = 255;
/// A success rate may have been truncated to two decimals.
const RATE_TOLERANCE: f64 = 0.01;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Signature {
    algorithm: String,
    value: String,
    /// Ignored, because it is not signed. Every configured key is tried instead.
    #[serde(rename = "key_id")]
    _key_id: Option<String>,
}

#[derive(Deserialize)]
struct Envelope {
    envelope_version: String,
    format: EnvelopeFormat,
    issued_at: Time,
    expires_at: Time,
    #[serde(default)]
    subject: Subject,
    payload: Value,
}

#[derive(Default, Deserialize)]
struct Subject {
    passport_id: Option<String>,
    trust_tier: Option<String>,
}

/// The members of a full or public passport that are verified.
#[derive(Deserialize)]
#[serde(expecting = "struct Claims")]
struct PassportClaims {
    atep_version: String,
    passport_id: String,
    issuer: Issuer,
    statistics: StatisticsClaim,
    trust_tier: TierClaim,
    badges: Vec<BadgeClaim>,
    identity: Option<Identity>,
    updated_at: Time,
}

#[derive(Deserialize)]
struct Identity {
    public_key: Option<String>,
}

#[derive(Deserialize)]
struct Issuer {
    platform_url: String,
    issued_at: Time,
}

#[derive(Deserialize)]
#[serde(expecting = "struct Numbers")]
struct StatisticsClaim {
    #[serde(flatten)]
    sessions: SessionStatistics,
    total_cost_cents: Option<u64>,
    average_cost_cents: Option<u64>,
    first_session_at: Option<Time>,
    last_session_at: Option<Time>,
}

#[derive(Deserialize)]
#[serde(expecting = "struct Standing")]
struct TierClaim {
    current: String,
}

#[derive(Deserialize)]
#[serde(expecting = "struct Named")]
struct BadgeClaim {
    badge_type: String,
}

impl ImportedPassport {
    /// Verifies a portability envelope, or a passport with an HMAC in `issuer.signature`. An error
    /// says why it was rejected.
    pub fn verify(mut document: Value, rules: &AtepSettings, now: Time) -> Result<Self, String> {
        let url = document.pointer("/issuer/platform_url");
        let url = url.and_then(Value::as_str).ok_or(
            "issuer.platform_url is missing; send a portability envelope, or a passport that \
             has issuer.signature",
        )?;
        let platform = rules.platform_by_url(url).ok_or_else(|| {
            let url = printable(url, 200);
            format!("the issuer is unknown: no [[atep.platforms]] entry has the url '{url}'")
        })?;
        let enveloped = document.get("envelope_version").is_some();
        let signature = take_signature(&mut document, enveloped)?;
        platform.check_signature(&document, &signature)?;

        let claims = if enveloped {
            deserialize_value::<Envelope>(&document)?.verify_claims(rules, now)?
        } else {
            deserialize_value::<PassportClaims>(&document)?
        };
        if claims.atep_version != VERSION {
            return Err("atep_version: only 1.0 is known".into());
        }
        if !platform.has_url(&claims.issuer.platform_url) {
            return Err("the passport names another platform than its envelope".into());
        }
        if !(1..=MAX_ID_BYTES).contains(&claims.passport_id.len()) {
            return Err("passport_id: must have 1 to 255 bytes".into());
        }
        check_age("issuer.issued_at", claims.issuer.issued_at, rules, now)?;
        check_age("updated_at", claims.updated_at, rules, now)?;
        let tier = Tier::from_standard_name(&claims.trust_tier.current)
            .ok_or("trust_tier.current: not one of the four standard tiers")?;
        if let Some(cause) = claims.find_inconsistency(tier) {
            return Err(format!("the passport contradicts itself: {cause}"));
        }
        Ok(Self {
            platform_url: platform.url.clone(),
            passport_id: claims.passport_id,
            tier,
            statistics: claims.statistics.sessions,
            updated_at: claims.updated_at,
            signature: signature.value,
            public_key: claims.identity.and_then(|identity| {
                let text = identity.public_key?;
                let encoded = || PublicKey::from_der(&crypto::from_any_base64(&text)?).ok();
                PublicKey::from_pem(&text).ok().or_else(encoded)
            }),
        })
    }
}

impl TrustedPlatform {
    fn check_signature(&self, body: &Value, signature: &Signature) -> Result<(), String> {
        let message = signed_json::canonical(body).map_err(|error| error.message)?;
        let (name, value) = (&self.name, &signature.value);
        let bytes = hex::decode(value).ok();
        let bytes = bytes.or_else(|| crypto::from_any_base64(value));
        let bytes = bytes.unwrap_or_default();
        let valid = match (signature.algorithm.as_str(), &self.secret) {
            ("Ed25519", _) if !self.keys.is_empty() => {
                let digest = sha512(&message);
                let mut keys = self.keys.iter();
                keys.any(|key| key.verifies(Algorithm::EdDsa, digest.as_ref(), &bytes))
            }
            ("HMAC-SHA256", Some(secret)) => hmac::verify(secret, &message, &bytes).is_ok(),
            ("Ed25519", _) => return Err(format!("no public_key is configured for {name}")),
            ("HMAC-SHA256", None) => {
                return Err(format!(
                    "no secret is configured for {name}; ask it for an Ed25519 envelope"
                ));
            }
            _ => return Err("signature.algorithm: must be Ed25519 or HMAC-SHA256".into()),
        };
        let forged = || format!("the signature is not that of {name}: forged, or changed since");
        valid.then_some(()).ok_or_else(forged)
    }
}

impl Envelope {
    fn verify_claims(self, rules: &AtepSettings, now: Time) -> Result<PassportClaims, String> {
        if self.envelope_version != "1.0" {
            return Err("envelope_version: only 1.0 is known".into());
        }
        if self.expires_at <= now {
            return Err(format!(
                "the envelope is stale: it expired at {}",
                self.expires_at
            ));
        }
        check_age("issued_at", self.issued_at, rules, now)?;
        let passport = match self.format {
            EnvelopeFormat::AtepNative => Some(&self.payload),
            EnvelopeFormat::W3cVc => self.payload.pointer("/credentialSubject/atep_passport"),
        };
        let claims: PassportClaims =
            deserialize_value(passport.ok_or("payload: the credential has no atep_passport")?)?;
        let differs =
            |outer: Option<String>, inner: &str| outer.is_some_and(|outer| outer != inner);
        if differs(self.subject.passport_id, &claims.passport_id)
            || differs(self.subject.trust_tier, &claims.trust_tier.current)
        {
            return Err("the envelope's subject contradicts its passport".into());
        }
        Ok(claims)
    }
}

impl PassportClaims {
    /// Returns the first inconsistency among the claims. The tier is not checked against the
    /// draft's thresholds, because platforms choose their own.
    fn find_inconsistency(&self, tier: Tier) -> Option<&'static str> {
        let (statistics, sessions) = (&self.statistics, &self.statistics.sessions);
        let total = sessions.total_sessions;
        let finished = (sessions.successful_sessions).saturating_add(sessions.failed_sessions);
        let rate = sessions.successful_sessions as f64 / total.max(1) as f64;
        let milestones = self.badges.iter().filter_map(|badge| {
            let digits = badge.badge_type.strip_prefix(MILESTONE_PREFIX)?;
            digits.parse::<u64>().ok()
        });
        let unearned = BadgeRule::standard().into_iter().any(|rule| {
            let needed = rule.criteria.sessions.max(rule.criteria.domain_sessions);
            needed > total
                && self
                    .badges
                    .iter()
                    .any(|badge| badge.badge_type == rule.badge_type)
        });
        let latest = self.updated_at.plus_ms(MAX_CLOCK_SKEW_MS);
        let costs = statistics
            .average_cost_cents
            .zip(statistics.total_cost_cents);
        let times = statistics.first_session_at.zip(statistics.last_session_at);
        let checks = [
            (total > MAX_MAGNITUDE, "total_sessions is above 2^53-1"),
            (
                finished > total,
                "successful_sessions and failed_sessions exceed total_sessions",
            ),
            (
                !(0.0..=1.0).contains(&sessions.success_rate.0)
                    || (sessions.success_rate.0 - rate).abs() >= RATE_TOLERANCE,
                "success_rate is not successful_sessions over total_sessions",
            ),
            (
                tier > Tier::UNVERIFIED && total == 0,
                "it has a tier and no sessions",
            ),
            (
                milestones.max().is_some_and(|milestone| milestone > total),
                "a milestone badge needs more than total_sessions",
            ),
            (
                costs.is_some_and(|(average, total)| average > total),
                "average_cost_cents exceeds total_cost_cents",
            ),
            (
                times.is_some_and(|(first, last)| first > last),
                "first_session_at is after last_session_at",
            ),
            (unearned, "a badge needs more than total_sessions"),
            (
                costs.is_some_and(|(average, cost)| {
                    cost > average.saturating_add(1).saturating_mul(total)
                }),
                "total_cost_cents exceeds average_cost_cents for every session",
            ),
            (
                statistics.first_session_at.max(statistics.last_session_at) > Some(latest),
                "a session is later than updated_at",
            ),
        ];
        (checks.into_iter()).find_map(|(found, cause)| found.then_some(cause))
    }
}

/// Removes the signature from `document`, leaving exactly what was signed.
fn take_signature(document: &mut Value, enveloped: bool) -> Result<Signature, String> {
    let parent = document.pointer_mut(if enveloped { "" } else { "/issuer" });
    match parent.and_then(|parent| parent.as_object_mut()?.remove("signature")) {
        None => Err("the passport has no signature; send its portability envelope".into()),
        Some(Value::String(value)) if !enveloped => Ok(Signature {
            algorithm: "HMAC-SHA256".into(),
            value,
            _key_id: None,
        }),
        Some(object) => {
            deserialize_value(&object).map_err(|problem| format!("signature: {problem}"))
        }
    }
}

fn check_age(member: &str, at: Time, rules: &AtepSettings, now: Time) -> Result<(), String> {
    let hours = rules.freshness_hours;
    if now.ms_since(at) > i64::from(hours) * HOUR_MS {
        Err(format!(
            "the passport is stale: {member} is {at}, more than {hours} hours ago"
        ))
    } else if at.ms_since(now) > MAX_CLOCK_SKEW_MS {
        Err(format!("{member} is {at}, which is in the future"))
    } else {
        Ok(())
    }
}

fn deserialize_value<T: DeserializeOwned>(value: &Value) -> Result<T, String> {
    serde_path_to_error::deserialize(value).map_err(|error| printable(&error.to_string(), 400))
}
