//! Encodes an event as a Security Event Token (RFC 8417) or as a Standard Webhooks message.

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use reqwest::RequestBuilder;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use serde_json::{Value, json};

use super::EventService;
use crate::audit::{AuditEntryType, SYSTEM_CHAIN};
use crate::clock::Time;
use crate::crypto::jws;
use crate::error::Error;
use crate::txn::outbox::OutboxEvent;

const CAEP_TYPE_PREFIX: &str = "https://schemas.openid.net/secevent/caep/event-type/";
const ATTP_TYPE_PREFIX: &str = "urn:attp:event-type:";

/// How events are encoded and signed for a receiver.
pub enum EventFormat {
    /// A Security Event Token, signed with the authority's key.
    Set { audience: String },
    /// A Standard Webhooks message, signed with an HMAC of the shared secret.
    Webhook { secret: Vec<u8> },
}

/// An event's payload: the audit entry, with its `chain` and `position`.
pub struct EventData(Value);

impl EventFormat {
    /// Adds the event's headers and signed body to `request`. Each attempt is signed again, so that
    /// a retry has a fresh timestamp and the current key.
    pub(super) fn encode_request(
        &self,
        request: RequestBuilder,
        service: &EventService,
        event: &OutboxEvent,
    ) -> Result<RequestBuilder, Error> {
        let (data, now) = (EventData::parse(event), service.clock.now().seconds());
        Ok(match self {
            Self::Set { audience } => {
                let issuer = &service.issuer;
                let (name, members) = data.to_security_event(event.at);
                let claims = json!({
                    "iss": issuer, "aud": audience, "iat": now, "jti": event.id, "txn": event.id,
                    "sub_id": data.subject_identifier(issuer), "events": {name: members},
                });
                request
                    .header(CONTENT_TYPE, "application/secevent+jwt")
                    .header(ACCEPT, "application/json")
                    .body(jws::sign(
                        &*service.signing_keys.signer()?,
                        "secevent+jwt",
                        &claims,
                    )?)
            }
            Self::Webhook { secret } => {
                let name = format!("attp.{}", data.entry_type());
                let body = json!({"type": name, "timestamp": event.at, "data": data.0});
                let (body, key) = (body.to_string(), hmac::Key::new(hmac::HMAC_SHA256, secret));
                let tag = hmac::sign(&key, format!("{}.{now}.{body}", event.id).as_bytes());
                request
                    .header(CONTENT_TYPE, "application/json")
                    .header("webhook-id", &event.id)
                    .header("webhook-timestamp", now)
                    .header("webhook-signature", format!("v1,{}", STANDARD.encode(tag)))
                    .body(body)
            }
        })
    }
}

impl EventData {
    pub fn parse(event: &OutboxEvent) -> Self {
        Self(serde_json::from_str(&event.data).unwrap_or_default())
    }

    pub fn agent_id(&self) -> Option<String> {
        self.string_at("/agentId").map(str::to_owned)
    }

    fn entry_type(&self) -> &str {
        self.string_at("/type").unwrap_or_default()
    }

    fn string_at(&self, pointer: &str) -> Option<&str> {
        self.0.pointer(pointer)?.as_str()
    }

    /// The subject identifier (RFC 9493): the agent if the event has one, otherwise the principal,
    /// otherwise the authority itself.
    fn subject_identifier(&self, issuer: &str) -> Value {
        match (self.string_at("/agentId"), self.string_at("/chain")) {
            (Some(agent), _) => json!({"format": "iss_sub", "iss": issuer, "sub": agent}),
            (None, None | Some(SYSTEM_CHAIN)) => json!({"format": "uri", "uri": issuer}),
            (None, Some(principal)) => {
                json!({"format": "complex", "tenant": {"format": "opaque", "id": principal}})
            }
        }
    }

    /// The event type URI and payload for the `events` claim. Uses a CAEP type where one fits. The
    /// `attp` member holds the whole audit entry.
    fn to_security_event(&self, at: Time) -> (String, Value) {
        use AuditEntryType::{Anomaly, Delete, Freeze, Kill, Level, Quarantine, Revoke};
        let level = |name| self.0.get(name).and_then(Value::as_u64).unwrap_or(0);
        let (name, mut event) = match AuditEntryType::of_entry(&self.0) {
            Some(Kill | Revoke | Quarantine | Delete | Freeze) => {
                (format!("{CAEP_TYPE_PREFIX}session-revoked"), json!({}))
            }
            Some(Level) => {
                let (from, to) = (level("from"), level("to"));
                let members = json!({
                    "namespace": "ATTP",
                    "previous_level": format!("L{from}"),
                    "current_level": format!("L{to}"),
                    "change_direction": if to > from { "increase" } else { "decrease" },
                });
                (format!("{CAEP_TYPE_PREFIX}assurance-level-change"), members)
            }
            Some(Anomaly) => {
                let is_critical = self.0.get("critical") == Some(&Value::Bool(true));
                let members = json!({
                    "principal": "AGENT",
                    "current_level": if is_critical { "HIGH" } else { "MEDIUM" },
                });
                (format!("{CAEP_TYPE_PREFIX}risk-level-change"), members)
            }
            _ => (
                format!("{ATTP_TYPE_PREFIX}{}", self.entry_type()),
                json!({}),
            ),
        };
        let initiator = match self.string_at("/by/role") {
            Some("operator") => "admin",
            Some(_) => "user",
            None => "policy",
        };
        let reason = self
            .string_at("/reason")
            .filter(|reason| !reason.is_empty());
        let reason = reason
            .or(self.string_at("/cause"))
            .unwrap_or(self.entry_type());
        if let Some(members) = event.as_object_mut() {
            members.insert("event_timestamp".into(), at.seconds().into());
            members.insert("initiating_entity".into(), initiator.into());
            members.insert("reason_admin".into(), json!({"en": reason}));
            members.insert("attp".into(), self.0.clone());
        }
        (name, event)
    }
}
