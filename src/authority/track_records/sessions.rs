//! Work sessions: the units of an agent's work that clients report.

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

/// How long a session accepts updates. Its entries in the work log are kept afterwards.
const SESSION_LIFETIME_MS: i64 = 30 * DAY_MS;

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
            let mut track_record = StoredTrackRecord::load_or_create(txn, agent, rules)?;
            let (event, until) = (
                track_record.record.next_session_event(),
                txn.now().plus_ms(SESSION_LIFETIME_MS),
            );
            txn.audit(
                Some(agent),
                &session_audit_event(&id, &client_id, session.status),
            )?;
            track_record.record_session_event(txn, agent, &event, &mut session, rules)?;
            txn.put_until(work_session_key(&id), session, until);
            Ok(WorkSessionLocator {
                client: client_id.clone(),
                principal: txn.principal_id(),
                agent: agent.to_owned(),
                passport_id: track_record.passport_id,
                until,
            })
        });
        let (locator, key) = (opened.await?, WorkSessionLocator::key(&session_id));
        self.transactions
            .create(&session_id, key, locator, Some(SESSION_LIFETIME_MS))
            .await?;
        let status = SessionStatus::Idle;
        Ok(SessionView { session_id, status })
    }

    /// Records an event in a session. Only the host of `url` is stored.
    pub async fn add_session_event(
        self: &Arc<Self>,
        client: &Client,
        id: String,
        event_type: String,
        url: Option<&str>,
    ) -> Result<SessionView, Error> {
        atep::check_event_type(&event_type)
            .map_err(|why| Error::invalid(why).with_hint_prefix("type"))?;
        let host = url.map_or(Ok(None), atep::parse_host);
        let host = host.map_err(|why| Error::invalid(why).with_hint_prefix("url"))?;
        let make_event = move |session: &WorkSession| session.event(&event_type, host.as_deref());
        self.update_session(client, id, make_event).await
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
        let make_event = move |session: &WorkSession| session.transition_to(status, cost_cents);
        self.update_session(client, id, make_event).await
    }

    /// Applies the event that `make_event` returns to one of `client`'s sessions. This works even
    /// if the agent is stopped, because a session reports what has already happened. Another
    /// client's session gets the same error as one that does not exist.
    async fn update_session(
        self: &Arc<Self>,
        client: &Client,
        id: String,
        make_event: impl Fn(&WorkSession) -> Result<WorkLogEvent, String> + Send + 'static,
    ) -> Result<SessionView, Error> {
        let unknown = || {
            Error::new(
                ErrorKind::NotFound,
                "this client has no session with this id",
            )
        };
        let locator = self
            .transactions
            .get(&id, &WorkSessionLocator::key(&id))
            .await?;
        let locator = locator
            .filter(|it| it.client == client.id && self.clock.now() < it.until)
            .ok_or_else(unknown)?;
        let keys = vec![
            work_session_key(&id).into_name(),
            StoredTrackRecord::key(&locator.agent).into_name(),
        ];
        let (service, principal) = (self.clone(), locator.principal.clone());
        let written = self.transactions.transact(&principal, keys, move |txn| {
            let mut session = txn
                .get_cloned(&work_session_key(&id))?
                .ok_or_else(unknown)?;
            let mut track_record =
                StoredTrackRecord::load_for_passport(txn, &locator.agent, &locator.passport_id)?;
            let event = make_event(&session).map_err(Error::conflict)?;
            if let WorkLogEvent::Status { status, .. } = event
                && status.is_final()
            {
                txn.audit(
                    Some(&locator.agent),
                    &session_audit_event(&id, &locator.client, status),
                )?;
            }
            let rules = &service.atep_rules;
            track_record.record_session_event(txn, &locator.agent, &event, &mut session, rules)?;
            let (session_id, status) = (id.clone(), session.status);
            txn.put_until(work_session_key(&id), session, locator.until);
            Ok(SessionView { session_id, status })
        });
        written.await
    }
}

/// The audit entry for a session's status. It omits hosts and costs, because audit entries cannot
/// be deleted.
fn session_audit_event(id: &str, client: &str, status: SessionStatus) -> AuditEvent {
    AuditEntryType::Session.with(json!({"sessionId": id, "clientId": client, "status": status}))
}
