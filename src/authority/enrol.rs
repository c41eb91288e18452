//! From a verified identity to an enrolled, running agent with its roles applied.

use std::sync::Arc;

use serde_json::json;

use super::deletion::exhume;
use super::directory::Home;
use super::invisible::lookalike;
use super::ledger::Txn;
use super::live::Live;
use super::records::{self, AGENT_INDEX, Agent, PRINCIPAL_INDEX, Principal};
use super::released_id::ReleasedId;
use super::worth::not_enrolled;
use super::{Authority, Error, Kind, Source};
use crate::clock::Time;
use crate::identity::VerifiedIdentity;
use crate::trust::{Admission, Change, Level, RoleClaim, Standing};

/// An agent that may have a token now.
pub struct Admitted {
    pub live: Live,
    pub level: Level,
    /// The level whose limits apply; lower than `level` while a promotion cools.
    pub limit_level: Level,
}

impl Authority {
    /// Finds the identity's principal, claiming its id on first sight.
    pub(super) async fn home_of(&self, identity: &VerifiedIdentity) -> Result<Arc<Home>, Error> {
        let home = match self.directory.find(&identity.agent_id).await? {
            Some(home) => home,
            None => {
                // Boxed, so that the common case above need not allocate room for these.
                let wanted = Box::pin(self.new_home_for(identity)).await?;
                Box::pin(self.note_spelling(&identity.agent_id)).await?;
                self.directory.claim(&identity.agent_id, wanted).await?
            }
        };
        check_home(identity, &home).map(|()| home)
    }

    /// Where an identity that has not been seen before would be enrolled.
    pub(super) async fn new_home_for(&self, identity: &VerifiedIdentity) -> Result<Home, Error> {
        let source = self.source(&identity.source)?;
        if self.has_lookalike_agent(&identity.agent_id).await? {
            return Err(Error::identity(lookalike("agent id")));
        }
        Ok(Home {
            principal: self.principal_for(identity, source).await?,
            source: source.id.clone(),
        })
    }

    /// The home of an enrolled agent whose issuer's token is shown to a client. The id alone is not
    /// enough: another source, or another tenant of the same issuer, may use it too.
    pub(super) async fn enrolled_home_of(
        &self,
        identity: &VerifiedIdentity,
    ) -> Result<Arc<Home>, Error> {
        let home = self.directory.find(&identity.agent_id).await?;
        home.filter(|home| check_home(identity, home).is_ok())
            .ok_or_else(not_enrolled)
    }

    /// Enrols the agent if need be, refuses it if it is stopped, applies its roles and counts one
    /// token. It reads [`Live::keys`], and saves the agent.
    pub(super) fn admit(
        &self,
        txn: &mut Txn<'_>,
        identity: &VerifiedIdentity,
    ) -> Result<Admitted, Error> {
        let live = self.enrolled(txn, identity)?;
        live.check_unstopped(identity.issued_at)?;
        self.admit_running(txn, identity, live)
    }

    /// The identity's agent, which is made now if it is new.
    pub(super) fn enrolled(
        &self,
        txn: &mut Txn<'_>,
        identity: &VerifiedIdentity,
    ) -> Result<Live, Error> {
        let (id, source) = (&identity.agent_id, identity.source.as_str());
        match Live::load(txn, id)? {
            Some(live) => Ok(live),
            None => enrol(txn, id, source, identity.principal.as_ref().map(|_| source)),
        }
    }

    /// The rest of [`Self::admit`], for an agent whose stops have been checked.
    pub(super) fn admit_running(
        &self,
        txn: &mut Txn<'_>,
        identity: &VerifiedIdentity,
        mut live: Live,
    ) -> Result<Admitted, Error> {
        let (id, source) = (&identity.agent_id, self.source(&identity.source)?);
        let newest = live.agent.issued_ahead.max(identity.issued_at);
        live.agent.issued_ahead = newest.filter(|at| *at > txn.now());
        if identity.name.is_some() {
            live.agent.name.clone_from(&identity.name);
        }
        let admission = Admission {
            mode: source.roles,
            initial_level: source.initial_level,
            max_level: source.max_level,
            role: role_claim(identity),
            issued_at: identity.issued_at,
        };
        let admitted = live
            .agent
            .standing
            .admit(&admission, txn.now(), &self.settings.policy);
        audit_changes(txn, id, &admitted.changes)?;
        if live.agent.code_vouched != source.vouches_for_code {
            let (agent, now, policy) = (&mut live.agent, txn.now(), &self.settings.policy);
            agent.code_vouched = source.vouches_for_code;
            let changes = if agent.code_vouched {
                agent.standing.attest(None, now, policy)
            } else {
                agent.standing.withdraw_attestation(now, policy)
            };
            audit_changes(txn, id, &changes)?;
        }
        self.count_token(txn, id, live, admitted.cap)
    }

    /// Counts a token against the agent's rate and as activity, and saves the agent.
    pub(super) fn count_token(
        &self,
        txn: &mut Txn<'_>,
        agent_id: &str,
        mut live: Live,
        cap: Level,
    ) -> Result<Admitted, Error> {
        let (now, policy) = (txn.now(), &self.settings.policy);
        let limit = policy.tokens_per_minute;
        live.agent.tokens.admit(1, limit, now).map_err(|retry_after_seconds| {
            let hint = format!("the limit is {limit} tokens a minute for one agent; reuse a token until it expires");
            Error::new(Kind::RateLimited { retry_after_seconds }, hint)
        })?;
        // Assessed first: the request that ends dormancy is judged at the dormant level.
        let assessed = live.agent.standing.assess(now, policy);
        let changes = live.agent.standing.note_activity(now, policy);
        audit_changes(txn, agent_id, &changes)?;
        self.save_agent(txn, agent_id, live.agent.clone())?;
        Ok(Admitted {
            live,
            level: assessed.level.min(cap),
            limit_level: assessed.limit_level.min(cap),
        })
    }

    /// A claim's value comes from outside, so it may not reach into another source's principal.
    async fn principal_for(
        &self,
        identity: &VerifiedIdentity,
        source: &Source,
    ) -> Result<String, Error> {
        let Some(named) = &identity.principal else {
            return Ok(source.principal.clone());
        };
        records::check_principal_id(named).map_err(Error::identity)?;
        let existing = self.ledger.get(named, &Principal::key(named)).await?;
        if existing.is_none()
            && *named != source.principal
            && self.has_lookalike_principal(named).await?
        {
            return Err(Error::identity(lookalike("principal id")));
        }
        let owner = self.source_naming(named).map(|source| source.id.clone());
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
pub(super) fn check_home(identity: &VerifiedIdentity, home: &Home) -> Result<(), Error> {
    if home.source != identity.source {
        return Err(Error::identity(
            "this agent id belongs to another source of identities; give the agent another \
                 id, set agent_claim to a claim that differs, or have an operator release the id",
        ));
    }
    if identity
        .principal
        .as_ref()
        .is_some_and(|named| *named != home.principal)
    {
        return Err(Error::identity(
            "the token names another principal than the one that this agent was enrolled \
                 under; an agent cannot move, so give it a new id",
        ));
    }
    Ok(())
}

pub(super) fn role_claim(identity: &VerifiedIdentity) -> RoleClaim {
    let roles = identity.roles.as_deref();
    roles.map_or(RoleClaim::Absent, |roles| {
        RoleClaim::Present(Level::of_roles(roles))
    })
}

/// Makes a new agent, and its principal if that is new too. The caller saves the agent.
/// One that was deleted comes back with all that its tombstone holds.
pub(super) fn enrol(
    txn: &mut Txn<'_>,
    agent_id: &str,
    source: &str,
    claimed_by: Option<&str>,
) -> Result<Live, Error> {
    let (now, scope) = (txn.now(), txn.scope().to_owned());
    let mut principal = principal_or_new(txn)?;
    if principal.claimed_by.is_none() && claimed_by.is_some() {
        principal.claimed_by = claimed_by.map(str::to_owned);
        txn.put(Principal::key(&scope), principal);
    }
    txn.index(AGENT_INDEX, agent_id, true);
    txn.index(&Agent::index_of(&scope), agent_id, true);
    txn.audit(Some(agent_id), &json!({"type": "enrol", "source": source}))?;
    // Both are asked for before either error is passed on, so that one read loads them.
    let (released, deleted) = (txn.get(&ReleasedId::key(agent_id)), exhume(txn, agent_id));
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
    Live::around(
        txn,
        Agent {
            enrolled_at: now,
            ..agent
        },
    )
}

/// The transaction's principal, saved now if it is new.
pub(super) fn principal_or_new(txn: &mut Txn<'_>) -> Result<Principal, Error> {
    let id = txn.scope().to_owned();
    if let Some(principal) = txn.cloned(&Principal::key(&id))? {
        return Ok(principal);
    }
    let principal = Principal {
        created_at: txn.now(),
        ..Principal::default()
    };
    txn.put(Principal::key(&id), principal.clone());
    txn.index(PRINCIPAL_INDEX, &id, true);
    Ok(principal)
}

pub(super) fn audit_changes(
    txn: &mut Txn<'_>,
    agent_id: &str,
    changes: &[Change],
) -> Result<(), Error> {
    changes
        .iter()
        .try_for_each(|change| txn.audit(Some(agent_id), change).map(drop))
}

fn new_agent(source: &str, now: Time) -> Agent {
    Agent {
        source: source.to_owned(),
        name: None,
        enrolled_at: now,
        registered_scopes: None,
        switch: records::Switch::default(),
        standing: Standing::new(now),
        tokens: records::MinuteCount::default(),
        issued_ahead: None,
        jurisdiction: None,
        code_vouched: false,
        challenges: super::challenges::ChallengeFailures::default(),
        trail: super::fleet::Trail::default(),
        reissued_to: None,
    }
}
