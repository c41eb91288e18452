//! `attp init`: writes a commented attp.toml with fresh secrets.

use super::{CommandError, CommandResult, ConfigFileArg, print_line};
use crate::config::{check_url, create_private_file};
use crate::crypto;
use crate::model::principal::check_principal_id;

const TEMPLATE: &str = include_str!("init.toml");

#[derive(clap::Args)]
pub struct InitArgs {
    /// The OIDC issuer whose tokens are exchanged, such as http://localhost:8080/realms/attp
    #[arg(long, value_name = "OIDC_URL")]
    issuer: Option<String>,
    #[command(flatten)]
    file: ConfigFileArg,
}

pub fn run(args: &InitArgs) -> CommandResult {
    // Accept the URL of the discovery document too, which users often paste as the issuer.
    let issuer = args.issuer.as_deref().map(|url| {
        url.trim()
            .trim_end_matches("/.well-known/openid-configuration")
    });
    if let Some(url) = issuer {
        check_url("--issuer", url)
            .map_err(|invalid| CommandError::Usage(format!("--issuer {}", invalid.problem)))?;
    }
    let path = &args.file.config;
    if !create_private_file(path, &render_template(issuer))? {
        return Err(CommandError::Usage(format!(
            "{} exists and was left as it is; move it, or name another with --config",
            path.display()
        )));
    }
    print_line(format!(
        "Wrote {}, with one client and two operators. Their secrets are in it.",
        path.display()
    ));
    print_line(match issuer {
        Some(_) => "Next: `attp check`, then `attp serve`.",
        None => "Next: fill in [[oidc]] or [[spiffe]], then `attp check` and `attp serve`.",
    });
    Ok(())
}

fn render_template(issuer: Option<&str>) -> String {
    let quoted = |text: &str| toml::Value::from(text).to_string();
    let url = issuer.unwrap_or("http://localhost:8080/realms/attp");
    let mut text = String::new();
    for line in TEMPLATE.lines() {
        // A template line that starts with `?` configures the issuer. It is commented out if no
        // issuer was given.
        let line = line.strip_prefix('?').map_or(line.to_owned(), |line| {
            format!("{}{line}", if issuer.is_some() { "" } else { "# " })
        });
        let secret = quoted(&hex::encode(crypto::random::<24>()));
        text += &line
            .replace("{secret}", &secret)
            .replace("{name}", &quoted(&source_name_for(url)))
            .replace("{issuer}", &quoted(url));
        text.push('\n');
    }
    text
}

/// The name of the `[[oidc]]` entry: the Keycloak realm, or else the issuer's host. It is `main` if
/// that is not a valid principal id.
fn source_name_for(issuer: &str) -> String {
    let realm = issuer
        .split_once("/realms/")
        .map(|(_, realm)| realm.trim_end_matches('/').to_owned());
    let host = || url::Url::parse(issuer).ok()?.host_str().map(str::to_owned);
    realm
        .or_else(host)
        .filter(|name| check_principal_id(name).is_ok())
        .unwrap_or("main".into())
}
