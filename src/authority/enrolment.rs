//! From a verified identity to an enrolled, running agent with its roles applied.

use std::sync::Arc;

use serde_json::json;

use crate::audit::AuditEntryType;
use crate::authority::agents::AgentRepository;
use crate::authority::directory::{Directory, lookalike};
use crate::authority::principals::PrincipalRepository;
use crate::authority::privileges::role_claim;
use crate::authority::sources::{IdentitySource, IdentitySources};
use crate::error::{Error, ErrorKind};
use crate::identity::VerifiedIdentity;
use crate::ids::{AgentId, PrincipalId};
use crate::model::agent::{AGENT_INDEX, Agent, audit_changes, new_agent, not_enrolled};
use crate::model::agent_state::AgentState;
use crate::model::directory::AgentOwner;
use crate::model::principal::{Principal, check_principal_id, principal_or_new};
use crate::model::released_id::ReleasedId;
use crate::model::tombstone::restore_from_tombstone;
use crate::trust::{Level, Policy, RoleAssignment};
use crate::txn::{Transactions, Txn};

/// An agent that may have a token now.
pub struct TokenAllowance {
    pub live: AgentState,
    pub level: Level,
    /// The level whose limits apply; lower than `level` while a promotion cools.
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

    /// Finds the identity's principal, claiming its id on first sight.
    pub async fn find_or_claim_owner(
        &self,
        identity: &VerifiedIdentity,
    ) -> Result<Arc<AgentOwner>, Error> {
        let home = match self.directory.find(&identity.agent_id).await? {
            Some(home) => home,
            None => {
                // Boxed, so that the common case above need not allocate room for these.
                let wanted = Box::pin(self.owner_for_new_agent(identity)).await?;
                Box::pin(self.directory.record_spelling(&identity.agent_id)).await?;
                self.directory.claim(&identity.agent_id, wanted).await?
            }
        };
        check_home(identity, &home).map(|()| home)
    }

    /// Where an identity that has not been seen before would be enrolled.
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
            return Err(Error::identity(lookalike("agent id")));
        }
        Ok(AgentOwner {
            principal: self.principal_for(identity, source).await?,
            source: source.id.clone(),
        })
    }

    /// The home of an enrolled agent whose issuer's token is shown to a client. The id alone is not
    /// enough: another source, or another tenant of the same issuer, may use it too.
    pub async fn enrolled_owner_of(
        &self,
        identity: &VerifiedIdentity,
    ) -> Result<Arc<AgentOwner>, Error> {
        let home = self.directory.find(&identity.agent_id).await?;
        home.filter(|home| check_home(identity, home).is_ok())
            .ok_or_else(not_enrolled)
    }

    /// Enrols the agent if need be, refuses it if it is stopped, applies its roles and counts one
    /// token. It reads [`AgentState::keys`], and saves the agent.
    pub fn authorize_token(
        &self,
        txn: &mut Txn<'_>,
        identity: &VerifiedIdentity,
    ) -> Result<TokenAllowance, Error> {
        let live = self.load_or_enrol(txn, identity)?;
        live.check_unstopped(identity.issued_at)?;
        self.sync_roles_and_count_token(txn, identity, live)
    }

    /// The identity's agent, which is made now if it is new.
    pub fn load_or_enrol(
        &self,
        txn: &mut Txn<'_>,
        identity: &VerifiedIdentity,
    ) -> Result<AgentState, Error> {
        let (id, source) = (&identity.agent_id, identity.source.as_str());
        match AgentState::load(txn, id)? {
            Some(live) => Ok(live),
            None => enrol(txn, id, source, identity.principal.as_ref().map(|_| source)),
        }
    }

    /// The rest of [`Self::authorize_token`], for an agent whose stops have been checked.
    pub fn sync_roles_and_count_token(
        &self,
        txn: &mut Txn<'_>,
        identity: &VerifiedIdentity,
        mut live: AgentState,
    ) -> Result<TokenAllowance, Error> {
        let (id, source) = (&identity.agent_id, self.sources.get(&identity.source)?);
        let newest = live.agent.issued_ahead.max(identity.issued_at);
        live.agent.issued_ahead = newest.filter(|at| *at > txn.now());
        if identity.name.is_some() {
            live.agent.name.clone_from(&identity.name);
        }
        let admission = RoleAssignment {
            mode: source.roles,
            initial_level: source.initial_level,
            max_level: source.max_level,
            role: role_claim(identity),
            issued_at: identity.issued_at,
        };
        let admitted = live
            .agent
            .standing
            .apply_roles(&admission, txn.now(), &self.policy);
        audit_changes(txn, id, &admitted.changes)?;
        if live.agent.code_vouched != source.vouches_for_code {
            let (agent, now, policy) = (&mut live.agent, txn.now(), &self.policy);
            agent.code_vouched = source.vouches_for_code;
            let changes = if agent.code_vouched {
                agent.standing.attest(None, now, policy)
            } else {
                agent.standing.withdraw_attestation(now, policy)
            };
            audit_changes(txn, id, &changes)?;
        }
        self.count_token(txn, id, live, admitted.level_cap)
    }

    /// Counts a token against the agent's rate and as activity, and saves the agent.
    pub fn count_token(
        &self,
        txn: &mut Txn<'_>,
        agent_id: &AgentId,
        mut live: AgentState,
        cap: Level,
    ) -> Result<TokenAllowance, Error> {
        let (now, policy) = (txn.now(), &self.policy);
        let limit = policy.tokens_per_minute;
        live.agent.tokens.admit(1, limit, now).map_err(|retry_after_seconds| {
            let hint = format!("the limit is {limit} tokens a minute for one agent; reuse a token until it expires");
            Error::new(ErrorKind::RateLimited { retry_after_seconds }, hint)
        })?;
        // Assessed first: the request that ends dormancy is judged at the dormant level.
        let assessed = live.agent.standing.assess(now, policy);
        let changes = live.agent.standing.record_activity(now, policy);
        audit_changes(txn, agent_id, &changes)?;
        self.agents.save(txn, agent_id, live.agent.clone())?;
        Ok(TokenAllowance {
            live,
            level: assessed.level.min(cap),
            limit_level: assessed.limit_level.min(cap),
        })
    }

    /// A claim's value comes from outside, so it may not reach into another source's principal.
    async fn principal_for(
        &self,
        identity: &VerifiedIdentity,
        source: &IdentitySource,
    ) -> Result<PrincipalId, Error> {
        let Some(named) = &identity.principal else {
            return Ok(source.principal.clone());
        };
        check_principal_id(named).map_err(Error::identity)?;
        let named = &PrincipalId::new(named.as_str());
        let existing = self.transactions.get(named, &Principal::key(named)).await?;
        if existing.is_none()
            && *named != source.principal
            && self.principal_records.has_lookalike(named).await?
        {
            return Err(Error::identity(lookalike("principal id")));
        }
        let owner = self
            .sources
            .find_by_principal(named)
            .map(|source| source.id.clone());
        let owner = owner.or(existing.and_then(|principal| principal.claimed_by));
        if owner.is_some_and(|owner| owner != source.id) && *named != source.principal {
            return Err(Error::identity(
                "the token's principal claim names a principal of another source of identities",
            ));
        }
        Ok(named.clone())
    }
}

/// An agent stays with the source and the principal that enrolled it.
pub fn check_home(identity: &VerifiedIdentity, home: &AgentOwner) -> Result<(), Error> {
    if home.source != identity.source {
        return Err(Error::identity(
            "this agent id belongs to another source of identities; give the agent another \
                 id, set agent_claim to a claim that differs, or have an operator release the id",
        ));
    }
    if identity
        .principal
        .as_ref()
        .is_some_and(|named| named != home.principal.as_str())
    {
        return Err(Error::identity(
            "the token names another principal than the one that this agent was enrolled \
                 under; an agent cannot move, so give it a new id",
        ));
    }
    Ok(())
}

/// Makes a new agent, and its principal if that is new too. The caller saves the agent.
/// One that was deleted comes back with all that its tombstone holds.
pub fn enrol(
    txn: &mut Txn<'_>,
    agent_id: &AgentId,
    source: &str,
    claimed_by: Option<&str>,
) -> Result<AgentState, Error> {
    let (now, scope) = (txn.now(), txn.principal_id());
    let mut principal = principal_or_new(txn)?;
    if principal.claimed_by.is_none() && claimed_by.is_some() {
        principal.claimed_by = claimed_by.map(str::to_owned);
        txn.put(Principal::key(&scope), principal);
    }
    txn.index(AGENT_INDEX, agent_id, true);
    txn.index(&Agent::index_of(&scope), agent_id, true);
    txn.audit(
        Some(agent_id),
        &AuditEntryType::Enrol.with(json!({"source": source})),
    )?;
    // Both are asked for before either error is passed on, so that one read loads them.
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
            reissued_to: Some(scope),
            ..new_agent(source, now)
        },
        (None, None) => new_agent(source, now),
    };
    AgentState::around(
        txn,
        Agent {
            enrolled_at: now,
            ..agent
        },
    )
}
