//! An agent's tier: the owner's view of it, the tier that gates use, and operators' decisions on
//! it.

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
use crate::model::track_record::{StoredTrackRecord, imports_key, tier_state_key};

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct TrackRecordView {
    /// The tier earned here, which may be a custom one.
    pub tier: String,
    /// The tier that gates and escrows use. It is higher than `tier` while an imported passport
    /// raises it.
    pub honoured_tier: String,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub promoted_at: Option<Time>,
    /// The agent cannot rise above this tier until an operator reinstates or approves it.
    pub demoted_to: Option<String>,
    pub statistics: SessionStatistics,
    pub badges: Vec<Badge>,
}

/// An operator's decision about an agent's tier.
pub enum TierDecision {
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
        let (id, owner) = &self.agents.find_managed(by, agent_id).await?;
        let (mut snapshot, rules) = (
            self.load_existing_snapshot(owner, id).await?,
            &self.atep_rules,
        );
        let passport = snapshot.track_record.passport(id, rules, self.clock.now());
        let (record, name) = (passport.record, |tier| rules.ladder.name(tier).to_owned());
        Ok(TrackRecordView {
            tier: name(record.rank.tier),
            honoured_tier: name(
                snapshot
                    .imports
                    .effective_tier(&record.rank, rules, passport.now),
            ),
            promoted_at: record.promoted_at,
            demoted_to: record.rank.demoted_to.map(name),
            statistics: record.statistics(),
            badges: passport.badges(),
        })
    }

    /// Applies and audits an operator's decision. The caller must check that `by` is an operator.
    pub async fn decide_tier(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: String,
        decision: TierDecision,
        reason: Option<String>,
    ) -> Result<TrackRecordView, Error> {
        let (service, manager) = (self.clone(), by.clone());
        let updated = self
            .agents
            .update(by, agent_id.clone(), move |txn, id, _, _| {
                let rules = &service.atep_rules;
                let mut track_record = StoredTrackRecord::load_or_create(txn, id, rules)?;
                let imports = txn.get(&imports_key(id))?.unwrap_or_default();
                let current_tier =
                    imports.effective_tier(&track_record.record.rank, rules, txn.now());
                let (event, entry) = match &decision {
                    TierDecision::Review { approved } => (
                        approved.then_some(WorkLogEvent::Approved),
                        AuditEntryType::TierReview
                            .with(json!({"approved": approved, "by": manager, "reason": reason})),
                    ),
                    TierDecision::Reinstate => (
                        track_record
                            .record
                            .rank
                            .demoted_to
                            .map(|_| WorkLogEvent::Reinstated),
                        AuditEntryType::TierReinstated
                            .with(json!({"by": manager, "reason": reason})),
                    ),
                    TierDecision::Demote { tier } => {
                        let to = rules.ladder.find(tier);
                        let to = to.map_err(|why| Error::invalid(why).with_hint_prefix("tier"))?;
                        let from = rules.ladder.name(current_tier);
                        // A demotion to the current tier is allowed if the agent has imports: it
                        // keeps an import that is still on probation from raising the tier later.
                        if to > current_tier || (to == current_tier && imports.is_empty()) {
                            return Err(Error::conflict(format!(
                                "tier: must be below the agent's, {from}"
                            )));
                        }
                        (
                            Some(WorkLogEvent::Demoted { to }),
                            AuditEntryType::TierDemoted.with(
                                json!({"from": from, "to": tier, "by": manager, "reason": reason}),
                            ),
                        )
                    }
                };
                txn.audit(Some(id), &entry)?;
                event.map_or(Ok(()), |event| {
                    track_record.record_event(txn, id, &event, rules)
                })
            });
        updated.await?;
        self.track_record(by, &agent_id).await
    }

    /// The lowest effective tier among the given agents of one principal.
    pub async fn lowest_tier(
        &self,
        principal: &PrincipalId,
        agent_ids: &[&AgentId],
    ) -> Result<Tier, Error> {
        let names = (agent_ids.iter())
            .flat_map(|id| [tier_state_key(id).into_name(), imports_key(id).into_name()])
            .collect();
        let (snapshot, mut tiers) = (self.transactions.read(principal, names).await?, Vec::new());
        for id in agent_ids {
            let rank = snapshot.get(&tier_state_key(id))?.unwrap_or_default();
            let imports = snapshot.get(&imports_key(id))?.unwrap_or_default();
            tiers.push(imports.effective_tier(&rank, &self.atep_rules, self.clock.now()));
        }
        Ok(tiers.into_iter().min().unwrap_or_default())
    }
}
