//! `[[receivers]]`: the endpoints that get events, as Security Event Tokens or webhooks.

use std::path::Path;

use reqwest::header::HeaderValue;
use serde::Deserialize;

use super::{InvalidSetting, SecretSetting, check_identifier, check_url, value_in_range};
use crate::authority::events::{EventFormat, EventReceiver};
use crate::clock::HOUR_MS;
use crate::crypto;
use crate::model::principal::check_principal_id;
use crate::outgoing::{DamagedBlocks, is_loopback, read_ca_file};
use crate::txn::outbox::{EventSubscription, EventTopic};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReceiverTable {
    name: String,
    url: Option<String>,
    url_file: Option<String>,
    url_env: Option<String>,
    format: FormatName,
    audience: Option<String>,
    secret: Option<String>,
    secret_file: Option<String>,
    secret_env: Option<String>,
    token: Option<String>,
    token_file: Option<String>,
    token_env: Option<String>,
    ca_file: Option<String>,
    events: Option<Vec<EventTopic>>,
    principals: Option<Vec<String>>,
    keep_hours: Option<u32>,
    max_backlog: Option<u64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum FormatName {
    Set,
    Webhook,
}

pub fn build(
    tables: Vec<ReceiverTable>,
    directory: &Path,
    warnings: &mut Vec<String>,
) -> Result<Vec<EventReceiver>, InvalidSetting> {
    let mut receivers: Vec<EventReceiver> = Vec::new();
    for (n, table) in tables.into_iter().enumerate() {
        let in_entry = |invalid: InvalidSetting| invalid.in_table(format!("receivers[{n}]"));
        if receivers.iter().any(|other| other.name() == table.name) {
            return Err(in_entry(InvalidSetting::new(
                "name",
                "another receiver has this name",
            )));
        }
        receivers.push(table.build(directory, warnings).map_err(in_entry)?);
    }
    Ok(receivers)
}

impl ReceiverTable {
    fn build(
        self,
        directory: &Path,
        warnings: &mut Vec<String>,
    ) -> Result<EventReceiver, InvalidSetting> {
        let subscription = self.subscription()?;
        let secret = |key, value, file, env| SecretSetting {
            key,
            value,
            file,
            env,
        };
        let url = secret("url", self.url, self.url_file, self.url_env).required(directory)?;
        check_url("url", &url)?;
        let url = url::Url::parse(&url).map_err(|error| InvalidSetting::new("url", error))?;
        if url.scheme() == "http" && !is_loopback(&url) {
            let name = self.name;
            warnings.push(format!("the receiver {name} gets its events without TLS"));
        }
        let webhook_secret = secret("secret", self.secret, self.secret_file, self.secret_env);
        let format = build_format(self.format, self.audience, webhook_secret, directory)?;
        let token = secret("token", self.token, self.token_file, self.token_env);
        let authorization = token.optional(directory)?.map(bearer_header).transpose()?;
        let roots = (self.ca_file)
            .map(|file| read_ca_file(&directory.join(file), DamagedBlocks::Refuse))
            .transpose()
            .map_err(|problem| InvalidSetting::new("ca_file", problem))?;
        let max_backlog = value_in_range("max_backlog", self.max_backlog, 100_000, 1..=1_000_000)?;
        let roots = roots.unwrap_or_default();
        EventReceiver::new(
            subscription,
            format,
            url,
            authorization,
            &roots,
            max_backlog,
        )
        .map_err(|problem| InvalidSetting::new("url", problem))
    }

    fn subscription(&self) -> Result<EventSubscription, InvalidSetting> {
        // The name is used as a metric label and in store keys.
        let is_plain = |b: u8| b.is_ascii_alphanumeric() || b"-_.".contains(&b);
        if !(1..=64).contains(&self.name.len()) || !self.name.bytes().all(is_plain) {
            return Err(InvalidSetting::new(
                "name",
                "must be 1 to 64 letters, digits, dots, hyphens or underscores",
            ));
        }
        let keep_hours = value_in_range("keep_hours", self.keep_hours, 72, 1..=720)?;
        let empty = |key| {
            Err(InvalidSetting::new(
                key,
                "is empty; leave it out to get all",
            ))
        };
        if self.events.as_ref().is_some_and(Vec::is_empty) {
            return empty("events");
        }
        if self.principals.as_ref().is_some_and(Vec::is_empty) {
            return empty("principals");
        }
        for principal in self.principals.iter().flatten() {
            check_principal_id(principal).map_err(|it| InvalidSetting::new("principals", it))?;
        }
        Ok(EventSubscription {
            receiver: self.name.clone(),
            topics: self
                .events
                .clone()
                .unwrap_or_else(|| EventTopic::ALL.into()),
            principals: self.principals.clone(),
            keep_ms: i64::from(keep_hours) * HOUR_MS,
        })
    }
}

fn build_format(
    name: FormatName,
    audience: Option<String>,
    secret: SecretSetting<'_>,
    directory: &Path,
) -> Result<EventFormat, InvalidSetting> {
    match (name, audience) {
        (FormatName::Set, None) => Err(InvalidSetting::new(
            "audience",
            "is missing; give the `aud` that the receiver expects",
        )),
        (FormatName::Set, Some(audience)) => match secret.optional(directory)? {
            None => check_identifier("audience", &audience).map(|()| EventFormat::Set { audience }),
            Some(_) => Err(InvalidSetting::new(
                "secret",
                "is only for format = \"webhook\"; a bearer token goes in `token`",
            )),
        },
        (FormatName::Webhook, Some(_)) => Err(InvalidSetting::new(
            "audience",
            "is only for format = \"set\"",
        )),
        (FormatName::Webhook, None) => {
            let text = secret.required(directory)?;
            let secret = crypto::from_any_base64(text.strip_prefix("whsec_").unwrap_or(&text));
            match secret.filter(|secret| (24..=64).contains(&secret.len())) {
                Some(secret) => Ok(EventFormat::Webhook { secret }),
                None => Err(InvalidSetting::new(
                    "secret",
                    "must be whsec_ and 24 to 64 bytes in base64, as from `openssl rand -base64 32`",
                )),
            }
        }
    }
}

fn bearer_header(token: String) -> Result<HeaderValue, InvalidSetting> {
    let value = HeaderValue::try_from(format!("Bearer {token}"));
    let mut value =
        value.map_err(|_| InvalidSetting::new("token", "cannot be sent in a header"))?;
    value.set_sensitive(true);
    Ok(value)
}
