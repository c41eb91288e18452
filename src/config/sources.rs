//! `[[oidc]]` and `[[spiffe]]`: how each source's credentials are verified, and what its agents get.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use super::{Invalid, check_url, check_word};
use crate::authority::{Source, check_principal_id};
use crate::identity::{BundleLocation, Fetch, KeyLocation, OidcIssuer, TrustDomain};
use crate::trust::{Level, RoleMode};

#[derive(Default)]
pub struct Sources {
    pub rules: Vec<Source>,
    pub oidc: Vec<OidcIssuer>,
    pub spiffe: Vec<TrustDomain>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OidcTable {
    name: String,
    issuer: String,
    #[serde(default)]
    issuer_aliases: Vec<String>,
    audiences: Option<Vec<String>>,
    jwks_url: Option<String>,
    jwks_file: Option<String>,
    ca_file: Option<String>,
    token_file: Option<String>,
    #[serde(default)]
    roles: RoleMode,
    roles_claim: Option<String>,
    agent_claim: Option<String>,
    principal_claim: Option<String>,
    #[serde(default)]
    require: BTreeMap<String, Value>,
    #[serde(default)]
    scopes: Vec<String>,
    principal: Option<String>,
    principal_daily_limit: Option<u64>,
    #[serde(default)]
    initial_level: Level,
    max_level: Option<Level>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SpiffeTable {
    trust_domain: String,
    audiences: Option<Vec<String>>,
    bundle_file: Option<String>,
    bundle_url: Option<String>,
    ca_file: Option<String>,
    token_file: Option<String>,
    #[serde(default)]
    scopes: Vec<String>,
    principal: Option<String>,
    principal_daily_limit: Option<u64>,
    #[serde(default)]
    initial_level: Level,
    max_level: Option<Level>,
}

/// What a table's defaults and relative paths refer to.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub our_issuer: &'a str,
    pub directory: &'a Path,
}

impl Sources {
    pub fn build(
        oidc: Vec<OidcTable>,
        spiffe: Vec<SpiffeTable>,
        context: Context<'_>,
    ) -> Result<Self, Invalid> {
        let mut sources = Self::default();
        for (n, table) in oidc.into_iter().enumerate() {
            sources
                .add_oidc(table, context)
                .map_err(|invalid| invalid.under(format!("oidc[{n}]")))?;
        }
        for (n, table) in spiffe.into_iter().enumerate() {
            sources
                .add_spiffe(table, context)
                .map_err(|invalid| invalid.under(format!("spiffe[{n}]")))?;
        }
        Ok(sources)
    }

    fn add_oidc(&mut self, table: OidcTable, context: Context<'_>) -> Result<(), Invalid> {
        check_word("name", &table.name)?;
        check_word("issuer", &table.issuer)?;
        if table.issuer == context.our_issuer {
            return Err(Invalid::new(
                "issuer",
                "is this authority's own issuer; name the OIDC provider's",
            ));
        }
        if self.oidc.iter().any(|other| other.issuer == table.issuer) {
            return Err(Invalid::new(
                "issuer",
                "another [[oidc]] entry has this issuer",
            ));
        }
        let keys = match (table.jwks_url, table.jwks_file) {
            (None, None) => check_url("issuer", &table.issuer).map(|()| KeyLocation::Discovery)?,
            (Some(url), None) => check_url("jwks_url", &url).map(|()| KeyLocation::Url(url))?,
            (None, Some(file)) => KeyLocation::File(context.file("jwks_file", &file)?),
            (Some(_), Some(_)) => {
                return Err(Invalid::new(
                    "jwks_file",
                    "give jwks_url or jwks_file, not both",
                ));
            }
        };
        self.add_rules(
            "name",
            Source {
                id: format!("oidc:{}", table.name),
                roles: table.roles,
                scopes: table.scopes,
                principal: table.principal.unwrap_or_else(|| table.name.clone()),
                principal_daily_limit_cents: table.principal_daily_limit,
                initial_level: table.initial_level,
                max_level: table.max_level.unwrap_or(Level::L4),
            },
        )?;
        let require = table
            .require
            .into_iter()
            .map(|(claim, value)| Ok((pointer("require", claim)?, value)));
        self.oidc.push(OidcIssuer {
            name: table.name,
            issuer: table.issuer,
            issuer_aliases: table.issuer_aliases,
            audiences: context.audiences(table.audiences)?,
            keys,
            fetch: context.fetch(table.ca_file, table.token_file)?,
            agent_claim: pointer("agent_claim", table.agent_claim.unwrap_or("/sub".into()))?,
            roles_claim: pointer(
                "roles_claim",
                table.roles_claim.unwrap_or("/realm_access/roles".into()),
            )?,
            principal_claim: table
                .principal_claim
                .map(|claim| pointer("principal_claim", claim))
                .transpose()?,
            require: require.collect::<Result<_, Invalid>>()?,
        });
        Ok(())
    }

    fn add_spiffe(&mut self, table: SpiffeTable, context: Context<'_>) -> Result<(), Invalid> {
        let name = spiffe::TrustDomain::new(&table.trust_domain)
            .map_err(|error| Invalid::new("trust_domain", error))?
            .to_string();
        let bundle = match (table.bundle_file, table.bundle_url) {
            (Some(file), None) => BundleLocation::File(context.file("bundle_file", &file)?),
            (None, Some(url)) => {
                check_url("bundle_url", &url).map(|()| BundleLocation::Url(url))?
            }
            _ => {
                return Err(Invalid::new(
                    "bundle_file",
                    "give exactly one of bundle_file and bundle_url",
                ));
            }
        };
        self.add_rules(
            "trust_domain",
            Source {
                id: format!("spiffe:{name}"),
                roles: RoleMode::Ignore,
                scopes: table.scopes,
                principal: table.principal.unwrap_or_else(|| name.clone()),
                principal_daily_limit_cents: table.principal_daily_limit,
                initial_level: table.initial_level,
                max_level: table.max_level.unwrap_or(Level::L4),
            },
        )?;
        self.spiffe.push(TrustDomain {
            name,
            audiences: context.audiences(table.audiences)?,
            bundle,
            fetch: context.fetch(table.ca_file, table.token_file)?,
        });
        Ok(())
    }

    fn add_rules(&mut self, name_key: &str, source: Source) -> Result<(), Invalid> {
        if self.rules.iter().any(|other| other.id == source.id) {
            return Err(Invalid::new(name_key, "another entry has this name"));
        }
        check_principal_id(&source.principal)
            .map_err(|problem| Invalid::new("principal", problem))?;
        crate::authority::check_scopes(&source.scopes)
            .map_err(|problem| Invalid::new("scopes", problem))?;
        if source.initial_level > source.max_level {
            return Err(Invalid::new("initial_level", "is above max_level"));
        }
        let mut sharing = self
            .rules
            .iter()
            .filter(|other| other.principal == source.principal);
        if sharing
            .any(|other| other.principal_daily_limit_cents != source.principal_daily_limit_cents)
        {
            return Err(Invalid::new(
                "principal_daily_limit",
                "differs from that of another entry with the same principal",
            ));
        }
        self.rules.push(source);
        Ok(())
    }
}

impl Context<'_> {
    fn audiences(self, given: Option<Vec<String>>) -> Result<Vec<String>, Invalid> {
        let audiences = given.unwrap_or_else(|| vec![self.our_issuer.to_owned()]);
        if audiences.is_empty() {
            return Err(Invalid::new(
                "audiences",
                "is empty, so no token would be accepted",
            ));
        }
        Ok(audiences)
    }

    fn fetch(self, ca_file: Option<String>, token_file: Option<String>) -> Result<Fetch, Invalid> {
        Ok(Fetch {
            ca_file: ca_file
                .map(|file| self.file("ca_file", &file))
                .transpose()?,
            token_file: token_file
                .map(|file| self.file("token_file", &file))
                .transpose()?,
        })
    }

    fn file(self, key: &str, file: &str) -> Result<std::path::PathBuf, Invalid> {
        let path = self.directory.join(file);
        match std::fs::File::open(&path) {
            Ok(_) => Ok(path),
            Err(error) => Err(Invalid::new(
                key,
                format!("cannot read {}: {error}", path.display()),
            )),
        }
    }
}

fn pointer(key: &str, claim: String) -> Result<String, Invalid> {
    if claim.starts_with('/') {
        return Ok(claim);
    }
    let nested = claim.replace('.', "/");
    Err(Invalid::new(
        key,
        format!("{claim:?} is not a JSON Pointer, which starts with a slash, as in \"/{nested}\""),
    ))
}
