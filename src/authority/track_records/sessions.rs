//! Sessions: the units of work that clients report.

use std::sync::Arc;

use serde::Serialize;
use serde_json::json;

use super::{TrackRecordService, check_cents};
use crate::atep::{self, SessionStatus, WorkLogEvent, WorkSession};
use crate::audit::{AuditEntryType, AuditEvent};
use crate::authority::callers::Client;
use crate::authority::credentials::PresentedCredential;
use crate::clock::DAY_MS;
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::model::track_record::StoredTrackRecord;
use crate::model::work_session::{WorkSessionLocator, work_session_key};

/// How long a session can be written to. Its lines in the log stay.
const SESSION_MS: i64 = 30 * DAY_MS;

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct SessionView {
    session_id: String,
    status: SessionStatus,
}

impl TrackRecordService {
    pub async fn open_session(
        self: &Arc<Self>,
        client: &Arc<Client>,
        credential: PresentedCredential,
    ) -> Result<SessionView, Error> {
        let session_id = hex::encode(crypto::random::<16>());
        let (id, client_id) = (session_id.clone(), client.id.clone());
        let opened = self.transact_for_agent(client, credential, move |service, txn, agent| {
            let (rules, mut session) = (&service.atep_rules, WorkSession::default());
            let mut book = StoredTrackRecord::open(txn, agent, rules)?;
            let (fact, until) = (
                book.record.next_session_event(),
                txn.now().plus_ms(SESSION_MS),
            );
            txn.audit(Some(agent), &entry(&id, &client_id, session.status))?;
            book.note_in(txn, agent, &fact, &mut session, rules)?;
            txn.put_until(work_session_key(&id), session, until);
            Ok(WorkSessionLocator {
                client: client_id.clone(),
                principal: txn.principal_id(),
                agent: agent.to_owned(),
                passport_id: book.passport_id,
                until,
            })
        });
        let (pointer, key) = (opened.await?, WorkSessionLocator::key(&session_id));
        self.transactions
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
        let host = url.map_or(Ok(None), atep::parse_host);
        let host = host.map_err(|why| Error::invalid(why).about("url"))?;
        let fact = move |session: &WorkSession| session.event(&event, host.as_deref());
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
        let fact = move |session: &WorkSession| session.transition_to(status, cost_cents);
        self.write_session(client, id, fact).await
    }

    /// A stopped agent's sessions are written to as well: they tell what has already happened.
    /// Another client's session is answered like one that does not exist.
    async fn write_session(
        self: &Arc<Self>,
        client: &Client,
        id: String,
        fact_for: impl Fn(&WorkSession) -> Result<WorkLogEvent, String> + Send + 'static,
    ) -> Result<SessionView, Error> {
        let unknown = || {
            Error::new(
                ErrorKind::NotFound,
                "this client has no session with this id",
            )
        };
        let pointer = self
            .transactions
            .get(&id, &WorkSessionLocator::key(&id))
            .await?;
        let at = pointer
            .filter(|it| it.client == client.id && self.clock.now() < it.until)
            .ok_or_else(unknown)?;
        let keys = vec![
            work_session_key(&id).into_name(),
            StoredTrackRecord::key(&at.agent).into_name(),
        ];
        let (service, principal) = (self.clone(), at.principal.clone());
        let written = self.transactions.transact(&principal, keys, move |txn| {
            let mut session = txn.cloned(&work_session_key(&id))?.ok_or_else(unknown)?;
            let mut book = StoredTrackRecord::reopen(txn, &at.agent, &at.passport_id)?;
            let fact = fact_for(&session).map_err(Error::conflict)?;
            if let WorkLogEvent::Status { status, .. } = fact
                && status.is_final()
            {
                txn.audit(Some(&at.agent), &entry(&id, &at.client, status))?;
            }
            let rules = &service.atep_rules;
            book.note_in(txn, &at.agent, &fact, &mut session, rules)?;
            let (session_id, status) = (id.clone(), session.status);
            txn.put_until(work_session_key(&id), session, at.until);
            Ok(SessionView { session_id, status })
        });
        written.await
    }
}

/// The audit chain cannot forget, so it gets no host and no cost.
fn entry(id: &str, client: &str, status: SessionStatus) -> AuditEvent {
    AuditEntryType::Session.with(json!({"sessionId": id, "clientId": client, "status": status}))
}
