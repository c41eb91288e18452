//! Reads, exports and imports passports (atep-01 sections 6, 7 and 9).

use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};

use super::TrackRecordService;
use crate::atep::{
    self, EnvelopeFormat, ImportedPassport, ImportedPassports, PassportSigner, PassportView,
};
use crate::audit::AuditEntryType;
use crate::crypto::{PublicKey, pem};
use crate::error::{Error, ErrorKind};
use crate::ids::{AgentId, PrincipalId};
use crate::limits::MAX_MAGNITUDE;
use crate::model::agent::{Agent, unknown_agent};
use crate::model::agent_keys::{AgentKeys, key_hash, released_at_key};
use crate::model::agent_state::AgentState;
use crate::model::directory::AgentOwner;
use crate::model::hashed_id;
use crate::model::manager::Manager;
use crate::model::track_record::{
    StoredTrackRecord, identity_key, imports_key, passport_owner_key, track_record_keys,
};

const WORK_LOG_PAGE_SIZE: usize = 1_000;

/// The formats in which an agent's owner can get its passport.
pub enum PassportFormat {
    /// The full document, unsigned.
    Plain,
    /// Signed with an HMAC for the `[[atep.platforms]]` entry of this name.
    Partner(String),
    /// In a signed envelope.
    Envelope(EnvelopeFormat, PassportView),
    /// As a verifiable credential.
    Credential,
    /// Combined with the agent's imported passports, unsigned.
    Aggregate,
}

#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = WorkLog)]
pub struct WorkLogPage {
    /// Oldest first.
    #[schema(value_type = Vec<Object>)]
    entries: Vec<Value>,
    /// The `from` of the next page, if there may be one.
    next: Option<u64>,
}

/// Everything stored about one agent's track record, read at one instant.
pub struct TrackRecordSnapshot {
    pub state: AgentState,
    pub track_record: StoredTrackRecord,
    pub imports: ImportedPassports,
    keys: AgentKeys,
}

impl TrackRecordService {
    pub fn passport_signer(&self) -> PassportSigner<'_> {
        PassportSigner {
            publisher: &self.atep_rules.publisher,
            key: &*self.passport_key,
            new_uuid: crate::crypto::random_uuid,
        }
    }

    pub async fn atep_passport(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: &str,
        format: PassportFormat,
    ) -> Result<Value, Error> {
        let (id, owner) = &self.agents.find_managed(by, agent_id).await?;
        let (mut snapshot, rules) = (
            self.load_existing_snapshot(owner, id).await?,
            &self.atep_rules,
        );
        let mut passport = snapshot.track_record.passport(id, rules, self.clock.now());
        let key = identity_key(&snapshot.keys).map(|key| key.public_key());
        passport.public_key = (key.transpose()?).map(|key| pem::encode("PUBLIC KEY", key.spki()));
        if !matches!(format, PassportFormat::Plain | PassportFormat::Aggregate) {
            // Sign nothing for a stopped agent: other platforms would trust an agent that is
            // refused here.
            snapshot.state.check_running()?;
        }
        Ok(match format {
            PassportFormat::Plain => passport.document(PassportView::Full),
            PassportFormat::Aggregate => snapshot.imports.aggregate(&passport),
            PassportFormat::Envelope(envelope_format, view) => {
                self.passport_signer()
                    .envelope(&passport, envelope_format, view)?
            }
            PassportFormat::Credential => self.passport_signer().credential(&passport)?,
            PassportFormat::Partner(name) => {
                let platform = rules.platforms.iter().find(|it| it.name == name);
                let secret = platform.and_then(|it| it.secret.as_ref()).ok_or_else(|| {
                    Error::invalid("partner: no [[atep.platforms]] entry of this name has a secret")
                })?;
                atep::sign_for_partner(&passport, secret)?
            }
        })
    }

    /// The public view of a passport. An agent whose principal is not public gets the same error as
    /// one that does not exist. So does a pseudonym, because the passport's id would link it to the
    /// agent's real id.
    pub async fn public_passport(self: &Arc<Self>, agent_id: &str) -> Result<Value, Error> {
        let not_found = || Error::new(ErrorKind::NotFound, "no public passport has this agent id");
        let agent_id = &AgentId::new(agent_id);
        let owner = self.directory.find(agent_id).await?.ok_or_else(not_found)?;
        let snapshot = self.load_snapshot(&owner.principal, agent_id, true).await?;
        let mut track_record = snapshot.ok_or_else(not_found)?.track_record;
        let passport = track_record.passport(agent_id, &self.atep_rules, self.clock.now());
        Ok(passport.document(PassportView::Public))
    }

    /// Reads a page of the work log, from which the passport is computed. Positions start at 1.
    pub async fn work_log(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: &str,
        from: u64,
    ) -> Result<WorkLogPage, Error> {
        let (id, owner) = &self.agents.find_managed(by, agent_id).await?;
        let log = self
            .load_existing_snapshot(owner, id)
            .await?
            .track_record
            .log;
        let from = from.clamp(1, MAX_MAGNITUDE);
        let lines = self
            .transactions
            .read_log(&owner.principal, &log, from, WORK_LOG_PAGE_SIZE);
        let lines = lines.await?;
        let entries = lines.iter().map(|(_, line)| serde_json::from_slice(line));
        Ok(WorkLogPage {
            entries: entries.collect::<Result<_, _>>().map_err(Error::internal)?,
            next: (lines.len() == WORK_LOG_PAGE_SIZE).then_some(from + WORK_LOG_PAGE_SIZE as u64),
        })
    }

    /// Imports another platform's passport and returns the aggregate view. The agent's own passport
    /// does not change, so imported work is never exported as this authority's.
    pub async fn import_passport(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: &str,
        document: Value,
    ) -> Result<Value, Error> {
        let (id, owner) = self.agents.find_managed(by, agent_id).await?;
        let keys = self.load_existing_snapshot(&owner, &id).await?.keys;
        let imported = ImportedPassport::verify(document, &self.atep_rules, self.clock.now());
        let imported = imported.map_err(Error::invalid)?;
        // Passports are meant to be shared, so possessing one does not prove ownership.
        let named = imported.public_key.as_ref().zip(keys.current_key());
        let own_key = named.and_then(|(named, own)| own.matches(named).then_some(named));
        if !by.is_operator() && own_key.is_none() {
            let hint = "the passport does not name this agent's current key, so only an operator may import it";
            return Err(Error::new(ErrorKind::Forbidden, hint));
        }
        self.claim_passport(&imported, &id, own_key).await?;
        let entry = AuditEntryType::PassportImported.with(json!({
            "by": by, "platformUrl": imported.platform_url,
            "tier": imported.tier.standard_name(), "updatedAt": imported.updated_at,
        }));
        let keys = vec![Agent::key(&id).into_name(), imports_key(&id).into_name()];
        let saved = self
            .transactions
            .transact(&owner.principal, keys, move |txn| {
                (txn.get(&Agent::key(&id))?).ok_or_else(|| unknown_agent(&id))?;
                let mut imports = txn.get_cloned(&imports_key(&id))?.unwrap_or_default();
                imports.add(imported.clone()).map_err(Error::conflict)?;
                txn.put(imports_key(&id), imports);
                txn.audit(Some(&id), &entry)
            });
        saved.await?;
        self.atep_passport(by, agent_id, PassportFormat::Aggregate)
            .await
    }

    /// Loads an agent's track record, and fails if the agent does not exist.
    pub(super) async fn load_existing_snapshot(
        self: &Arc<Self>,
        owner: &AgentOwner,
        id: &AgentId,
    ) -> Result<TrackRecordSnapshot, Error> {
        let snapshot = self.load_snapshot(&owner.principal, id, false).await?;
        snapshot.ok_or_else(|| unknown_agent(id))
    }

    /// Loads an agent's track record. Returns `None` if the agent does not exist, or if
    /// `only_public` is set and its principal is not public. Only the first read writes to the
    /// store, to assign the passport's id.
    async fn load_snapshot(
        self: &Arc<Self>,
        principal: &PrincipalId,
        id: &AgentId,
        only_public: bool,
    ) -> Result<Option<TrackRecordSnapshot>, Error> {
        let mut names = [AgentState::keys(principal, id), track_record_keys(id)].concat();
        names.push(AgentKeys::key(id).into_name());
        let stored = self.transactions.read(principal, names.clone()).await?;
        let state = AgentState::from_snapshot(&stored, principal, id)?;
        let Some(state) = state.filter(|state| state.principal.public || !only_public) else {
            return Ok(None);
        };
        let track_record = match stored.get(&StoredTrackRecord::key(id))? {
            Some(track_record) => Some(track_record),
            None => {
                let (service, id) = (self.clone(), id.to_owned());
                let opened = self.transactions.transact(principal, names, move |txn| {
                    let agent = txn.get(&Agent::key(&id))?;
                    (agent
                        .map(|_| StoredTrackRecord::load_or_create(txn, &id, &service.atep_rules)))
                    .transpose()
                });
                opened.await?
            }
        };
        let imports = stored.get(&imports_key(id))?.unwrap_or_default();
        let keys = stored.get(&AgentKeys::key(id))?.unwrap_or_default();
        Ok(track_record.map(|track_record| TrackRecordSnapshot {
            state,
            track_record,
            imports,
            keys,
        }))
    }

    async fn was_key_released(&self, key: &PublicKey) -> Result<bool, Error> {
        let hash = key_hash(key.spki());
        Ok(self
            .transactions
            .get(&hash, &released_at_key(&hash))
            .await?
            .is_some())
    }

    /// Binds an imported passport to one agent, so that a whole fleet cannot share it.
    ///
    /// `own_key` is the key that the passport names, if that is the agent's current key. If an
    /// operator has released that key, the passport moves to this agent with it.
    async fn claim_passport(
        &self,
        imported: &ImportedPassport,
        agent_id: &AgentId,
        own_key: Option<&PublicKey>,
    ) -> Result<(), Error> {
        let name = hashed_id(&[&imported.platform_url, "\n", &imported.passport_id].concat());
        let (key, agent_hash) = (passport_owner_key(&name), hashed_id(agent_id));
        if self
            .transactions
            .get_or_create(&name, key, agent_hash.clone())
            .await?
            == agent_hash
        {
            return Ok(());
        }
        match own_key {
            Some(own_key) if self.was_key_released(own_key).await? => {
                let claim = name.clone();
                let taken_over = self.transactions.transact(&name, Vec::new(), move |txn| {
                    txn.put(passport_owner_key(&claim), agent_hash.clone());
                    Ok(())
                });
                taken_over.await
            }
            _ => Err(Error::conflict("another agent has imported this passport")),
        }
    }
}
