//! VCAP: negotiations, escrow holds and settlements (atep-01 section 8).

use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};

use super::{TrackRecordService, check_cents};
use crate::atep::{self, EscrowTerms, WorkLogEvent};
use crate::audit::AuditEntryType;
use crate::authority::callers::Client;
use crate::authority::credentials::PresentedCredential;
use crate::authority::validation::check_name;
use crate::error::{Error, ErrorKind};
use crate::model::escrow::{EscrowRecord, Settlement};
use crate::model::hashed_id;
use crate::model::track_record::{StoredTrackRecord, imports_key};

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Escrow {
    escrow_id: String,
    #[serde(flatten)]
    terms: EscrowTerms,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Settled)]
pub struct SettlementResponse {
    escrow_id: String,
    status: Settlement,
    /// It had been settled so before, and nothing was counted this time.
    repeat: bool,
}

impl TrackRecordService {
    /// The `provider` of a `negotiation_request`, under the id by which `client` knows the agent.
    pub async fn negotiation_provider(
        self: &Arc<Self>,
        client: &Arc<Client>,
        credential: PresentedCredential,
    ) -> Result<Value, Error> {
        let read = self.transact_for_agent(client, credential, |service, txn, agent| {
            let book = StoredTrackRecord::open(txn, agent, &service.atep_rules)?;
            Ok((agent.to_owned(), book))
        });
        let (agent, mut book) = read.await?;
        let agent = self.pseudonyms.id_shown_to(client, &agent)?;
        let passport = book.passport(&agent, &self.atep_rules, self.clock.now());
        Ok(atep::negotiation_provider(&passport, &self.notary())?)
    }

    /// Ties an escrow to its provider and gives its terms. Asking again gives the first terms.
    pub async fn hold_escrow(
        self: &Arc<Self>,
        client: &Arc<Client>,
        credential: PresentedCredential,
        escrow_id: String,
        amount_cents: u64,
    ) -> Result<Escrow, Error> {
        check_name("escrowId", &escrow_id)?;
        check_cents("amountCents", amount_cents)?;
        let asked = self.transact_for_agent(client, credential, move |service, txn, agent| {
            let rules = &service.atep_rules;
            let book = StoredTrackRecord::open(txn, agent, rules)?;
            let imports = txn.get(&imports_key(agent))?.unwrap_or_default();
            let tier = imports.effective_tier(&book.record.rank, rules, txn.now());
            Ok(EscrowRecord {
                principal: txn.principal_id(),
                agent: agent.to_owned(),
                passport_id: book.passport_id,
                terms: EscrowTerms::new(tier, amount_cents, rules),
            })
        });
        let (asked, name) = (asked.await?, name_of(client, &escrow_id));
        let book = asked.passport_id.clone();
        let held = self
            .transactions
            .get_or_create(&name, EscrowRecord::key(&name), asked)
            .await?;
        if held.passport_id != book || held.terms.amount_cents != amount_cents {
            return Err(Error::conflict(
                "escrowId: it has been used for another agent or amount",
            ));
        }
        let terms = held.terms;
        Ok(Escrow { escrow_id, terms })
    }

    /// Needs no token, since an escrow outlives one, and is taken for a stopped agent too.
    pub async fn settle_escrow(
        self: &Arc<Self>,
        client: &Client,
        escrow_id: String,
        status: Settlement,
    ) -> Result<SettlementResponse, Error> {
        let name = name_of(client, &escrow_id);
        let hold = self
            .transactions
            .get(&name, &EscrowRecord::key(&name))
            .await?;
        let hold = hold.ok_or_else(|| {
            let hint =
                "escrowId: this client has no such escrow; POST /v1/vcap/escrows comes first";
            Error::new(ErrorKind::NotFound, hint)
        })?;
        let entry = AuditEntryType::Settlement
            .with(json!({"escrowId": escrow_id, "clientId": client.id, "status": status}));
        let mark = move || Settlement::key(&name);
        let keys = vec![
            mark().into_name(),
            StoredTrackRecord::key(&hold.agent).into_name(),
        ];
        let (service, principal) = (self.clone(), hold.principal.clone());
        let settled = self.transactions.transact(&principal, keys, move |txn| {
            match txn.get(&mark())? {
                Some(first) if *first == status => return Ok(true),
                Some(_) => {
                    return Err(Error::conflict("the escrow has been settled the other way"));
                }
                None => txn.put(mark(), status),
            }
            let fact = WorkLogEvent::Settled {
                released: status == Settlement::Released,
                cost_cents: hold.terms.amount_cents,
            };
            let mut book = StoredTrackRecord::reopen(txn, &hold.agent, &hold.passport_id)?;
            txn.audit(Some(&hold.agent), &entry)?;
            book.note(txn, &hold.agent, &fact, &service.atep_rules)?;
            Ok(false)
        });
        Ok(SettlementResponse {
            repeat: settled.await?,
            escrow_id,
            status,
        })
    }
}

/// Each client has its own escrow ids.
fn name_of(client: &Client, escrow_id: &str) -> String {
    hashed_id(&[&client.id, "\n", escrow_id].concat())
}
