//! Enrols the agent of a verified identity, checks that it is not stopped, and applies its roles.

use std::sync::Arc;

use serde_json::json;

use crate::audit::AuditEntryType;
use crate::authority::agents::AgentRepository;
use crate::authority::directory::{Directory, lookalike_message};
use crate::authority::principals::PrincipalRepository;
use crate::authority::privileges::role_claim;
use crate::authority::sources::{IdentitySource, IdentitySources};
use crate::error::{Error, ErrorKind};
use crate::identity::VerifiedIdentity;
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::{AGENT_INDEX, Agent, audit_trust_changes, new_agent, not_enrolled};
use crate::model::agent_state::AgentState;
use crate::model::directory::AgentOwner;
use crate::model::principal::{Principal, check_principal_id, load_or_create_principal};
use crate::model::released_id::ReleasedId;
use crate::model::tombstone::restore_from_tombstone;
use crate::trust::{Level, Policy, RoleAssignment};
use crate::txn::{Transactions, Txn};

/// The result of authorizing a token: the state of the agent and the levels that the token may
/// have.
pub struct TokenAuthorization {
    pub state: AgentState,
    pub level: Level,
    /// The level whose limits apply. It is lower than `level` during the cooling period after a
    /// promotion.
    pub limit_level: Level,
}

/// Enrols an agent when its credential is first seen, and checks that it may get a token.
pub struct EnrolmentService {
    policy: Arc<Policy>,
    sources: Arc<IdentitySources>,
    transactions: Arc<Transactions>,
    directory: Arc<Directory>,
    principal_records: Arc<PrincipalRepository>,
    agents: Arc<AgentRepository>,
}

impl EnrolmentService {
    pub fn new(
        policy: Arc<Policy>,
        sources: Arc<IdentitySources>,
        transactions: Arc<Transactions>,
        directory: Arc<Directory>,
        principal_records: Arc<PrincipalRepository>,
        agents: Arc<AgentRepository>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            sources,
            transactions,
            directory,
            principal_records,
            agents,
        })
    }

    /// Returns the owner of the identity's agent, and claims the agent id if it is new.
    pub async fn find_or_claim_owner(
        &self,
        identity: &VerifiedIdentity,
    ) -> Result<Arc<AgentOwner>, Error> {
        let owner = match self.directory.find(&identity.agent_id).await? {
            Some(owner) => owner,
            None => {
                // Boxed, so that the future for the common case above stays small.
                let wanted = Box::pin(self.owner_for_new_agent(identity)).await?;
                Box::pin(self.directory.index_by_visible_form(&identity.agent_id)).await?;
                self.directory.claim(&identity.agent_id, wanted).await?
            }
        };
        check_owner(identity, &owner).map(|()| owner)
    }

    /// The owner that a new identity would be enrolled under. This writes nothing.
    pub async fn owner_for_new_agent(
        &self,
        identity: &VerifiedIdentity,
    ) -> Result<AgentOwner, Error> {
        let source = self.sources.get(&identity.source)?;
        if self
            .directory
            .has_lookalike_agent(&identity.agent_id)
            .await?
        {
            return Err(Error::invalid_identity(lookalike_message("agent id")));
        }
        Ok(AgentOwner {
            principal: self.principal_for_new_agent(identity, source).await?,
            source: source.id.clone(),
        })
    }

    /// The owner of an enrolled agent that presented its issuer's token to a client. A matching id
    /// is not enough, because another source, or another tenant of the same issuer, may use the
    /// same id.
    pub async fn enrolled_owner_of(
        &self,
        identity: &VerifiedIdentity,
    ) -> Result<Arc<AgentOwner>, Error> {
        let owner = self.directory.find(&identity.agent_id).await?;
        owner
            .filter(|owner| check_owner(identity, owner).is_ok())
            .ok_or_else(not_enrolled)
    }

    /// Enrols the agent if it is new, refuses it if it is stopped, applies its roles and counts one
    /// token. This reads [`AgentState::keys`] and saves the agent.
    pub fn authorize_token(
        &self,
        txn: &mut Txn<'_>,
        identity: &VerifiedIdentity,
    ) -> Result<TokenAuthorization, Error> {
        let state = self.load_or_enrol(txn, identity)?;
        state.check_not_stopped(identity.issued_at)?;
        self.sync_roles_and_count_token(txn, identity, state)
    }

    /// Loads the identity's agent, or enrols it if it is new. The caller must save the agent.
    pub fn load_or_enrol(
        &self,
        txn: &mut Txn<'_>,
        identity: &VerifiedIdentity,
    ) -> Result<AgentState, Error> {
        let (id, source) = (&identity.agent_id, identity.source.as_str());
        match AgentState::load(txn, id)? {
            Some(state) => Ok(state),
            None => enrol(txn, id, source, identity.principal.as_ref().map(|_| source)),
        }
    }

    /// The remaining steps of [`Self::authorize_token`], once the caller has checked for stops.
    pub fn sync_roles_and_count_token(
        &self,
        txn: &mut Txn<'_>,
        identity: &VerifiedIdentity,
        mut state: AgentState,
    ) -> Result<TokenAuthorization, Error> {
        let (id, source) = (&identity.agent_id, self.sources.get(&identity.source)?);
        let latest_iat = state.agent.issued_ahead.max(identity.issued_at);
        state.agent.issued_ahead = latest_iat.filter(|at| *at > txn.now());
        if identity.name.is_some() {
            state.agent.name.clone_from(&identity.name);
        }
        let assignment = RoleAssignment {
            mode: source.roles,
            initial_level: source.initial_level,
            max_level: source.max_level,
            role: role_claim(identity),
            issued_at: identity.issued_at,
        };
        let applied = state
            .agent
            .standing
            .apply_roles(&assignment, txn.now(), &self.policy);
        audit_trust_changes(txn, id, &applied.changes)?;
        if state.agent.code_vouched != source.vouches_for_code {
            let (agent, now, policy) = (&mut state.agent, txn.now(), &self.policy);
            agent.code_vouched = source.vouches_for_code;
            let changes = if agent.code_vouched {
                agent.standing.attest(None, now, policy)
            } else {
                agent.standing.withdraw_attestation(now, policy)
            };
            audit_trust_changes(txn, id, &changes)?;
        }
        self.count_token(txn, id, state, applied.level_cap)
    }

    /// Counts a token against the agent's rate limit, records it as activity, and saves the agent.
    pub fn count_token(
        &self,
        txn: &mut Txn<'_>,
        agent_id: &AgentId,
        mut state: AgentState,
        level_cap: Level,
    ) -> Result<TokenAuthorization, Error> {
        let (now, policy) = (txn.now(), &self.policy);
        let limit = policy.tokens_per_minute;
        state.agent.tokens.try_acquire(1, limit, now).map_err(|retry_after_seconds| {
            let hint = format!("the limit is {limit} tokens a minute for one agent; reuse a token until it expires");
            Error::new(ErrorKind::RateLimited { retry_after_seconds }, hint)
        })?;
        // Assess before recording the activity, so that the request that ends dormancy still gets
        // the dormant level.
        let assessment = state.agent.standing.assess(now, policy);
        let changes = state.agent.standing.record_activity(now, policy);
        audit_trust_changes(txn, agent_id, &changes)?;
        self.agents.save(txn, agent_id, state.agent.clone())?;
        Ok(TokenAuthorization {
            state,
            level: assessment.level.min(level_cap),
            limit_level: assessment.limit_level.min(level_cap),
        })
    }

    /// The principal for a new agent: the one that its token names, or else the source's default.
    /// The issuer controls that claim, so it may not name a principal of another source.
    async fn principal_for_new_agent(
        &self,
        identity: &VerifiedIdentity,
        source: &IdentitySource,
    ) -> Result<PrincipalId, Error> {
        let Some(named) = &identity.principal else {
            return Ok(source.principal.clone());
        };
        check_principal_id(named).map_err(Error::invalid_identity)?;
        let named = &PrincipalId::new(named.as_str());
        let existing = self.transactions.get(named, &Principal::key(named)).await?;
        if existing.is_none()
            && *named != source.principal
            && self.principal_records.has_lookalike(named).await?
        {
            return Err(Error::invalid_identity(lookalike_message("principal id")));
        }
        let owning_source = self
            .sources
            .find_by_principal(named)
            .map(|source| source.id.clone());
        let owning_source = owning_source.or(existing.and_then(|principal| principal.claimed_by));
        if owning_source.is_some_and(|id| id != source.id) && *named != source.principal {
            return Err(Error::invalid_identity(
                "the token's principal claim names a principal of another source of identities",
            ));
        }
        Ok(named.clone())
    }
}

/// Checks that the identity matches the source and principal that the agent was enrolled under. An
/// agent cannot move to another.
pub fn check_owner(identity: &VerifiedIdentity, owner: &AgentOwner) -> Result<(), Error> {
    if owner.source != identity.source {
        return Err(Error::invalid_identity(
            "this agent id belongs to another source of identities; give the agent another \
                 id, set agent_claim to a claim that differs, or have an operator release the id",
        ));
    }
    if identity
        .principal
        .as_ref()
        .is_some_and(|named| named != owner.principal.as_str())
    {
        return Err(Error::invalid_identity(
            "the token names another principal than the one that this agent was enrolled \
                 under; an agent cannot move, so give it a new id",
        ));
    }
    Ok(())
}

/// Creates an agent, and its principal if that is also new. A deleted agent is restored from its
/// tombstone. The caller must save the agent.
pub fn enrol(
    txn: &mut Txn<'_>,
    agent_id: &AgentId,
    source: &str,
    claimed_by: Option<&str>,
) -> Result<AgentState, Error> {
    let (now, principal_id) = (txn.now(), txn.principal_id());
    let mut principal = load_or_create_principal(txn)?;
    if principal.claimed_by.is_none() && claimed_by.is_some() {
        principal.claimed_by = claimed_by.map(str::to_owned);
        txn.put(Principal::key(&principal_id), principal);
    }
    txn.set_index_member(AGENT_INDEX, agent_id, true);
    txn.set_index_member(&Agent::principal_index_name(&principal_id), agent_id, true);
    txn.audit(
        Some(agent_id),
        &AuditEntryType::Enrol.with(json!({"source": source})),
    )?;
    // Request both records before returning either error, so that one store read loads both.
    let (released, deleted) = (
        txn.get(&ReleasedId::key(agent_id)),
        restore_from_tombstone(txn, agent_id),
    );
    let (released, deleted) = (released?, deleted?);
    if let Some(released) = &released {
        released.check_may_enrol(txn, source)?;
    }
    let agent = match (deleted, released) {
        (Some(deleted), _) => deleted,
        (None, Some(released)) => Agent {
            switch: released.ended.into_switch(),
            reissued_to: Some(principal_id),
            ..new_agent(source, now)
        },
        (None, None) => new_agent(source, now),
    };
    AgentState::load_with_agent(
        txn,
        Agent {
            enrolled_at: now,
            ..agent
        },
    )
}
