//! `attp check`: checks everything that `serve` or `gateway` depends on, and prints a line for
//! each.

use std::fmt::Display;
use std::path::Path;

use super::{CommandError, CommandResult, print_line};
use crate::authority::signing_keys::check_stored_keys;
use crate::clock::Clock;
use crate::config::{Config, ConfigError, GatewayConfig, store_kind, wiring};
use crate::crypto::Signer;
use crate::store::EmbeddedStore;

/// Prints the result of each check, and counts the problems.
#[derive(Default)]
struct CheckReport {
    problems: usize,
}

pub async fn run(path: &Path) -> CommandResult {
    let document = Config::read_document(path)?;
    match GatewayConfig::is_gateway_document(&document) {
        true => check_gateway(GatewayConfig::from_document(&document)?).await,
        false => check_authority(Config::from_document_and_env(&document)?).await,
    }
}

async fn check_gateway(config: GatewayConfig) -> CommandResult {
    let (mut report, gateway) = (CheckReport::default(), &config.gateway);
    let summary = format!(
        "a gateway for {}, listening on {}",
        gateway.guard.0.public_url, config.listen
    );
    report.record("config", Ok::<_, String>(summary));
    config
        .warnings
        .iter()
        .for_each(|warning| print_warning("config", warning));
    report.record("authority", gateway.check_authority().await);
    for upstream in gateway.check_upstreams().await {
        report.record("upstream", upstream);
    }
    report.into_result()
}

async fn check_authority(mut config: Config) -> CommandResult {
    let mut report = CheckReport::default();
    report.record(
        "config",
        Ok::<_, String>(format!(
            "issuer {}, listening on {}",
            config.settings.issuer, config.listen
        )),
    );
    config
        .warnings
        .iter()
        .for_each(|warning| print_warning("config", warning));
    if config.settings.sources.is_empty() {
        print_warning(
            "config",
            "there is no [[oidc]] or [[spiffe]] entry, so no token can be exchanged",
        );
    }
    let vault = wiring::open_key_vault(&config);
    let signer = vault.as_ref().map(|vault| vault.root());
    report.record(
        "signing key",
        signer
            .as_ref()
            .map(|signer| format!("kid {}", signer.kid())),
    );
    report.record(
        "passport key",
        wiring::load_passport_key(&config).map(|key| format!("kid {}", key.kid())),
    );
    if let Ok(signer) = signer {
        report.record("store", check_store(&config, &**signer).await);
    }
    if let Ok(vault) = &vault
        && report.problems == 0
        && let Some(store) = wiring::open_store_unless_in_use(&config, &**vault.root())?
    {
        let active = check_stored_keys(vault, store, Clock::system()).await;
        report.record("active key", active.map(|kid| format!("kid {kid}")));
    }
    for (source, result) in wiring::build_verifier(&mut config, &Clock::system())?
        .check_sources()
        .await
    {
        report.record(&source, result);
    }
    if let Some(lists) = wiring::open_sanctions_lists(&config, &Clock::system()).await? {
        lists.refresh_due().await;
        for list in lists.statuses() {
            let summary = list.loaded.map(|loaded| loaded.0).unwrap_or_default();
            report.record(
                &format!("list {}", list.label),
                list.alarm.map_or(Ok(summary), Err),
            );
        }
    }
    for receiver in config.settings.receivers.iter() {
        report.record(
            &format!("receiver {}", receiver.name()),
            receiver.check_reachable().await,
        );
    }
    report.into_result()
}

async fn check_store(config: &Config, signer: &dyn Signer) -> Result<String, ConfigError> {
    store_kind::check_unchanged(config)?;
    let folder = config.data_dir.display();
    if let Some(redis) = wiring::open_redis(config, signer)? {
        let preflight = redis.check_primaries().await?;
        for warning in preflight.warnings {
            print_warning("store", warning);
        }
        Ok(format!("Redis answers at {}", preflight.summary))
    } else if EmbeddedStore::is_in_use(&config.data_dir) {
        Ok(format!("embedded, in {folder}, and open in a running attp"))
    } else {
        EmbeddedStore::open(&config.data_dir, Clock::system())?;
        Ok(format!("embedded, in {folder}"))
    }
}

fn print_warning(subject: &str, warning: impl Display) {
    print_line(format!("warning  {subject}: {warning}"));
}

impl CheckReport {
    fn into_result(self) -> CommandResult {
        match self.problems {
            0 => Ok(()),
            1 => Err(CommandError::Failed("1 problem".into())),
            problems => Err(CommandError::Failed(format!("{problems} problems"))),
        }
    }

    fn record(&mut self, subject: &str, result: Result<String, impl Display>) {
        match result {
            Ok(summary) => print_line(format!("ok       {subject}: {summary}")),
            Err(problem) => {
                self.problems += 1;
                print_line(format!("PROBLEM  {subject}: {problem}"));
            }
        }
    }
}
