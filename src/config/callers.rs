//! `[[clients]]` and `[[operators]]`: the OAuth clients and operators that may call the authority.

use std::path::Path;

use serde::Deserialize;

use super::{InvalidSetting, MIN_SECRET_BYTES, SecretSetting, check_identifier};
use crate::authority::callers::{Callers, Client};
use crate::authority::pseudonyms::PseudonymCipher;
use crate::authority::sources::IdentitySource;
use crate::identity::OidcIssuer;

/// A shorter secret could be guessed, and gets a warning.
const SHORT_SECRET_BYTES: usize = 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClientTable {
    id: String,
    secret: Option<String>,
    secret_file: Option<String>,
    secret_env: Option<String>,
    #[serde(default)]
    audiences: Vec<String>,
    mapper_for: Option<String>,
    #[serde(default)]
    pseudonymous: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OperatorTable {
    id: String,
    token: Option<String>,
    token_file: Option<String>,
    token_env: Option<String>,
}

pub fn build(
    clients: Vec<ClientTable>,
    operators: Vec<OperatorTable>,
    sources: &[IdentitySource],
    directory: &Path,
    warnings: &mut Vec<String>,
) -> Result<Callers, InvalidSetting> {
    let mut callers = Callers::default();
    let mut warn_if_short = |who: &str, id: &str, secret: &str| {
        if secret.len() < SHORT_SECRET_BYTES {
            warnings.push(format!(
                "{who} {id} has a secret short enough to guess; use 32 random characters"
            ));
        }
    };
    for (n, table) in clients.into_iter().enumerate() {
        let in_entry = |invalid: InvalidSetting| invalid.in_table(format!("clients[{n}]"));
        let (client, secret) = table.resolve(sources, directory).map_err(in_entry)?;
        if callers.clients().any(|other| other.id == client.id) {
            return Err(in_entry(InvalidSetting::new(
                "id",
                "another client has this id",
            )));
        }
        let shares_pseudonymous_audience = |other: &Client| {
            (client.pseudonymous || other.pseudonymous) && other.has_any_audience(&client.audiences)
        };
        if callers
            .clients()
            .any(|other| shares_pseudonymous_audience(other))
        {
            return Err(in_entry(InvalidSetting::new(
                "audiences",
                "a pseudonymous client cannot share an audience with another",
            )));
        }
        warn_if_short("client", &client.id, &secret);
        callers.add_client(client, &secret);
    }
    let mut seen: Vec<(String, String)> = Vec::new();
    for (n, table) in operators.into_iter().enumerate() {
        let in_entry = |invalid: InvalidSetting| invalid.in_table(format!("operators[{n}]"));
        let (id, token) = table.resolve(directory).map_err(in_entry)?;
        if seen.iter().any(|(other, _)| *other == id) {
            return Err(in_entry(InvalidSetting::new(
                "id",
                "another operator has this id",
            )));
        }
        if seen.iter().any(|(_, other)| *other == token) {
            return Err(in_entry(InvalidSetting::new(
                "token",
                "another operator has this token; a freeze needs two that differ",
            )));
        }
        warn_if_short("operator", &id, &token);
        callers.add_operator(id.clone(), &token);
        seen.push((id, token));
    }
    match seen.len() {
        0 => warnings
            .push("there is no [[operators]] entry, so no operator can kill an agent".into()),
        1 => warnings.push("there is one [[operators]] entry, and a freeze takes two".into()),
        _ => {}
    }
    Ok(callers)
}

pub fn build_pseudonyms(
    secret: SecretSetting<'_>,
    callers: &Callers,
    directory: &Path,
) -> Result<Option<PseudonymCipher>, InvalidSetting> {
    let key = secret.key;
    let secret = if callers.clients().any(|client| client.pseudonymous) {
        Some(secret.required(directory)?)
    } else {
        secret.optional(directory)?
    };
    let keyed = |secret: String| {
        let pseudonyms = PseudonymCipher::new(&secret).filter(|_| secret.len() >= MIN_SECRET_BYTES);
        pseudonyms.ok_or_else(|| InvalidSetting::new(key, "needs at least 32 random characters"))
    };
    secret.map(keyed).transpose()
}

impl ClientTable {
    fn resolve(
        self,
        sources: &[IdentitySource],
        directory: &Path,
    ) -> Result<(Client, String), InvalidSetting> {
        check_identifier("id", &self.id)?;
        self.audiences
            .iter()
            .try_for_each(|audience| check_identifier("audiences", audience))?;
        if let Some(name) = &self.mapper_for
            && !sources
                .iter()
                .any(|source| source.id == OidcIssuer::source_id_for(name))
        {
            return Err(InvalidSetting::new(
                "mapper_for",
                format!("no [[oidc]] entry has the name {name:?}"),
            ));
        }
        let secret = SecretSetting {
            key: "secret",
            value: self.secret,
            file: self.secret_file,
            env: self.secret_env,
        };
        let client = Client {
            id: self.id,
            audiences: self.audiences,
            mapper_for: self.mapper_for,
            pseudonymous: self.pseudonymous,
        };
        Ok((client, secret.required(directory)?))
    }
}

impl OperatorTable {
    fn resolve(self, directory: &Path) -> Result<(String, String), InvalidSetting> {
        check_identifier("id", &self.id)?;
        let token = SecretSetting {
            key: "token",
            value: self.token,
            file: self.token_file,
            env: self.token_env,
        };
        Ok((self.id, token.required(directory)?))
    }
}
