//! `[[oidc]]`, `[[spiffe]]` and `[[x509]]`: how each source's credentials are verified, and what
//! its agents get.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use super::{Invalid, check_url, check_word, readable_file};
use crate::authority::sources::IdentitySource;
use crate::identity::{
    BundleLocation, CertificateName, ClientCa, Fetch, KeyLocation, OidcIssuer, SpiffeEndpoint,
    TrustDomain,
};
use crate::ids::PrincipalId;
use crate::model::principal::check_principal_id;
use crate::trust::{Level, RoleMode};

#[derive(Default)]
pub struct Sources {
    pub rules: Vec<IdentitySource>,
    pub oidc: Vec<OidcIssuer>,
    pub spiffe: Vec<TrustDomain>,
    pub x509: Vec<ClientCa>,
}

/// A table with the keys that every source has. Serde's `flatten` would lose unknown keys and
/// their lines.
macro_rules! source_table {
    ($table:ident { $($own:tt)* }) => {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct $table {
            $($own)*
            #[serde(default)]
            scopes: Vec<String>,
            #[serde(default)]
            delegates: Vec<Value>,
            principal: Option<String>,
            principal_daily_limit: Option<u64>,
            #[serde(default)]
            initial_level: Level,
            max_level: Option<Level>,
        }

        impl $table {
            fn rules(&self, kind: &str, name: &str, roles: RoleMode) -> Result<IdentitySource, Invalid> {
                Ok(IdentitySource {
                    id: format!("{kind}:{name}"),
                    roles,
                    scopes: self.scopes.clone(),
                    delegates: super::delegates::rules(&self.delegates)?,
                    principal: PrincipalId::new(self.principal.as_deref().unwrap_or(name)),
                    principal_daily_limit_cents: self.principal_daily_limit,
                    initial_level: self.initial_level,
                    max_level: self.max_level.unwrap_or(Level::L4),
                    vouches_for_code: false,
                })
            }
        }
    };
}

source_table!(OidcTable {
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
});

source_table!(SpiffeTable {
    trust_domain: String,
    audiences: Option<Vec<String>>,
    bundle_file: Option<String>,
    bundle_url: Option<String>,
    bundle_server_id: Option<String>,
    bootstrap_bundle_file: Option<String>,
    workload_socket: Option<String>,
    intermediates_file: Option<String>,
    #[serde(default)]
    vouches_for_code: bool,
    ca_file: Option<String>,
    token_file: Option<String>,
});

source_table!(X509Table {
    name: String,
    ca_file: String,
    #[serde(default)]
    agent_name: CertificateName,
});

/// What a table's defaults and relative paths refer to.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub our_issuer: &'a str,
    pub directory: &'a Path,
    pub data_dir: &'a Path,
}

impl Sources {
    pub fn build(
        oidc: Vec<OidcTable>,
        spiffe: Vec<SpiffeTable>,
        x509: Vec<X509Table>,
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
        for (n, table) in x509.into_iter().enumerate() {
            sources
                .add_x509(table, context)
                .map_err(|invalid| invalid.under(format!("x509[{n}]")))?;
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
        let rules = table.rules("oidc", &table.name, table.roles)?;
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
        self.add_rules("name", rules)?;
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
        let bundle = table.bundle(context)?;
        self.add_rules(
            "trust_domain",
            IdentitySource {
                vouches_for_code: table.vouches_for_code,
                ..table.rules("spiffe", &name, RoleMode::Ignore)?
            },
        )?;
        self.spiffe.push(TrustDomain {
            name,
            audiences: context.audiences(table.audiences)?,
            bundle,
            intermediates_file: table
                .intermediates_file
                .map(|file| context.file("intermediates_file", &file))
                .transpose()?,
            fetch: context.fetch(table.ca_file, table.token_file)?,
        });
        Ok(())
    }

    fn add_x509(&mut self, table: X509Table, context: Context<'_>) -> Result<(), Invalid> {
        check_word("name", &table.name)?;
        self.add_rules("name", table.rules("x509", &table.name, RoleMode::Ignore)?)?;
        self.x509.push(ClientCa {
            name: table.name,
            ca_file: context.file("ca_file", &table.ca_file)?,
            agent_name: table.agent_name,
        });
        Ok(())
    }

    fn add_rules(&mut self, name_key: &str, source: IdentitySource) -> Result<(), Invalid> {
        if self.rules.iter().any(|other| other.id == source.id) {
            return Err(Invalid::new(name_key, "another entry has this name"));
        }
        check_principal_id(&source.principal)
            .map_err(|problem| Invalid::new("principal", problem))?;
        crate::authority::sources::check_scopes(&source.scopes)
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

impl SpiffeTable {
    fn bundle(&self, context: Context<'_>) -> Result<BundleLocation, Invalid> {
        let location = match (&self.bundle_file, &self.bundle_url, &self.workload_socket) {
            (Some(file), None, None) => BundleLocation::File(context.file("bundle_file", file)?),
            (None, Some(url), None) => {
                check_url("bundle_url", url).map(|()| BundleLocation::Url(url.clone()))?
            }
            (None, None, Some(socket)) => BundleLocation::WorkloadApi(context.socket(socket)?),
            _ => {
                return Err(Invalid::new(
                    "bundle_file",
                    "give exactly one of bundle_file, bundle_url and workload_socket",
                ));
            }
        };
        match (
            location,
            &self.bundle_server_id,
            &self.bootstrap_bundle_file,
        ) {
            (location, None, None) => Ok(location),
            (BundleLocation::Url(url), Some(server_id), Some(file)) => {
                Ok(BundleLocation::SpiffeEndpoint(SpiffeEndpoint {
                    url,
                    server_id: server_id.clone(),
                    bootstrap_file: context.file("bootstrap_bundle_file", file)?,
                    save_in: context.data_dir.join("bundles"),
                }))
            }
            (BundleLocation::Url(_), Some(_), None) => Err(Invalid::new(
                "bootstrap_bundle_file",
                "is missing; the server's SVID is first checked against it",
            )),
            _ => Err(Invalid::new(
                "bundle_server_id",
                "goes together with bundle_url and bootstrap_bundle_file",
            )),
        }
    }
}

impl Context<'_> {
    /// A path, or an address as in `SPIFFE_ENDPOINT_SOCKET`.
    fn socket(self, given: &str) -> Result<String, Invalid> {
        let address = if given.starts_with("unix:") || given.starts_with("tcp:") {
            given.to_owned()
        } else {
            let path = self.directory.join(given);
            format!(
                "unix://{}",
                std::path::absolute(&path).unwrap_or(path).display()
            )
        };
        let parsed = spiffe::transport::Endpoint::parse(&address);
        parsed
            .map(|_| address)
            .map_err(|error| Invalid::new("workload_socket", error))
    }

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
        readable_file(self.directory, key, file)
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
