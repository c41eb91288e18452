//! `[[oidc]]`, `[[spiffe]]` and `[[x509]]`: how each identity source's credentials are verified,
//! and which principal, scopes and trust levels its agents get.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use super::{
    InvalidSetting, check_identifier, check_url, json_pointer, optional_readable_file,
    readable_file,
};
use crate::authority::sources::IdentitySource;
use crate::identity::{
    BundleLocation, CertificateName, ClientCa, FetchOptions, KeyLocation, OidcIssuer,
    SpiffeEndpoint, TrustDomain,
};
use crate::ids::PrincipalId;
use crate::model::principal::check_principal_id;
use crate::trust::{Level, RoleMode};

#[derive(Default)]
pub struct ConfiguredSources {
    pub rules: Vec<IdentitySource>,
    pub oidc: Vec<OidcIssuer>,
    pub spiffe: Vec<TrustDomain>,
    pub x509: Vec<ClientCa>,
}

/// Defines a table with its own keys plus those common to all sources. With serde's `flatten`,
/// unknown keys and their line numbers would go unreported.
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
            fn to_source(&self, kind: &str, name: &str, roles: RoleMode) -> Result<IdentitySource, InvalidSetting> {
                Ok(IdentitySource {
                    id: format!("{kind}:{name}"),
                    roles,
                    scopes: self.scopes.clone(),
                    delegates: super::delegates::parse_rules(&self.delegates)?,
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

/// The settings from which a source's defaults and relative paths are resolved.
#[derive(Clone, Copy)]
pub struct SourceContext<'a> {
    pub our_issuer: &'a str,
    pub directory: &'a Path,
    pub data_dir: &'a Path,
}

impl ConfiguredSources {
    pub fn build(
        oidc: Vec<OidcTable>,
        spiffe: Vec<SpiffeTable>,
        x509: Vec<X509Table>,
        context: SourceContext<'_>,
    ) -> Result<Self, InvalidSetting> {
        let mut sources = Self::default();
        for (n, table) in oidc.into_iter().enumerate() {
            sources
                .add_oidc(table, context)
                .map_err(|invalid| invalid.in_table(format!("oidc[{n}]")))?;
        }
        for (n, table) in spiffe.into_iter().enumerate() {
            sources
                .add_spiffe(table, context)
                .map_err(|invalid| invalid.in_table(format!("spiffe[{n}]")))?;
        }
        for (n, table) in x509.into_iter().enumerate() {
            sources
                .add_x509(table, context)
                .map_err(|invalid| invalid.in_table(format!("x509[{n}]")))?;
        }
        Ok(sources)
    }

    fn add_oidc(
        &mut self,
        table: OidcTable,
        context: SourceContext<'_>,
    ) -> Result<(), InvalidSetting> {
        check_identifier("name", &table.name)?;
        check_identifier("issuer", &table.issuer)?;
        if table.issuer == context.our_issuer {
            return Err(InvalidSetting::new(
                "issuer",
                "is this authority's own issuer; name the OIDC provider's",
            ));
        }
        if self.oidc.iter().any(|other| other.issuer == table.issuer) {
            return Err(InvalidSetting::new(
                "issuer",
                "another [[oidc]] entry has this issuer",
            ));
        }
        let rules = table.to_source("oidc", &table.name, table.roles)?;
        let keys = match (table.jwks_url, table.jwks_file) {
            (None, None) => check_url("issuer", &table.issuer).map(|()| KeyLocation::Discovery)?,
            (Some(url), None) => check_url("jwks_url", &url).map(|()| KeyLocation::Url(url))?,
            (None, Some(file)) => KeyLocation::File(context.readable_file("jwks_file", &file)?),
            (Some(_), Some(_)) => {
                return Err(InvalidSetting::new(
                    "jwks_file",
                    "give jwks_url or jwks_file, not both",
                ));
            }
        };
        self.add_rules("name", rules)?;
        let require = table
            .require
            .into_iter()
            .map(|(claim, value)| Ok((json_pointer("require", claim)?, value)));
        self.oidc.push(OidcIssuer {
            name: table.name,
            issuer: table.issuer,
            issuer_aliases: table.issuer_aliases,
            audiences: context.audiences_or_default(table.audiences)?,
            keys,
            fetch: context.fetch_settings(table.ca_file, table.token_file)?,
            agent_claim: json_pointer("agent_claim", table.agent_claim.unwrap_or("/sub".into()))?,
            roles_claim: json_pointer(
                "roles_claim",
                table.roles_claim.unwrap_or("/realm_access/roles".into()),
            )?,
            principal_claim: table
                .principal_claim
                .map(|claim| json_pointer("principal_claim", claim))
                .transpose()?,
            require: require.collect::<Result<_, InvalidSetting>>()?,
        });
        Ok(())
    }

    fn add_spiffe(
        &mut self,
        table: SpiffeTable,
        context: SourceContext<'_>,
    ) -> Result<(), InvalidSetting> {
        let name = spiffe::TrustDomain::new(&table.trust_domain)
            .map_err(|error| InvalidSetting::new("trust_domain", error))?
            .to_string();
        let bundle = table.bundle_location(context)?;
        self.add_rules(
            "trust_domain",
            IdentitySource {
                vouches_for_code: table.vouches_for_code,
                ..table.to_source("spiffe", &name, RoleMode::Ignore)?
            },
        )?;
        self.spiffe.push(TrustDomain {
            name,
            audiences: context.audiences_or_default(table.audiences)?,
            bundle,
            intermediates_file: optional_readable_file(
                context.directory,
                "intermediates_file",
                table.intermediates_file,
            )?,
            fetch: context.fetch_settings(table.ca_file, table.token_file)?,
        });
        Ok(())
    }

    fn add_x509(
        &mut self,
        table: X509Table,
        context: SourceContext<'_>,
    ) -> Result<(), InvalidSetting> {
        check_identifier("name", &table.name)?;
        self.add_rules(
            "name",
            table.to_source("x509", &table.name, RoleMode::Ignore)?,
        )?;
        self.x509.push(ClientCa {
            name: table.name,
            ca_file: context.readable_file("ca_file", &table.ca_file)?,
            agent_name: table.agent_name,
        });
        Ok(())
    }

    fn add_rules(&mut self, name_key: &str, source: IdentitySource) -> Result<(), InvalidSetting> {
        if self.rules.iter().any(|other| other.id == source.id) {
            return Err(InvalidSetting::new(name_key, "another entry has this name"));
        }
        check_principal_id(&source.principal)
            .map_err(|problem| InvalidSetting::new("principal", problem))?;
        crate::authority::sources::check_scopes(&source.scopes)
            .map_err(|problem| InvalidSetting::new("scopes", problem))?;
        if source.initial_level > source.max_level {
            return Err(InvalidSetting::new("initial_level", "is above max_level"));
        }
        let mut same_principal = self
            .rules
            .iter()
            .filter(|other| other.principal == source.principal);
        if same_principal
            .any(|other| other.principal_daily_limit_cents != source.principal_daily_limit_cents)
        {
            return Err(InvalidSetting::new(
                "principal_daily_limit",
                "differs from that of another entry with the same principal",
            ));
        }
        self.rules.push(source);
        Ok(())
    }
}

impl SpiffeTable {
    fn bundle_location(
        &self,
        context: SourceContext<'_>,
    ) -> Result<BundleLocation, InvalidSetting> {
        let location = match (&self.bundle_file, &self.bundle_url, &self.workload_socket) {
            (Some(file), None, None) => {
                BundleLocation::File(context.readable_file("bundle_file", file)?)
            }
            (None, Some(url), None) => {
                check_url("bundle_url", url).map(|()| BundleLocation::Url(url.clone()))?
            }
            (None, None, Some(socket)) => {
                BundleLocation::WorkloadApi(context.workload_api_address(socket)?)
            }
            _ => {
                return Err(InvalidSetting::new(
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
                    bootstrap_file: context.readable_file("bootstrap_bundle_file", file)?,
                    save_dir: context.data_dir.join("bundles"),
                }))
            }
            (BundleLocation::Url(_), Some(_), None) => Err(InvalidSetting::new(
                "bootstrap_bundle_file",
                "is missing; the server's SVID is first checked against it",
            )),
            _ => Err(InvalidSetting::new(
                "bundle_server_id",
                "goes together with bundle_url and bootstrap_bundle_file",
            )),
        }
    }
}

impl SourceContext<'_> {
    /// Accepts a socket path, or an address in the form of `SPIFFE_ENDPOINT_SOCKET`.
    fn workload_api_address(self, given: &str) -> Result<String, InvalidSetting> {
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
            .map_err(|error| InvalidSetting::new("workload_socket", error))
    }

    fn audiences_or_default(
        self,
        given: Option<Vec<String>>,
    ) -> Result<Vec<String>, InvalidSetting> {
        let audiences = given.unwrap_or_else(|| vec![self.our_issuer.to_owned()]);
        if audiences.is_empty() {
            return Err(InvalidSetting::new(
                "audiences",
                "is empty, so no token would be accepted",
            ));
        }
        Ok(audiences)
    }

    fn fetch_settings(
        self,
        ca_file: Option<String>,
        token_file: Option<String>,
    ) -> Result<FetchOptions, InvalidSetting> {
        Ok(FetchOptions {
            ca_file: optional_readable_file(self.directory, "ca_file", ca_file)?,
            token_file: optional_readable_file(self.directory, "token_file", token_file)?,
        })
    }

    fn readable_file(self, key: &str, file: &str) -> Result<std::path::PathBuf, InvalidSetting> {
        readable_file(self.directory, key, file)
    }
}
