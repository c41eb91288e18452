//! An agent's tier: as its owner sees it, as decisions go by it, and as operators rule on it.

use std::sync::Arc;

use serde::Serialize;
use serde_json::json;

use super::TrackRecordService;
use crate::atep::{Badge, SessionStatistics, Tier, WorkLogEvent};
use crate::audit::AuditEntryType;
use crate::clock::Time;
use crate::error::Error;
use crate::ids::{AgentId, PrincipalId};
use crate::model::manager::Manager;
use crate::model::track_record::{StoredTrackRecord, imports_key, rank_key};

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct TrackRecordView {
    /// The tier earned here, which may be a custom one.
    pub tier: String,
    /// What gates and escrows go by: higher than `tier` while an import counts.
    pub honoured_tier: String,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub promoted_at: Option<Time>,
    /// It cannot rise above this until an operator reinstates or approves it.
    pub demoted_to: Option<String>,
    pub statistics: SessionStatistics,
    pub badges: Vec<Badge>,
}

pub enum TierRuling {
    /// The manual review that TRUSTED needs. A rejection is only audited.
    Review {
        approved: bool,
    },
    Demote {
        tier: String,
    },
    Reinstate,
}

impl TrackRecordService {
    pub async fn track_record(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: &str,
    ) -> Result<TrackRecordView, Error> {
        let (id, home) = &self.agents.find_managed(by, agent_id).await?;
        let (mut file, rules) = (self.load_enrolled(home, id).await?, &self.atep_rules);
        let passport = file.book.passport(id, rules, self.clock.now());
        let (record, name) = (passport.record, |tier| rules.ladder.name(tier).to_owned());
        Ok(TrackRecordView {
            tier: name(record.rank.tier),
            honoured_tier: name(
                file.imports
                    .effective_tier(&record.rank, rules, passport.now),
            ),
            promoted_at: record.promoted_at,
            demoted_to: record.rank.demoted_to.map(name),
            statistics: record.statistics(),
            badges: passport.badges(),
        })
    }

    /// For an operator.
    pub async fn rule_on_tier(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: String,
        ruling: TierRuling,
        reason: Option<String>,
    ) -> Result<TrackRecordView, Error> {
        let (service, caller) = (self.clone(), by.clone());
        let ruled = self
            .agents
            .update(by, agent_id.clone(), move |txn, id, _, _| {
                let rules = &service.atep_rules;
                let mut book = StoredTrackRecord::open(txn, id, rules)?;
                let imports = txn.get(&imports_key(id))?.unwrap_or_default();
                let held = imports.effective_tier(&book.record.rank, rules, txn.now());
                let (fact, entry) = match &ruling {
                    TierRuling::Review { approved } => (
                        approved.then_some(WorkLogEvent::Approved),
                        AuditEntryType::TierReview
                            .with(json!({"approved": approved, "by": caller, "reason": reason})),
                    ),
                    TierRuling::Reinstate => (
                        book.record
                            .rank
                            .demoted_to
                            .map(|_| WorkLogEvent::Reinstated),
                        AuditEntryType::TierReinstated
                            .with(json!({"by": caller, "reason": reason})),
                    ),
                    TierRuling::Demote { tier } => {
                        let to = rules.ladder.find(tier);
                        let to = to.map_err(|why| Error::invalid(why).about("tier"))?;
                        let from = rules.ladder.name(held);
                        // At its present tier, a demotion keeps an import on probation from raising it.
                        if to > held || (to == held && imports.is_empty()) {
                            return Err(Error::conflict(format!(
                                "tier: must be below the agent's, {from}"
                            )));
                        }
                        (
                            Some(WorkLogEvent::Demoted { to }),
                            AuditEntryType::TierDemoted.with(
                                json!({"from": from, "to": tier, "by": caller, "reason": reason}),
                            ),
                        )
                    }
                };
                txn.audit(Some(id), &entry)?;
                fact.map_or(Ok(()), |fact| book.note(txn, id, &fact, rules))
            });
        ruled.await?;
        self.track_record(by, &agent_id).await
    }

    /// The lowest honoured tier among some agents of one principal.
    pub async fn lowest_tier(
        &self,
        principal: &PrincipalId,
        agent_ids: &[&AgentId],
    ) -> Result<Tier, Error> {
        let names = (agent_ids.iter())
            .flat_map(|id| [rank_key(id).into_name(), imports_key(id).into_name()])
            .collect();
        let (read, mut tiers) = (self.transactions.read(principal, names).await?, Vec::new());
        for id in agent_ids {
            let rank = read.get(&rank_key(id))?.unwrap_or_default();
            let imports = read.get(&imports_key(id))?.unwrap_or_default();
            tiers.push(imports.effective_tier(&rank, &self.atep_rules, self.clock.now()));
        }
        Ok(tiers.into_iter().min().unwrap_or_default())
    }
}
