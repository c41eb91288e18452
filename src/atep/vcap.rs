//! VCAP integration: escrow terms by tier, and the passport summary for negotiations (section 8).

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::passport::merge_members;
use super::{AtepSettings, Passport, PassportSigner, Tier, VERSION};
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
    pub fn new(tier: Tier, amount_cents: u64, rules: &AtepSettings) -> Self {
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

/// Builds the `provider` member of a `negotiation_request`. The signature covers `agent_id`, so no
/// other agent can reuse it. The passport id and badge times are omitted, because two clients could
/// use them to correlate their pseudonyms for the agent.
pub fn negotiation_provider(
    passport: &Passport<'_>,
    signer: &PassportSigner<'_>,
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
    let issuer = merge_members(passport.issuer(), json!({"signature": signer.sign(&body)?}));
    let signed = merge_members(body, json!({"issuer": issuer}));
    Ok(json!({"agent_id": passport.agent_id, "atep_passport": signed}))
}
