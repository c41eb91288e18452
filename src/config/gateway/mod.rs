//! Reading gateway.toml.

mod reach;
mod rules;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use super::transport::{self, TlsTable};
use super::{
    ConfigDocument, ConfigError, InvalidSetting, SecretSetting, check_identifier, check_url,
    parse_listen_address, readable_file, value_in_range,
};
use crate::api::{Limits, Proxies, Tls};
use crate::gateway::{
    self, A2a, Connector, Cors, Endpoint, Gateway, Grpc, Outcomes, Protocol, Receiver, Upstream,
};
use crate::guard::{Builder, Guard};
use crate::{body, text};

const DEFAULT_LISTEN: &str = "127.0.0.1:8471";
/// Below the 2 s after which gunicorn closes an idle connection. A call that is written to a closing
/// one cannot be sent again, since it may have arrived.
const DEFAULT_IDLE_SECONDS: f64 = 1.0;

pub struct GatewayConfig {
    pub listen: SocketAddr,
    pub tls: Option<Tls>,
    pub limits: Limits,
    pub proxies: Proxies,
    pub gateway: Gateway,
    /// What is allowed but probably not meant.
    pub warnings: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    listen: Option<String>,
    public_url: Option<String>,
    #[serde(default)]
    protocol: Kind,
    upstream: Option<String>,
    upstream_ca_file: Option<String>,
    upstream_authorization: Option<String>,
    upstream_authorization_file: Option<String>,
    upstream_authorization_env: Option<String>,
    upstream_timeout_seconds: Option<u64>,
    upstream_idle_seconds: Option<f64>,
    scope_idempotency_keys: Option<bool>,
    #[serde(default)]
    allowed_origins: Vec<String>,
    #[serde(default)]
    forward_auth: bool,
    path: Option<String>,
    descriptor_set: Option<String>,
    receiver: Option<String>,
    authority: String,
    authority_ca_file: Option<String>,
    authority_timeout_seconds: Option<u64>,
    client_id: String,
    client_secret: Option<String>,
    client_secret_file: Option<String>,
    client_secret_env: Option<String>,
    audience: String,
    body_limit_bytes: Option<u32>,
    outage_grace_seconds: Option<u64>,
    wait_for_outcome: Option<bool>,
    #[serde(default)]
    trusted_proxies: Vec<String>,
    client_certificate_header: Option<String>,
    tls: Option<TlsTable>,
    #[serde(default)]
    http: super::http::HttpTable,
    #[serde(default)]
    agents: Vec<AgentTable>,
    #[serde(default)]
    rules: Vec<rules::RuleTable>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    #[default]
    Rest,
    Mcp,
    A2a,
    Graphql,
    Grpc,
}

/// One receiver of an A2A router.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AgentTable {
    id: String,
    prefix: Option<String>,
    upstream: String,
    path: Option<String>,
}

impl GatewayConfig {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::from_document(&ConfigDocument::read(path)?)
    }

    /// Whether a file is a gateway's, and not an authority's.
    pub fn is_in(document: &ConfigDocument) -> bool {
        let table = document.parse::<toml::Table>().unwrap_or_default();
        let has = |key| table.contains_key(key);
        let is_named_so = document.path().ends_with("gateway.toml");
        !has("issuer") && (is_named_so || ["authority", "upstream", "rules"].into_iter().any(has))
    }

    pub fn from_document(document: &ConfigDocument) -> Result<Self, ConfigError> {
        let file: File = document.parse()?;
        file.resolve(document.directory())
            .map_err(|invalid| document.locate_error(invalid))
    }
}

impl File {
    fn resolve(mut self, directory: &Path) -> Result<GatewayConfig, InvalidSetting> {
        self.check_keys_fit()?;
        let listen = parse_listen_address(self.listen.as_deref().unwrap_or(DEFAULT_LISTEN))?;
        let protocol = self.protocol(directory)?;
        let receivers: Vec<_> = self.agents.iter().map(|agent| agent.id.as_str()).collect();
        let mut upstreams = self
            .upstream
            .iter()
            .chain(self.agents.iter().map(|agent| &agent.upstream));
        let tls = upstreams.any(|url| crate::outgoing::is_https(url));
        let roots = read_text(
            directory,
            "upstream_ca_file",
            self.upstream_ca_file.as_deref(),
        )?;
        let rules = rules::build(std::mem::take(&mut self.rules), &protocol, &receivers)?;
        let guard = self.guard(directory, listen)?;
        let idle = self.upstream_idle_seconds;
        let idle = value_in_range(
            "upstream_idle_seconds",
            idle,
            DEFAULT_IDLE_SECONDS,
            0.0..=3_600.0,
        )?;
        let idle = Duration::from_secs_f64(idle);
        let upstream_timeout = seconds(
            "upstream_timeout_seconds",
            self.upstream_timeout_seconds,
            Duration::from_secs(60),
        )?;
        let origins = self.allowed_origins.iter().enumerate();
        let origins = origins.map(|(at, text)| origin(format!("allowed_origins[{at}]"), text));
        // A service that knows the gateway by one credential keeps all keys in one place.
        let has_one_credential = [
            &self.upstream_authorization,
            &self.upstream_authorization_file,
            &self.upstream_authorization_env,
        ]
        .iter()
        .any(|key| key.is_some());
        let gateway = Gateway {
            rules,
            connector: Connector::new(self.protocol == Kind::Grpc, tls, roots.as_deref(), idle)
                .map_err(|problem| InvalidSetting::new("upstream_ca_file", problem))?,
            upstream_timeout,
            forward_auth: self.forward_auth,
            watches: gateway::Watches::new(upstream_timeout),
            tasks: gateway::Tasks::default(),
            cors: Cors::new(origins.collect::<Result<_, _>>()?),
            scopes_idempotency_keys: self.scope_idempotency_keys.unwrap_or(has_one_credential),
            outcomes: Outcomes::new(guard.clone(), self.wait_for_outcome.unwrap_or(true)),
            guard,
            protocol,
        };
        Ok(GatewayConfig {
            listen,
            tls: self.tls.map(|tls| tls.build(directory)).transpose()?,
            limits: self.http.build(Limits::GATEWAY)?,
            proxies: transport::build_proxies(
                &self.trusted_proxies,
                self.client_certificate_header.as_deref(),
            )?,
            warnings: reach::check(
                &gateway.rules,
                &gateway.protocol,
                &gateway.guard.0.public_url,
            )?,
            gateway,
        })
    }

    /// A key that would be ignored is a mistake, and may leave open what its writer thinks closed.
    fn check_keys_fit(&self) -> Result<(), InvalidSetting> {
        let (kind, routes) = (self.protocol, !self.agents.is_empty());
        let faults = [
            (
                "agents",
                routes && kind != Kind::A2a,
                "needs protocol = \"a2a\"",
            ),
            (
                "receiver",
                self.receiver.is_some() && (kind != Kind::A2a || routes),
                "is for protocol = \"a2a\" with one `upstream`",
            ),
            (
                "descriptor_set",
                self.descriptor_set.is_some() && kind != Kind::Grpc,
                "needs protocol = \"grpc\"",
            ),
            (
                "path",
                self.path.is_some() && (routes || matches!(kind, Kind::Rest | Kind::Grpc)),
                "is for MCP, GraphQL, and A2A with one `upstream`",
            ),
            (
                "forward_auth",
                self.forward_auth && matches!(kind, Kind::A2a | Kind::Grpc),
                "works for REST, MCP and GraphQL only",
            ),
            (
                "upstream",
                self.upstream.is_some() && (routes || self.forward_auth),
                "cannot stand beside [[agents]] or forward_auth",
            ),
            (
                "upstream",
                self.upstream.is_none() && !routes && !self.forward_auth,
                "is missing; give the URL of the service to protect, or set forward_auth = true",
            ),
            (
                "scope_idempotency_keys",
                self.scope_idempotency_keys == Some(true) && self.forward_auth,
                "cannot stand beside forward_auth, where the proxy forwards the key as it came",
            ),
            (
                "allowed_origins",
                !self.allowed_origins.is_empty() && kind == Kind::Grpc,
                "is not for gRPC, which browsers do not speak",
            ),
            (
                "body_limit_bytes",
                self.body_limit_bytes == Some(0),
                "must be at least 1",
            ),
        ];
        faults
            .into_iter()
            .find(|(_, applies, _)| *applies)
            .map_or(Ok(()), |(key, _, problem)| {
                Err(InvalidSetting::new(key, problem))
            })
    }

    fn guard(&self, directory: &Path, listen: SocketAddr) -> Result<Guard, InvalidSetting> {
        web_url("authority", &self.authority)?;
        check_identifier("client_id", &self.client_id)?;
        check_identifier("audience", &self.audience)?;
        let secret = SecretSetting {
            key: "client_secret",
            value: self.client_secret.clone(),
            file: self.client_secret_file.clone(),
            env: self.client_secret_env.clone(),
        };
        let grace = Duration::from_secs(self.outage_grace_seconds.unwrap_or(0));
        if grace > Builder::MAX_OUTAGE_GRACE {
            return Err(InvalidSetting::new(
                "outage_grace_seconds",
                "is above the limit of 300",
            ));
        }
        let mut builder = Guard::builder(&self.authority, &self.audience)
            .client(&self.client_id, secret.required(directory)?)
            .timeout(seconds(
                "authority_timeout_seconds",
                self.authority_timeout_seconds,
                Builder::DEFAULT_TIMEOUT,
            )?)
            .body_limit(
                self.body_limit_bytes
                    .map_or(body::DEFAULT_LIMIT_BYTES, |bytes| bytes as usize),
            )
            .outage_grace(grace);
        if let Some(url) = &self.public_url {
            builder = builder.public_url(web_url("public_url", url)?);
        } else if !listen.ip().is_unspecified() && !self.forward_auth {
            builder = builder.public_url(format!(
                "{}://{listen}",
                if self.tls.is_some() { "https" } else { "http" }
            ));
        } else if check_url("audience", &self.audience).is_err() {
            return Err(InvalidSetting::new(
                "public_url",
                "is missing; give the URL at which callers reach this service",
            ));
        }
        if let Some(roots) = read_text(
            directory,
            "authority_ca_file",
            self.authority_ca_file.as_deref(),
        )? {
            builder = builder.root_certificates(roots);
        }
        builder
            .build()
            .map_err(|error| InvalidSetting::new("authority_ca_file", error))
    }

    fn protocol(&self, directory: &Path) -> Result<Protocol, InvalidSetting> {
        let secret = SecretSetting {
            key: "upstream_authorization",
            value: self.upstream_authorization.clone(),
            file: self.upstream_authorization_file.clone(),
            env: self.upstream_authorization_env.clone(),
        };
        let authorization = secret
            .optional(directory)?
            .map(|text| text.parse())
            .transpose();
        let authorization = authorization.map_err(|_| {
            InvalidSetting::new("upstream_authorization", "is not a header's value")
        })?;
        let upstream_at = |text: &str| {
            let (text, query) = text.split_once('?').unwrap_or((text, ""));
            let url = web_url("upstream", text)?;
            let is_query =
                !query.contains('#') && format!("/?{query}").parse::<http::Uri>().is_ok();
            if !is_query || (self.protocol == Kind::Grpc && !query.is_empty()) {
                return Err(InvalidSetting::new(
                    "upstream",
                    "may have no fragment, and only a percent-encoded query; for gRPC, none",
                ));
            }
            let (origin, path) = (
                url.origin().ascii_serialization(),
                path("upstream", url.path())?,
            );
            Ok::<_, InvalidSetting>(Upstream {
                origin,
                path,
                query: Some(query.to_owned()).filter(|query| !query.is_empty()),
                authorization: Option::clone(&authorization),
                prefers_twin: None,
            })
        };
        let upstream = self
            .upstream
            .as_deref()
            .map(upstream_at)
            .transpose()?
            .unwrap_or_default();
        let given_path =
            |text: &Option<String>| text.as_deref().map(|text| path("path", text)).transpose();
        let endpoint = |usual: &str| {
            let own = Some(upstream.path.clone()).filter(|own| !own.trimmed().is_empty());
            let path = given_path(&self.path)?
                .or(own.clone())
                .map_or_else(|| path("path", usual), Ok)?;
            Ok::<_, InvalidSetting>(Endpoint {
                upstream: Upstream {
                    path: own.unwrap_or(path.clone()),
                    prefers_twin: Some(Arc::default()),
                    ..upstream.clone()
                },
                path,
            })
        };
        Ok(match self.protocol {
            Kind::Rest => Protocol::Rest(upstream),
            Kind::Mcp => Protocol::Mcp(endpoint("/mcp")?),
            Kind::Graphql => Protocol::Graphql(endpoint("/graphql")?),
            Kind::Grpc => {
                let file = self
                    .descriptor_set
                    .as_deref()
                    .map(|file| readable_file(directory, "descriptor_set", file))
                    .transpose()?;
                let bytes = file
                    .map(std::fs::read)
                    .transpose()
                    .map_err(|error| InvalidSetting::new("descriptor_set", error))?;
                Protocol::Grpc(
                    Grpc::new(upstream, &bytes.unwrap_or_default())
                        .map_err(|problem| InvalidSetting::new("descriptor_set", problem))?,
                )
            }
            Kind::A2a if self.agents.is_empty() => {
                let id = self.receiver.clone().unwrap_or(self.audience.clone());
                Protocol::A2a(A2a(vec![Receiver::new(
                    id,
                    gateway::Path::default(),
                    upstream,
                    given_path(&self.path)?,
                )]))
            }
            Kind::A2a => {
                let (mut receivers, mut prefixes) = (Vec::new(), Vec::new());
                for (index, agent) in self.agents.iter().enumerate() {
                    let mut receiver = || {
                        check_identifier("id", &agent.id)?;
                        let prefix = path(
                            "prefix",
                            &agent.prefix.clone().unwrap_or(format!("/{}", agent.id)),
                        )?;
                        if prefixes.contains(&prefix.trimmed().to_vec()) {
                            return Err(InvalidSetting::new("prefix", "is an earlier agent's too"));
                        }
                        prefixes.push(prefix.trimmed().to_vec());
                        Ok(Receiver::new(
                            agent.id.clone(),
                            prefix,
                            upstream_at(&agent.upstream)?,
                            given_path(&agent.path)?,
                        ))
                    };
                    receivers.push(
                        receiver()
                            .map_err(|invalid| invalid.in_table(format!("agents[{index}]")))?,
                    );
                }
                Protocol::A2a(A2a(receivers))
            }
        })
    }
}

fn web_url(key: &str, text: &str) -> Result<url::Url, InvalidSetting> {
    check_url(key, text)?;
    let url = url::Url::parse(text).ok().filter(|url| {
        url.username().is_empty() && url.password().is_none() && !text.contains(['?', '#'])
    });
    url.ok_or_else(|| InvalidSetting::new(key, "may have no query, fragment or user name"))
}

/// As a browser writes it in `Origin`.
fn origin(key: String, text: &str) -> Result<String, InvalidSetting> {
    let url = url::Url::parse(text).ok().filter(|url| {
        url.has_host() && matches!(url.path(), "" | "/") && !text.contains(['*', '?', '#', '@'])
    });
    match url {
        Some(url) => Ok(url[..url::Position::BeforePath].to_owned()),
        None if text == "*" => Ok(text.to_owned()),
        None => Err(InvalidSetting::new(
            key,
            "must be a scheme and a host with no path, such as \"https://app.example\", or \"*\" alone",
        )),
    }
}

fn path(key: &str, text: &str) -> Result<gateway::Path, InvalidSetting> {
    gateway::Path::normalise(text)
        .map_err(|fault| InvalidSetting::new(key, format!("has a path that {fault}")))
}

fn seconds(key: &str, given: Option<u64>, default: Duration) -> Result<Duration, InvalidSetting> {
    value_in_range(key, given, default.as_secs(), 1..=86_400).map(Duration::from_secs)
}

fn read_text(
    directory: &Path,
    key: &str,
    file: Option<&str>,
) -> Result<Option<String>, InvalidSetting> {
    file.map(|file| {
        text::read(&directory.join(file)).map_err(|problem| InvalidSetting::new(key, problem))
    })
    .transpose()
}
