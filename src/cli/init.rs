//! `attp init`.

use super::{ConfigFile, Failure, Outcome, say};
use crate::config::{check_url, create_private_file};
use crate::crypto;
use crate::model::principal::check_principal_id;

const TEMPLATE: &str = include_str!("init.toml");

#[derive(clap::Args)]
pub struct Options {
    /// The OIDC issuer whose tokens are exchanged, such as http://localhost:8080/realms/attp
    #[arg(long, value_name = "OIDC_URL")]
    issuer: Option<String>,
    #[command(flatten)]
    file: ConfigFile,
}

pub fn run(options: &Options) -> Outcome {
    // People paste the address of the discovery document too.
    let issuer = options.issuer.as_deref().map(|url| {
        url.trim()
            .trim_end_matches("/.well-known/openid-configuration")
    });
    if let Some(url) = issuer {
        check_url("--issuer", url)
            .map_err(|invalid| Failure::Usage(format!("--issuer {}", invalid.problem)))?;
    }
    let path = &options.file.config;
    if !create_private_file(path, &render(issuer))? {
        return Err(Failure::Usage(format!(
            "{} exists and was left as it is; move it, or name another with --config",
            path.display()
        )));
    }
    say(format!(
        "Wrote {}, with one client and two operators. Their secrets are in it.",
        path.display()
    ));
    say(match issuer {
        Some(_) => "Next: `attp check`, then `attp serve`.",
        None => "Next: fill in [[oidc]] or [[spiffe]], then `attp check` and `attp serve`.",
    });
    Ok(())
}

fn render(issuer: Option<&str>) -> String {
    let quoted = |text: &str| toml::Value::from(text).to_string();
    let url = issuer.unwrap_or("http://localhost:8080/realms/attp");
    let mut text = String::new();
    for line in TEMPLATE.lines() {
        // A line that starts with ? belongs to the issuer, and is a comment without one.
        let line = line.strip_prefix('?').map_or(line.to_owned(), |line| {
            format!("{}{line}", if issuer.is_some() { "" } else { "# " })
        });
        let secret = quoted(&hex::encode(crypto::random::<24>()));
        text += &line
            .replace("{secret}", &secret)
            .replace("{name}", &quoted(&name_for(url)))
            .replace("{issuer}", &quoted(url));
        text.push('\n');
    }
    text
}

/// A Keycloak realm's name, or else the host.
fn name_for(issuer: &str) -> String {
    let realm = issuer
        .split_once("/realms/")
        .map(|(_, realm)| realm.trim_end_matches('/').to_owned());
    let host = || url::Url::parse(issuer).ok()?.host_str().map(str::to_owned);
    realm
        .or_else(host)
        .filter(|name| check_principal_id(name).is_ok())
        .unwrap_or("main".into())
}
