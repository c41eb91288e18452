//! Showing, exporting and importing passports (atep-01 sections 6, 7 and 9).

use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};

use super::book::{self, Book, identity_key, imports_key};
use super::conflict;
use crate::atep::{self, Format, Imported, Imports, Notary, View};
use crate::authority::agent_keys::AgentKeys;
use crate::authority::deletion::hashed;
use crate::authority::directory::{Home, unknown_agent};
use crate::authority::ledger::Key;
use crate::authority::live::Live;
use crate::authority::records::Agent;
use crate::authority::{Authority, Error, Kind, Manager};
use crate::crypto::{PublicKey, pem};
use crate::limits::MAX_MAGNITUDE;

const LOG_PAGE: usize = 1_000;

/// The forms in which an owner gets a passport.
pub enum Export {
    Plain,
    /// With the HMAC for the platform of this name.
    Partner(String),
    Envelope(Format, View),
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
pub(super) struct File {
    pub live: Live,
    pub book: Book,
    pub imports: Imports,
    keys: AgentKeys,
}

impl Authority {
    pub fn notary(&self) -> Notary<'_> {
        Notary {
            publisher: &self.settings.atep.publisher,
            key: &*self.passport_key,
        }
    }

    pub async fn atep_passport(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: &str,
        form: Export,
    ) -> Result<Value, Error> {
        let (id, home) = &self.managed_agent(by, agent_id).await?;
        let (mut file, rules) = (self.enrolled_file(home, id).await?, &self.settings.atep);
        let mut passport = file.book.passport(id, rules, self.clock.now());
        let key = identity_key(&file.keys).map(|key| key.public_key());
        passport.public_key = (key.transpose()?).map(|key| pem::encode("PUBLIC KEY", key.spki()));
        if !matches!(form, Export::Plain | Export::Aggregate) {
            // A signed passport would vouch elsewhere for an agent that is refused here.
            file.live.check_running()?;
        }
        Ok(match form {
            Export::Plain => passport.document(View::Full),
            Export::Aggregate => file.imports.aggregate(&passport),
            Export::Envelope(format, view) => self.notary().envelope(&passport, format, view)?,
            Export::Credential => self.notary().credential(&passport)?,
            Export::Partner(name) => {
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
        let none = || Error::new(Kind::NotFound, "no public passport has this agent id");
        let home = self.directory.find(agent_id).await?.ok_or_else(none)?;
        let file = self.file(&home.principal, agent_id, true).await?;
        let mut book = file.ok_or_else(none)?.book;
        let passport = book.passport(agent_id, &self.settings.atep, self.clock.now());
        Ok(passport.document(View::Public))
    }

    /// The lines from which the passport follows. The first is at 1.
    pub async fn work_log(
        self: &Arc<Self>,
        by: &Manager,
        agent_id: &str,
        from: u64,
    ) -> Result<WorkLog, Error> {
        let (id, home) = &self.managed_agent(by, agent_id).await?;
        let log = self.enrolled_file(home, id).await?.book.log;
        let from = from.clamp(1, MAX_MAGNITUDE);
        let lines = self.ledger.log(&home.principal, &log, from, LOG_PAGE);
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
        let (id, home) = self.managed_agent(by, agent_id).await?;
        let keys = self.enrolled_file(&home, &id).await?.keys;
        let imported = Imported::verify(document, &self.settings.atep, self.clock.now());
        let imported = imported.map_err(Error::invalid)?;
        // Passports are made to be shown, so having one says nothing about whose it is.
        let named = imported.public_key.as_ref().zip(keys.current());
        let own_key = named.and_then(|(named, own)| own.is(named).then_some(named));
        if !by.is_operator() && own_key.is_none() {
            let hint = "the passport does not name this agent's current key, so only an operator may import it";
            return Err(Error::new(crate::authority::Kind::Forbidden, hint));
        }
        self.claim_passport(&imported, &id, own_key).await?;
        let entry = json!({
            "type": "passportImported", "by": by, "platformUrl": imported.platform_url,
            "tier": imported.tier.standard_name(), "updatedAt": imported.updated_at,
        });
        let keys = vec![Agent::key(&id).into_name(), imports_key(&id).into_name()];
        let saved = self.ledger.transact(&home.principal, keys, move |txn| {
            (txn.get(&Agent::key(&id))?).ok_or_else(|| unknown_agent(&id))?;
            let mut imports = txn.cloned(&imports_key(&id))?.unwrap_or_default();
            imports.add(imported.clone()).map_err(conflict)?;
            txn.put(imports_key(&id), imports);
            txn.audit(Some(&id), &entry)
        });
        saved.await?;
        self.atep_passport(by, agent_id, Export::Aggregate).await
    }

    pub(super) async fn enrolled_file(
        self: &Arc<Self>,
        home: &Home,
        id: &str,
    ) -> Result<File, Error> {
        let file = self.file(&home.principal, id, false).await?;
        file.ok_or_else(|| unknown_agent(id))
    }

    /// Only the first look at a passport writes, to fix its id.
    async fn file(
        self: &Arc<Self>,
        principal: &str,
        id: &str,
        only_public: bool,
    ) -> Result<Option<File>, Error> {
        let mut names = [Live::keys(principal, id), book::keys(id)].concat();
        names.push(AgentKeys::key(id).into_name());
        let read = self.ledger.read(principal, names.clone()).await?;
        let live = Live::from_snapshot(&read, principal, id)?;
        let Some(live) = live.filter(|live| live.principal.public || !only_public) else {
            return Ok(None);
        };
        let book = match read.get(&Book::key(id))? {
            Some(book) => Some(book),
            None => {
                let (authority, id) = (self.clone(), id.to_owned());
                let opened = self.ledger.transact(principal, names, move |txn| {
                    let agent = txn.get(&Agent::key(&id))?;
                    (agent.map(|_| Book::open(txn, &id, &authority.settings.atep))).transpose()
                });
                opened.await?
            }
        };
        let imports = read.get(&imports_key(id))?.unwrap_or_default();
        let keys = read.get(&AgentKeys::key(id))?.unwrap_or_default();
        Ok(book.map(|book| File {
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
        imported: &Imported,
        agent_id: &str,
        own_key: Option<&PublicKey>,
    ) -> Result<(), Error> {
        let name = hashed(&[&imported.platform_url, "\n", &imported.passport_id].concat());
        let (key, claimant) = (|| owner_key(&name), hashed(agent_id));
        self.ledger
            .create(&name, key(), claimant.clone(), None)
            .await?;
        if self.ledger.get(&name, &key()).await?.as_ref() == Some(&claimant) {
            return Ok(());
        }
        match own_key {
            Some(own_key) if self.was_key_released(own_key).await? => {
                let claim = name.clone();
                let taken_over = self.ledger.transact(&name, Vec::new(), move |txn| {
                    txn.put(owner_key(&claim), claimant.clone());
                    Ok(())
                });
                taken_over.await
            }
            _ => Err(conflict("another agent has imported this passport")),
        }
    }
}

fn owner_key(passport: &str) -> Key<String> {
    Key::new("passport-owner", passport)
}
