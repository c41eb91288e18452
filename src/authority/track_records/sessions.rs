//! Sessions: the units of work that clients report.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::book::Book;
use super::{check_cents, conflict};
use crate::atep::{self, Fact, Session, SessionStatus};
use crate::authority::ledger::Key;
use crate::authority::{Authority, Client, Credential, Error, Kind};
use crate::clock::{DAY_MS, Time};
use crate::crypto;

/// How long a session can be written to. Its lines in the log stay.
const SESSION_MS: i64 = 30 * DAY_MS;

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct SessionView {
    session_id: String,
    status: SessionStatus,
}

/// Leads from a session's id to its partition, so that the id itself can say nothing.
#[derive(Serialize, Deserialize)]
struct Pointer {
    client: String,
    principal: String,
    agent: String,
    passport_id: String,
    until: Time,
}

impl Authority {
    pub async fn open_session(
        self: &Arc<Self>,
        client: &Arc<Client>,
        credential: Credential,
    ) -> Result<SessionView, Error> {
        let session_id = hex::encode(crypto::random::<16>());
        let (id, client_id) = (session_id.clone(), client.id.clone());
        let opened = self.for_holder(client, credential, move |authority, txn, agent| {
            let (rules, mut session) = (&authority.settings.atep, Session::default());
            let mut book = Book::open(txn, agent, rules)?;
            let (fact, until) = (book.record.open(), txn.now().plus_ms(SESSION_MS));
            txn.audit(Some(agent), &entry(&id, &client_id, session.status))?;
            book.note_in(txn, agent, &fact, &mut session, rules)?;
            txn.put_until(session_key(&id), session, until);
            Ok(Pointer {
                client: client_id.clone(),
                principal: txn.scope().to_owned(),
                agent: agent.to_owned(),
                passport_id: book.passport_id,
                until,
            })
        });
        let (pointer, key) = (opened.await?, Pointer::key(&session_id));
        self.ledger
            .create(&session_id, key, pointer, Some(SESSION_MS))
            .await?;
        let status = SessionStatus::Idle;
        Ok(SessionView { session_id, status })
    }

    /// Of `url`, only the host is kept.
    pub async fn add_event(
        self: &Arc<Self>,
        client: &Client,
        id: String,
        event: String,
        url: Option<&str>,
    ) -> Result<SessionView, Error> {
        atep::check_event_type(&event).map_err(|why| Error::invalid(why).about("type"))?;
        let host = url.map_or(Ok(None), atep::host_of);
        let host = host.map_err(|why| Error::invalid(why).about("url"))?;
        let fact = move |session: &Session| session.event(&event, host.as_deref());
        self.write_session(client, id, fact).await
    }

    pub async fn set_session_status(
        self: &Arc<Self>,
        client: &Client,
        id: String,
        status: SessionStatus,
        cost_cents: Option<u64>,
    ) -> Result<SessionView, Error> {
        if cost_cents.is_some() && !status.is_final() {
            return Err(Error::invalid("costCents: only with COMPLETED or FAILED"));
        }
        let cost_cents = cost_cents.unwrap_or(0);
        check_cents("costCents", cost_cents)?;
        let fact = move |session: &Session| session.move_to(status, cost_cents);
        self.write_session(client, id, fact).await
    }

    /// A stopped agent's sessions are written to as well: they tell what has already happened.
    /// Another client's session is answered like one that does not exist.
    async fn write_session(
        self: &Arc<Self>,
        client: &Client,
        id: String,
        fact_for: impl Fn(&Session) -> Result<Fact, String> + Send + 'static,
    ) -> Result<SessionView, Error> {
        let unknown = || Error::new(Kind::NotFound, "this client has no session with this id");
        let pointer = self.ledger.get(&id, &Pointer::key(&id)).await?;
        let at = pointer
            .filter(|it| it.client == client.id && self.clock.now() < it.until)
            .ok_or_else(unknown)?;
        let keys = vec![
            session_key(&id).into_name(),
            Book::key(&at.agent).into_name(),
        ];
        let (authority, principal) = (self.clone(), at.principal.clone());
        let written = self.ledger.transact(&principal, keys, move |txn| {
            let mut session = txn.cloned(&session_key(&id))?.ok_or_else(unknown)?;
            let mut book = Book::reopen(txn, &at.agent, &at.passport_id)?;
            let fact = fact_for(&session).map_err(conflict)?;
            if let Fact::Status { status, .. } = fact
                && status.is_final()
            {
                txn.audit(Some(&at.agent), &entry(&id, &at.client, status))?;
            }
            let rules = &authority.settings.atep;
            book.note_in(txn, &at.agent, &fact, &mut session, rules)?;
            let (session_id, status) = (id.clone(), session.status);
            txn.put_until(session_key(&id), session, at.until);
            Ok(SessionView { session_id, status })
        });
        written.await
    }
}

impl Pointer {
    fn key(session_id: &str) -> Key<Self> {
        Key::new("session-home", session_id)
    }
}

fn session_key(id: &str) -> Key<Session> {
    Key::new("session", id)
}

/// The audit chain cannot forget, so it gets no host and no cost.
fn entry(id: &str, client: &str, status: SessionStatus) -> impl Serialize {
    json!({"type": "session", "sessionId": id, "clientId": client, "status": status})
}
