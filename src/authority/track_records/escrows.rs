//! VCAP: negotiations, escrow holds and settlements (atep-01 section 8).

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::book::{Book, imports_key};
use super::{check_cents, conflict};
use crate::atep::{self, EscrowTerms, Fact};
use crate::authority::actions::check_name;
use crate::authority::deletion::hashed;
use crate::authority::ledger::Key;
use crate::authority::{Authority, Client, Credential, Error, Kind};

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Escrow {
    escrow_id: String,
    #[serde(flatten)]
    terms: EscrowTerms,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum Settlement {
    Released,
    Refunded,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Settled {
    escrow_id: String,
    status: Settlement,
    /// It had been settled so before, and nothing was counted this time.
    repeat: bool,
}

/// Whose escrow it is. Written once, and kept for as long as its id must not count again.
#[derive(Serialize, Deserialize)]
struct Hold {
    principal: String,
    agent: String,
    passport_id: String,
    terms: EscrowTerms,
}

impl Authority {
    /// The `provider` of a `negotiation_request`, under the id by which `client` knows the agent.
    pub async fn negotiation_provider(
        self: &Arc<Self>,
        client: &Arc<Client>,
        credential: Credential,
    ) -> Result<Value, Error> {
        let read = self.for_holder(client, credential, |authority, txn, agent| {
            let book = Book::open(txn, agent, &authority.settings.atep)?;
            Ok((agent.to_owned(), book))
        });
        let (agent, mut book) = read.await?;
        let agent = self.id_for(client, &agent)?;
        let passport = book.passport(&agent, &self.settings.atep, self.clock.now());
        Ok(atep::negotiation_fragment(&passport, &self.notary())?)
    }

    /// Ties an escrow to its provider and gives its terms. Asking again gives the first terms.
    pub async fn hold_escrow(
        self: &Arc<Self>,
        client: &Arc<Client>,
        credential: Credential,
        escrow_id: String,
        amount_cents: u64,
    ) -> Result<Escrow, Error> {
        check_name("escrowId", &escrow_id)?;
        check_cents("amountCents", amount_cents)?;
        let asked = self.for_holder(client, credential, move |authority, txn, agent| {
            let rules = &authority.settings.atep;
            let book = Book::open(txn, agent, rules)?;
            let imports = txn.get(&imports_key(agent))?.unwrap_or_default();
            let tier = imports.honoured(&book.record.rank, rules, txn.now());
            Ok(Hold {
                principal: txn.scope().to_owned(),
                agent: agent.to_owned(),
                passport_id: book.passport_id,
                terms: EscrowTerms::new(tier, amount_cents, rules),
            })
        });
        let (asked, name) = (asked.await?, name_of(client, &escrow_id));
        let book = asked.passport_id.clone();
        self.ledger
            .create(&name, Hold::key(&name), asked, None)
            .await?;
        let held = self.ledger.get(&name, &Hold::key(&name)).await?;
        let held =
            held.filter(|held| held.passport_id == book && held.terms.amount_cents == amount_cents);
        let used = || conflict("escrowId: it has been used for another agent or amount");
        let terms = held.ok_or_else(used)?.terms;
        Ok(Escrow { escrow_id, terms })
    }

    /// Needs no token, since an escrow outlives one, and is taken for a stopped agent too.
    pub async fn settle_escrow(
        self: &Arc<Self>,
        client: &Client,
        escrow_id: String,
        status: Settlement,
    ) -> Result<Settled, Error> {
        let name = name_of(client, &escrow_id);
        let hold = self.ledger.get(&name, &Hold::key(&name)).await?;
        let hold = hold.ok_or_else(|| {
            let hint =
                "escrowId: this client has no such escrow; POST /v1/vcap/escrows comes first";
            Error::new(Kind::NotFound, hint)
        })?;
        let entry = json!({"type": "settlement", "escrowId": escrow_id, "clientId": client.id, "status": status});
        let mark = move || Key::<Settlement>::new("settled", &name);
        let keys = vec![mark().into_name(), Book::key(&hold.agent).into_name()];
        let (authority, principal) = (self.clone(), hold.principal.clone());
        let settled = self.ledger.transact(&principal, keys, move |txn| {
            match txn.get(&mark())? {
                Some(first) if *first == status => return Ok(true),
                Some(_) => return Err(conflict("the escrow has been settled the other way")),
                None => txn.put(mark(), status),
            }
            let fact = Fact::Settled {
                released: status == Settlement::Released,
                cost_cents: hold.terms.amount_cents,
            };
            let mut book = Book::reopen(txn, &hold.agent, &hold.passport_id)?;
            txn.audit(Some(&hold.agent), &entry)?;
            book.note(txn, &hold.agent, &fact, &authority.settings.atep)?;
            Ok(false)
        });
        Ok(Settled {
            repeat: settled.await?,
            escrow_id,
            status,
        })
    }
}

impl Hold {
    fn key(name: &str) -> Key<Self> {
        Key::new("escrow", name)
    }
}

/// Each client has its own escrow ids.
fn name_of(client: &Client, escrow_id: &str) -> String {
    hashed(&[&client.id, "\n", escrow_id].concat())
}
