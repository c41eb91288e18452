//! An event as a Security Event Token (RFC 8417) or as a Standard Webhook.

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

const CAEP: &str = "https://schemas.openid.net/secevent/caep/event-type/";
const OURS: &str = "urn:attp:event-type:";

pub enum EventFormat {
    Set { audience: String },
    Webhook { secret: Vec<u8> },
}

/// What an event says.
pub struct EventData(Value);

impl EventFormat {
    /// Signs anew for each attempt, so that a late one has a fresh time and today's key.
    pub(super) fn fill(
        &self,
        request: RequestBuilder,
        service: &EventService,
        event: &OutboxEvent,
    ) -> Result<RequestBuilder, Error> {
        let (facts, now) = (EventData::of(event), service.clock.now().seconds());
        Ok(match self {
            Self::Set { audience } => {
                let issuer = &service.issuer;
                let (name, members) = facts.as_security_event(event.at);
                let claims = json!({
                    "iss": issuer, "aud": audience, "iat": now, "jti": event.id, "txn": event.id,
                    "sub_id": facts.subject(issuer), "events": {name: members},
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
                let name = format!("attp.{}", facts.kind());
                let body = json!({"type": name, "timestamp": event.at, "data": facts.0});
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
    pub fn of(event: &OutboxEvent) -> Self {
        Self(serde_json::from_str(&event.data).unwrap_or_default())
    }

    pub fn agent_id(&self) -> Option<String> {
        self.text("/agentId").map(str::to_owned)
    }

    fn kind(&self) -> &str {
        self.text("/type").unwrap_or_default()
    }

    fn text(&self, pointer: &str) -> Option<&str> {
        self.0.pointer(pointer)?.as_str()
    }

    /// The agent, or else the principal, or else the whole authority (RFC 9493).
    fn subject(&self, issuer: &str) -> Value {
        match (self.text("/agentId"), self.text("/chain")) {
            (Some(agent), _) => json!({"format": "iss_sub", "iss": issuer, "sub": agent}),
            (None, None | Some(SYSTEM_CHAIN)) => json!({"format": "uri", "uri": issuer}),
            (None, Some(principal)) => {
                json!({"format": "complex", "tenant": {"format": "opaque", "id": principal}})
            }
        }
    }

    /// The event's type and members: CAEP's where one fits, with the whole entry as `attp`.
    fn as_security_event(&self, at: Time) -> (String, Value) {
        use AuditEntryType::{Anomaly, Delete, Freeze, Kill, Level, Quarantine, Revoke};
        let level = |name| self.0.get(name).and_then(Value::as_u64).unwrap_or(0);
        let (name, mut event) = match AuditEntryType::of_entry(&self.0) {
            Some(Kill | Revoke | Quarantine | Delete | Freeze) => {
                (format!("{CAEP}session-revoked"), json!({}))
            }
            Some(Level) => {
                let (from, to) = (level("from"), level("to"));
                let members = json!({
                    "namespace": "ATTP",
                    "previous_level": format!("L{from}"),
                    "current_level": format!("L{to}"),
                    "change_direction": if to > from { "increase" } else { "decrease" },
                });
                (format!("{CAEP}assurance-level-change"), members)
            }
            Some(Anomaly) => {
                let is_critical = self.0.get("critical") == Some(&Value::Bool(true));
                let members = json!({
                    "principal": "AGENT",
                    "current_level": if is_critical { "HIGH" } else { "MEDIUM" },
                });
                (format!("{CAEP}risk-level-change"), members)
            }
            _ => (format!("{OURS}{}", self.kind()), json!({})),
        };
        let initiator = match self.text("/by/role") {
            Some("operator") => "admin",
            Some(_) => "user",
            None => "policy",
        };
        let reason = self.text("/reason").filter(|reason| !reason.is_empty());
        let reason = reason.or(self.text("/cause")).unwrap_or(self.kind());
        if let Some(members) = event.as_object_mut() {
            members.insert("event_timestamp".into(), at.seconds().into());
            members.insert("initiating_entity".into(), initiator.into());
            members.insert("reason_admin".into(), json!({"en": reason}));
            members.insert("attp".into(), self.0.clone());
        }
        (name, event)
    }
}
