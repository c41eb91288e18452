//! Capability gating by ATEP tier (atep-01 section 3.4).

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::{Answer, Checked, Finding, Gate, Query};
use crate::atep::{Ladder, Tier};
use crate::scope;

/// The draft's table for browser agents. What it allows to every tier needs no row.
pub const REFERENCE_TABLE: [(&str, Tier); 6] = [
    ("CLICK", Tier::BASIC),
    ("TYPE", Tier::BASIC),
    ("WAIT_FOR", Tier::BASIC),
    ("LOGIN_FORM", Tier::VERIFIED),
    ("PAYMENT_FORM", Tier::TRUSTED),
    ("PURCHASE", Tier::TRUSTED),
];

pub struct Tiers {
    /// Action names, written like scopes. The strictest row that matches counts.
    pub table: Vec<(String, Tier)>,
    pub ladder: Ladder,
}

impl Tiers {
    fn needed_for(&self, action: &str) -> Option<Tier> {
        let covers = |pattern| scope::covers(std::slice::from_ref(pattern), action);
        let rows = self.table.iter().filter(|(pattern, _)| covers(pattern));
        rows.map(|(_, tier)| *tier).max()
    }

    fn judge(&self, query: &Query<'_>) -> Option<Finding> {
        let (held, needed) = (query.tier?, self.needed_for(query.action));
        let name = |tier| self.ladder.name(tier);
        let short = |what, needed| {
            let (needed, held) = (name(needed), name(held));
            format!("{what} needs the tier {needed}, and the agent's is {held}")
        };
        let finding = match needed {
            Some(needed) if held < needed => {
                Finding::new(Answer::Deny, short("the action", needed))
            }
            _ if query.auto_approve && held < Tier::TRUSTED => {
                Finding::new(Answer::Review, short("autoApprove", Tier::TRUSTED))
            }
            _ => Finding::allow(),
        };
        Some(finding.detailed(name(held)))
    }
}

impl Gate for Tiers {
    fn name(&self) -> &str {
        "tiers"
    }

    fn check<'a>(&'a self, query: &'a Query<'a>) -> BoxFuture<'a, Checked> {
        std::future::ready(Ok(self.judge(query))).boxed()
    }

    fn needs_tier(&self, query: &Query<'_>) -> bool {
        query.auto_approve || self.needed_for(query.action).is_some()
    }
}
