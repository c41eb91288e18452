//! What a tier means to an escrow and to a negotiation (section 8).

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::passport::with;
use super::{Notary, Passport, Rules, Tier, VERSION};
use crate::crypto::CryptoError;

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct EscrowTerms {
    pub tier: String,
    pub amount_cents: u64,
    pub hold_percent: u8,
    /// Rounded up.
    pub hold_cents: u64,
    /// `mandatory`, `automated`, `expedited` or `optional`.
    pub verification: String,
}

impl EscrowTerms {
    pub fn new(tier: Tier, amount_cents: u64, rules: &Rules) -> Self {
        let [unverified, basic, verified, trusted] = rules.escrow_percent;
        let (hold_percent, verification) = match tier {
            Tier::UNVERIFIED => (unverified, "mandatory"),
            Tier::BASIC => (basic, "automated"),
            Tier::VERIFIED => (verified, "expedited"),
            _ => (trusted, "optional"),
        };
        Self {
            tier: rules.ladder.name(tier).to_owned(),
            amount_cents,
            hold_percent,
            hold_cents: (amount_cents * u64::from(hold_percent)).div_ceil(100),
            verification: verification.to_owned(),
        }
    }
}

/// The `provider` of a `negotiation_request`. The signature covers `agent_id`, so that the
/// fragment serves no other agent. It has no passport id and no badge's time, by which two
/// clients could match their pseudonyms.
pub fn negotiation_fragment(
    passport: &Passport<'_>,
    notary: &Notary<'_>,
) -> Result<Value, CryptoError> {
    let (statistics, badges) = (passport.record.statistics(), passport.badges());
    let badges = badges.iter();
    let badges = badges.map(|badge| json!({"badge_type": badge.badge_type, "label": badge.label}));
    let body = json!({
        "atep_version": VERSION,
        "agent_id": passport.agent_id,
        "trust_tier": {"current": passport.record.rank.tier.standard_name()},
        "statistics": {"total_sessions": statistics.total_sessions, "success_rate": statistics.success_rate},
        "badges": badges.collect::<Value>(),
        "issuer": passport.issuer(),
    });
    let issuer = with(passport.issuer(), json!({"signature": notary.sign(&body)?}));
    let signed = with(body, json!({"issuer": issuer}));
    Ok(json!({"agent_id": passport.agent_id, "atep_passport": signed}))
}
