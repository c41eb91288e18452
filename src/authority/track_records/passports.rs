//! Showing, exporting and importing passports (atep-01 sections 6, 7 and 9).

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

const LOG_PAGE: usize = 1_000;

/// The forms in which an owner gets a passport.
pub enum PassportForm {
    Plain,
    /// With the HMAC for the platform of this name.
    Partner(String),
    Envelope(EnvelopeFormat, PassportView),
    Credential,
    Aggregate,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct WorkLog {
    /// Oldest first.
    #[schema(value_type = Vec<Object>)]
    entries: Vec<Value>,
    /// The `from` of the next page, if there may be one.
    next: Option<u64>,
}

/// All that is stored about one agent's track record, as of one instant.
pub struct TrackRecordSnapshot {
    pub live: AgentState,
    pub book: StoredTrackRecord,
    pub imports: ImportedPassports,
    keys: AgentKeys,
}

impl TrackRecordService {
    async fn was_key_released(&self, key: &PublicKey) -> Result<bool, Error> {
        let hash = key_hash(key.spki());
        Ok(self
            .transactions
            .get(&hash, &released_at_key(&hash))
            .await?
            .is_some())
    }

    pub fn notary(&self) -> PassportSigner<'_> {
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
        form: PassportForm,
    ) -> Result<Value, Error> {
        let (id, home) = &self.agents.find_managed(by, agent_id).await?;
        let (mut file, rules) = (self.load_enrolled(home, id).await?, &self.atep_rules);
        let mut passport = file.book.passport(id, rules, self.clock.now());
        let key = identity_key(&file.keys).map(|key| key.public_key());
        passport.public_key = (key.transpose()?).map(|key| pem::encode("PUBLIC KEY", key.spki()));
        if !matches!(form, PassportForm::Plain | PassportForm::Aggregate) {
            // A signed passport would vouch elsewhere for an agent that is refused here.
            file.live.check_running()?;
        }
        Ok(match form {
            PassportForm::Plain => passport.document(PassportView::Full),
            PassportForm::Aggregate => file.imports.aggregate(&passport),
            PassportForm::Envelope(format, view) => {
                self.notary().envelope(&passport, format, view)?
            }
            PassportForm::Credential => self.notary().credential(&passport)?,
            PassportForm::Partner(name) => {
                let platform = rules.platforms.iter().find(|it| it.name == name);
                let secret = platform.and_then(|it| it.secret.as_ref()).ok_or_else(|| {
                    Error::invalid("partner: no [[atep.platforms]] entry of this name has a secret")
                })?;
                atep::sign_for_partner(&passport, secret)?
            }
        })
    }

    /// An agent that is not public is answered like one that does not exist. So is a pseudonym,
    /// which the passport's id would tie to the real one.
    pub async fn public_passport(self: &Arc<Self>, agent_id: &str) -> Result<Value, Error> {
        let none = || Error::new(ErrorKind::NotFound, "no public passport has this agent id");
        let agent_id = &AgentId::new(agent_id);
        let home = self.directory.find(agent_id).await?.ok_or_else(none)?;
        let file = self.load_snapshot(&home.principal, agent_id, true).await?;
        let mut book = file.ok_or_else(none)?.book;
        let passport = book.passport(agent_id, &self.atep_rules, self.clock.now());
        Ok(passport.document(PassportView::Public))
    }

    /// The lines from which the passport follows. The first is at 1.
    pub async fn work_log(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: &str,
        from: u64,
    ) -> Result<WorkLog, Error> {
        let (id, home) = &self.agents.find_managed(by, agent_id).await?;
        let log = self.load_enrolled(home, id).await?.book.log;
        let from = from.clamp(1, MAX_MAGNITUDE);
        let lines = self.transactions.log(&home.principal, &log, from, LOG_PAGE);
        let lines = lines.await?;
        let entries = lines.iter().map(|(_, line)| serde_json::from_slice(line));
        Ok(WorkLog {
            entries: entries.collect::<Result<_, _>>().map_err(Error::internal)?,
            next: (lines.len() == LOG_PAGE).then_some(from + LOG_PAGE as u64),
        })
    }

    /// Gives the aggregate. The agent's own passport does not change, so nothing imported is ever
    /// exported as ours.
    pub async fn import_passport(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: &str,
        document: Value,
    ) -> Result<Value, Error> {
        let (id, home) = self.agents.find_managed(by, agent_id).await?;
        let keys = self.load_enrolled(&home, &id).await?.keys;
        let imported = ImportedPassport::verify(document, &self.atep_rules, self.clock.now());
        let imported = imported.map_err(Error::invalid)?;
        // Passports are made to be shown, so having one says nothing about whose it is.
        let named = imported.public_key.as_ref().zip(keys.current());
        let own_key = named.and_then(|(named, own)| own.is(named).then_some(named));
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
            .transact(&home.principal, keys, move |txn| {
                (txn.get(&Agent::key(&id))?).ok_or_else(|| unknown_agent(&id))?;
                let mut imports = txn.cloned(&imports_key(&id))?.unwrap_or_default();
                imports.add(imported.clone()).map_err(Error::conflict)?;
                txn.put(imports_key(&id), imports);
                txn.audit(Some(&id), &entry)
            });
        saved.await?;
        self.atep_passport(by, agent_id, PassportForm::Aggregate)
            .await
    }

    pub(super) async fn load_enrolled(
        self: &Arc<Self>,
        home: &AgentOwner,
        id: &AgentId,
    ) -> Result<TrackRecordSnapshot, Error> {
        let file = self.load_snapshot(&home.principal, id, false).await?;
        file.ok_or_else(|| unknown_agent(id))
    }

    /// Only the first look at a passport writes, to fix its id.
    async fn load_snapshot(
        self: &Arc<Self>,
        principal: &PrincipalId,
        id: &AgentId,
        only_public: bool,
    ) -> Result<Option<TrackRecordSnapshot>, Error> {
        let mut names = [AgentState::keys(principal, id), track_record_keys(id)].concat();
        names.push(AgentKeys::key(id).into_name());
        let read = self.transactions.read(principal, names.clone()).await?;
        let live = AgentState::from_snapshot(&read, principal, id)?;
        let Some(live) = live.filter(|live| live.principal.public || !only_public) else {
            return Ok(None);
        };
        let book = match read.get(&StoredTrackRecord::key(id))? {
            Some(book) => Some(book),
            None => {
                let (service, id) = (self.clone(), id.to_owned());
                let opened = self.transactions.transact(principal, names, move |txn| {
                    let agent = txn.get(&Agent::key(&id))?;
                    (agent.map(|_| StoredTrackRecord::open(txn, &id, &service.atep_rules)))
                        .transpose()
                });
                opened.await?
            }
        };
        let imports = read.get(&imports_key(id))?.unwrap_or_default();
        let keys = read.get(&AgentKeys::key(id))?.unwrap_or_default();
        Ok(book.map(|book| TrackRecordSnapshot {
            live,
            book,
            imports,
            keys,
        }))
    }

    /// One passport speaks for one agent here. Else a whole fleet could share it. `own_key` is the key
    /// that it names, if that is the agent's: when an operator releases a key, its passport follows.
    async fn claim_passport(
        &self,
        imported: &ImportedPassport,
        agent_id: &AgentId,
        own_key: Option<&PublicKey>,
    ) -> Result<(), Error> {
        let name = hashed_id(&[&imported.platform_url, "\n", &imported.passport_id].concat());
        let (key, claimant) = (passport_owner_key(&name), hashed_id(agent_id));
        if self
            .transactions
            .get_or_create(&name, key, claimant.clone())
            .await?
            == claimant
        {
            return Ok(());
        }
        match own_key {
            Some(own_key) if self.was_key_released(own_key).await? => {
                let claim = name.clone();
                let taken_over = self.transactions.transact(&name, Vec::new(), move |txn| {
                    txn.put(passport_owner_key(&claim), claimant.clone());
                    Ok(())
                });
                taken_over.await
            }
            _ => Err(Error::conflict("another agent has imported this passport")),
        }
    }
}
