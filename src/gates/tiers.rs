//! Capability gating by ATEP tier (atep-01 section 3.4).

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::{ComplianceGate, GateAnswer, GateFinding, GateInput, GateResult};
use crate::atep::{Tier, TierLadder};
use crate::scope;

/// The draft's minimum tiers for browser agents. Actions open to every tier are omitted.
pub const REFERENCE_TABLE: [(&str, Tier); 6] = [
    ("CLICK", Tier::BASIC),
    ("TYPE", Tier::BASIC),
    ("WAIT_FOR", Tier::BASIC),
    ("LOGIN_FORM", Tier::VERIFIED),
    ("PAYMENT_FORM", Tier::TRUSTED),
    ("PURCHASE", Tier::TRUSTED),
];

pub struct TierGate {
    /// The minimum tier for each action pattern, in scope syntax. If several patterns match, the
    /// highest tier applies.
    pub table: Vec<(String, Tier)>,
    pub ladder: TierLadder,
}

impl TierGate {
    fn required_tier(&self, action: &str) -> Option<Tier> {
        let covers = |pattern| scope::covers(std::slice::from_ref(pattern), action);
        let rows = self.table.iter().filter(|(pattern, _)| covers(pattern));
        rows.map(|(_, tier)| *tier).max()
    }

    fn evaluate(&self, query: &GateInput<'_>) -> Option<GateFinding> {
        let (held, required) = (query.tier?, self.required_tier(query.action));
        let name = |tier| self.ladder.name(tier);
        let shortfall = |what, required| {
            let (required, held) = (name(required), name(held));
            format!("{what} needs the tier {required}, and the agent's is {held}")
        };
        let finding = match required {
            Some(required) if held < required => {
                GateFinding::new(GateAnswer::Deny, shortfall("the action", required))
            }
            _ if query.auto_approve && held < Tier::TRUSTED => {
                GateFinding::new(GateAnswer::Review, shortfall("autoApprove", Tier::TRUSTED))
            }
            _ => GateFinding::allow(),
        };
        Some(finding.with_detail(name(held)))
    }
}

impl ComplianceGate for TierGate {
    fn name(&self) -> &str {
        "tiers"
    }

    fn check<'a>(&'a self, query: &'a GateInput<'a>) -> BoxFuture<'a, GateResult> {
        std::future::ready(Ok(self.evaluate(query))).boxed()
    }

    fn needs_tier(&self, query: &GateInput<'_>) -> bool {
        query.auto_approve || self.required_tier(query.action).is_some()
    }
}
