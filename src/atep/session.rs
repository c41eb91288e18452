//! A work session and its status transitions (section 5.4).

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::WorkLogEvent;

const MAX_EVENTS: u32 = 10_000;
const MAX_TYPE_BYTES: usize = 64;
const MAX_HOST_BYTES: usize = 253;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum SessionStatus {
    #[default]
    Idle,
    Running,
    Completed,
    Failed,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WorkSession {
    /// Counts from 1 within its track record.
    pub number: u64,
    pub status: SessionStatus,
    pub(super) events: u32,
    /// The domains and task types already counted, since a session counts once for each.
    pub(super) domains: BTreeSet<String>,
    pub(super) tasks: BTreeSet<String>,
}

impl SessionStatus {
    pub fn is_final(self) -> bool {
        matches!(self, Self::Completed | Self::Failed)
    }
}

impl WorkSession {
    /// Builds the log event for a client's event, or returns why the session accepts no more.
    pub fn event(&self, event: &str, host: Option<&str>) -> Result<WorkLogEvent, String> {
        if self.status.is_final() {
            return Err("the session is over, and takes no more events".into());
        }
        if self.events >= MAX_EVENTS {
            return Err("the limit is 10,000 events in one session".into());
        }
        // Section 5.2: only navigation shows where an agent has worked.
        let host = host.filter(|_| event.eq_ignore_ascii_case("NAVIGATE"));
        Ok(WorkLogEvent::Event {
            session: self.number,
            event: event.to_owned(),
            host: host.map(str::to_owned),
        })
    }

    /// Builds the log event for a status change, or returns why the change is not allowed.
    pub fn transition_to(
        &self,
        status: SessionStatus,
        cost_cents: u64,
    ) -> Result<WorkLogEvent, String> {
        if self.status.is_final() || [SessionStatus::Idle, self.status].contains(&status) {
            return Err(format!(
                "the session is {}, and its status only moves forward: IDLE, RUNNING, and then \
                 COMPLETED or FAILED",
                format!("{:?}", self.status).to_uppercase()
            ));
        }
        Ok(WorkLogEvent::Status {
            session: self.number,
            status,
            cost_cents,
        })
    }
}

pub fn check_event_type(text: &str) -> Result<(), String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_.:-".contains(&byte);
    if (1..=MAX_TYPE_BYTES).contains(&text.len()) && text.bytes().all(is_allowed) {
        return Ok(());
    }
    Err("must be 1 to 64 ASCII letters, digits, or any of _ . : -".into())
}

/// The lower-case host of `url`, or `None` for a URL such as `about:blank`. An error never quotes
/// the URL, which may hold a secret.
pub fn parse_host(url: &str) -> Result<Option<String>, String> {
    let url = url::Url::parse(url).map_err(|error| format!("not an absolute URL: {error}"))?;
    let host = url.host_str().unwrap_or_default().trim_end_matches('.');
    if host.len() > MAX_HOST_BYTES {
        return Err("its host is longer than the limit of 253 bytes".into());
    }
    Ok((!host.is_empty()).then(|| host.to_ascii_lowercase()))
}

#[cfg(test)]
mod tests {
    use super::SessionStatus::*;
    use super::*;

    #[test]
    fn only_a_urls_host_is_kept() {
        for (url, host) in [
            (
                "https://u:pw@Shop.Example.:8443/a?k=1#f",
                Some("shop.example"),
            ),
            ("https://bücher.example/", Some("xn--bcher-kva.example")),
            ("http://[::1]/", Some("[::1]")),
            ("about:blank", None),
        ] {
            assert_eq!(parse_host(url).unwrap().as_deref(), host);
        }
        assert!(
            !parse_host("/pay?key=s3cret")
                .unwrap_err()
                .contains("s3cret")
        );
        assert!(parse_host(&format!("https://{}example/", "a.".repeat(130))).is_err());
    }

    #[test]
    fn a_status_only_moves_forward() {
        let all = [Idle, Running, Completed, Failed];
        for (status, allowed) in [
            (Idle, &all[1..]),
            (Running, &all[2..]),
            (Completed, &[]),
            (Failed, &[]),
        ] {
            let session = WorkSession {
                status,
                ..WorkSession::default()
            };
            for next in all {
                assert_eq!(
                    session.transition_to(next, 0).is_ok(),
                    allowed.contains(&next)
                );
            }
            assert_eq!(session.event("CLICK", None).is_ok(), !allowed.is_empty());
        }
    }
}
