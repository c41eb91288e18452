//! VCAP: negotiations, escrow holds and settlements (atep-01 section 8).

use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};

use super::{TrackRecordService, check_cents};
use crate::atep::{self, EscrowTerms, WorkLogEvent};
use crate::audit::AuditEntryType;
use crate::authority::callers::Client;
use crate::authority::credentials::PresentedCredential;
use crate::authority::validation::check_identifier;
use crate::error::{Error, ErrorKind};
use crate::model::escrow::{EscrowRecord, Settlement};
use crate::model::hashed_id;
use crate::model::track_record::{StoredTrackRecord, imports_key};

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Escrow)]
pub struct EscrowResponse {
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
    /// True if the escrow was already settled with this status, so nothing was counted again.
    repeat: bool,
}

impl TrackRecordService {
    /// Builds the `provider` member of a `negotiation_request`, using the id by which `client`
    /// knows the agent.
    pub async fn negotiation_provider(
        self: &Arc<Self>,
        client: &Arc<Client>,
        credential: PresentedCredential,
    ) -> Result<Value, Error> {
        let loaded = self.transact_for_agent(client, credential, |service, txn, agent| {
            let track_record = StoredTrackRecord::load_or_create(txn, agent, &service.atep_rules)?;
            Ok((agent.to_owned(), track_record))
        });
        let (agent, mut track_record) = loaded.await?;
        let agent = self.pseudonyms.id_shown_to(client, &agent)?;
        let passport = track_record.passport(&agent, &self.atep_rules, self.clock.now());
        Ok(atep::negotiation_provider(
            &passport,
            &self.passport_signer(),
        )?)
    }

    /// Binds an escrow to its provider and returns its terms. A repeated request returns the
    /// original terms.
    pub async fn hold_escrow(
        self: &Arc<Self>,
        client: &Arc<Client>,
        credential: PresentedCredential,
        escrow_id: String,
        amount_cents: u64,
    ) -> Result<EscrowResponse, Error> {
        check_identifier("escrowId", &escrow_id)?;
        check_cents("amountCents", amount_cents)?;
        let requested = self.transact_for_agent(client, credential, move |service, txn, agent| {
            let rules = &service.atep_rules;
            let track_record = StoredTrackRecord::load_or_create(txn, agent, rules)?;
            let imports = txn.get(&imports_key(agent))?.unwrap_or_default();
            let tier = imports.effective_tier(&track_record.record.rank, rules, txn.now());
            Ok(EscrowRecord {
                principal: txn.principal_id(),
                agent: agent.to_owned(),
                passport_id: track_record.passport_id,
                terms: EscrowTerms::new(tier, amount_cents, rules),
            })
        });
        let (requested, storage_id) = (requested.await?, escrow_storage_id(client, &escrow_id));
        let passport_id = requested.passport_id.clone();
        let stored = self
            .transactions
            .get_or_create(&storage_id, EscrowRecord::key(&storage_id), requested)
            .await?;
        if stored.passport_id != passport_id || stored.terms.amount_cents != amount_cents {
            return Err(Error::conflict(
                "escrowId: it has been used for another agent or amount",
            ));
        }
        let terms = stored.terms;
        Ok(EscrowResponse { escrow_id, terms })
    }

    /// Records how an escrow was settled. It needs no agent credential, because an escrow can
    /// outlive a token, and it is accepted even if the agent is stopped.
    pub async fn settle_escrow(
        self: &Arc<Self>,
        client: &Client,
        escrow_id: String,
        status: Settlement,
    ) -> Result<SettlementResponse, Error> {
        let storage_id = escrow_storage_id(client, &escrow_id);
        let escrow = self
            .transactions
            .get(&storage_id, &EscrowRecord::key(&storage_id))
            .await?;
        let escrow = escrow.ok_or_else(|| {
            let hint =
                "escrowId: this client has no such escrow; POST /v1/vcap/escrows comes first";
            Error::new(ErrorKind::NotFound, hint)
        })?;
        let entry = AuditEntryType::Settlement
            .with(json!({"escrowId": escrow_id, "clientId": client.id, "status": status}));
        let settlement_key = move || Settlement::key(&storage_id);
        let keys = vec![
            settlement_key().into_name(),
            StoredTrackRecord::key(&escrow.agent).into_name(),
        ];
        let (service, principal) = (self.clone(), escrow.principal.clone());
        let settled = self.transactions.transact(&principal, keys, move |txn| {
            match txn.get(&settlement_key())? {
                Some(earlier) if *earlier == status => return Ok(true),
                Some(_) => {
                    return Err(Error::conflict("the escrow has been settled the other way"));
                }
                None => txn.put(settlement_key(), status),
            }
            let event = WorkLogEvent::Settled {
                released: status == Settlement::Released,
                cost_cents: escrow.terms.amount_cents,
            };
            let mut track_record =
                StoredTrackRecord::load_for_passport(txn, &escrow.agent, &escrow.passport_id)?;
            txn.audit(Some(&escrow.agent), &entry)?;
            track_record.record_event(txn, &escrow.agent, &event, &service.atep_rules)?;
            Ok(false)
        });
        Ok(SettlementResponse {
            repeat: settled.await?,
            escrow_id,
            status,
        })
    }
}

/// The id under which an escrow is stored. It includes the client's id, because each client chooses
/// its own escrow ids.
fn escrow_storage_id(client: &Client, escrow_id: &str) -> String {
    hashed_id(&[&client.id, "\n", escrow_id].concat())
}
