//! `attp check`: everything that `serve` or `gateway` depends on, one line each.

use std::fmt::Display;
use std::path::Path;

use super::{Failure, Outcome, say};
use crate::authority::signing_keys::check_stored_keys;
use crate::clock::Clock;
use crate::config::{Config, ConfigError, GatewayConfig, store_kind, wiring};
use crate::crypto::Signer;
use crate::store::EmbeddedStore;

#[derive(Default)]
struct Report {
    problems: usize,
}

pub async fn run(path: &Path) -> Outcome {
    let document = Config::read_document(path)?;
    match GatewayConfig::is_gateway_document(&document) {
        true => gateway(GatewayConfig::from_document(&document)?).await,
        false => authority(Config::from_document_and_env(&document)?).await,
    }
}

async fn gateway(config: GatewayConfig) -> Outcome {
    let (mut report, gateway) = (Report::default(), &config.gateway);
    let summary = format!(
        "a gateway for {}, listening on {}",
        gateway.guard.0.public_url, config.listen
    );
    report.line("config", Ok::<_, String>(summary));
    config
        .warnings
        .iter()
        .for_each(|warning| warn("config", warning));
    report.line("authority", gateway.check_authority().await);
    for upstream in gateway.check_upstreams().await {
        report.line("upstream", upstream);
    }
    report.outcome()
}

async fn authority(mut config: Config) -> Outcome {
    let mut report = Report::default();
    report.line(
        "config",
        Ok::<_, String>(format!(
            "issuer {}, listening on {}",
            config.settings.issuer, config.listen
        )),
    );
    config
        .warnings
        .iter()
        .for_each(|warning| warn("config", warning));
    if config.settings.sources.is_empty() {
        warn(
            "config",
            "there is no [[oidc]] or [[spiffe]] entry, so no token can be exchanged",
        );
    }
    let vault = wiring::vault(&config);
    let signer = vault.as_ref().map(|vault| vault.root());
    report.line(
        "signing key",
        signer
            .as_ref()
            .map(|signer| format!("kid {}", signer.kid())),
    );
    report.line(
        "passport key",
        wiring::passport_key(&config).map(|key| format!("kid {}", key.kid())),
    );
    if let Ok(signer) = signer {
        report.line("store", store(&config, &**signer).await);
    }
    if let Ok(vault) = &vault
        && report.problems == 0
        && let Some(store) = wiring::idle_store(&config, &**vault.root())?
    {
        let active = check_stored_keys(vault, store, Clock::system()).await;
        report.line("active key", active.map(|kid| format!("kid {kid}")));
    }
    for (source, found) in wiring::verifier(&mut config, &Clock::system())?
        .check_sources()
        .await
    {
        report.line(&source, found);
    }
    if let Some(lists) = wiring::sanctions_lists(&config, &Clock::system()).await? {
        lists.refresh_due().await;
        for list in lists.statuses() {
            let holds = list.loaded.map(|loaded| loaded.0).unwrap_or_default();
            report.line(
                &format!("list {}", list.label),
                list.alarm.map_or(Ok(holds), Err),
            );
        }
    }
    for receiver in config.settings.receivers.iter() {
        report.line(
            &format!("receiver {}", receiver.name()),
            receiver.check().await,
        );
    }
    report.outcome()
}

async fn store(config: &Config, signer: &dyn Signer) -> Result<String, ConfigError> {
    store_kind::check_unchanged(config)?;
    let folder = config.data_dir.display();
    if let Some(redis) = wiring::redis(config, signer)? {
        let survey = redis.check_primaries().await?;
        for warning in survey.warnings {
            warn("store", warning);
        }
        Ok(format!("Redis answers at {}", survey.summary))
    } else if EmbeddedStore::is_in_use(&config.data_dir) {
        Ok(format!("embedded, in {folder}, and open in a running attp"))
    } else {
        EmbeddedStore::open(&config.data_dir, Clock::system())?;
        Ok(format!("embedded, in {folder}"))
    }
}

fn warn(what: &str, warning: impl Display) {
    say(format!("warning  {what}: {warning}"));
}

impl Report {
    fn outcome(self) -> Outcome {
        match self.problems {
            0 => Ok(()),
            1 => Err(Failure::Negative("1 problem".into())),
            problems => Err(Failure::Negative(format!("{problems} problems"))),
        }
    }

    fn line(&mut self, what: &str, result: Result<String, impl Display>) {
        match result {
            Ok(found) => say(format!("ok       {what}: {found}")),
            Err(problem) => {
                self.problems += 1;
                say(format!("PROBLEM  {what}: {problem}"));
            }
        }
    }
}
