//! Parses and validates gateway.toml, and builds the gateway from it.

mod reachability;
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
use crate::body;
use crate::gateway::{
    self, A2aReceiver, A2aRouter, CorsPolicy, Gateway, GrpcAdapter, OutcomeReporter,
    ProtocolAdapter, ProtocolEndpoint, Upstream, UpstreamClient,
};
use crate::guard::{Builder, Guard};
use crate::server::{HttpLimits, ServerTls, TrustedProxies};
use crate::text;

const DEFAULT_LISTEN: &str = "127.0.0.1:8471";
/// Shorter than the 2 s after which gunicorn closes an idle connection. A call that is written to a
/// closing connection cannot be retried, because it may have arrived.
const DEFAULT_IDLE_SECONDS: f64 = 1.0;

pub struct GatewayConfig {
    pub listen: SocketAddr,
    pub tls: Option<ServerTls>,
    pub limits: HttpLimits,
    pub proxies: TrustedProxies,
    pub gateway: Gateway,
    /// Settings that are valid but probably mistaken.
    pub warnings: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GatewayFile {
    listen: Option<String>,
    public_url: Option<String>,
    #[serde(default)]
    protocol: ProtocolKind,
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
enum ProtocolKind {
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

    /// Whether the document configures a gateway rather than an authority.
    pub fn is_gateway_document(document: &ConfigDocument) -> bool {
        let table = document.parse::<toml::Table>().unwrap_or_default();
        let has = |key| table.contains_key(key);
        let is_named_so = document.path().ends_with("gateway.toml");
        !has("issuer") && (is_named_so || ["authority", "upstream", "rules"].into_iter().any(has))
    }

    pub fn from_document(document: &ConfigDocument) -> Result<Self, ConfigError> {
        let file: GatewayFile = document.parse()?;
        file.resolve(document.directory())
            .map_err(|invalid| document.locate_error(invalid))
    }
}

impl GatewayFile {
    fn resolve(mut self, directory: &Path) -> Result<GatewayConfig, InvalidSetting> {
        self.check_key_combinations()?;
        let listen = parse_listen_address(self.listen.as_deref().unwrap_or(DEFAULT_LISTEN))?;
        let protocol = self.build_protocol(directory)?;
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
        let guard = self.build_guard(directory, listen)?;
        let idle = self.upstream_idle_seconds;
        let idle = value_in_range(
            "upstream_idle_seconds",
            idle,
            DEFAULT_IDLE_SECONDS,
            0.0..=3_600.0,
        )?;
        let idle = Duration::from_secs_f64(idle);
        let upstream_timeout = parse_timeout(
            "upstream_timeout_seconds",
            self.upstream_timeout_seconds,
            Duration::from_secs(60),
        )?;
        let origins = self.allowed_origins.iter().enumerate();
        let origins =
            origins.map(|(at, text)| parse_origin(format!("allowed_origins[{at}]"), text));
        // An upstream that sees one credential for all agents keeps their idempotency keys in one
        // namespace, so keys are scoped by default.
        let has_one_credential = [
            &self.upstream_authorization,
            &self.upstream_authorization_file,
            &self.upstream_authorization_env,
        ]
        .iter()
        .any(|key| key.is_some());
        let gateway = Gateway {
            rules,
            upstream_client: UpstreamClient::new(
                self.protocol == ProtocolKind::Grpc,
                tls,
                roots.as_deref(),
                idle,
            )
            .map_err(|problem| InvalidSetting::new("upstream_ca_file", problem))?,
            upstream_timeout,
            forward_auth: self.forward_auth,
            kill_watcher: gateway::KillWatcher::new(upstream_timeout),
            task_tracker: gateway::TaskTracker::default(),
            cors: CorsPolicy::new(origins.collect::<Result<_, _>>()?),
            scopes_idempotency_keys: self.scope_idempotency_keys.unwrap_or(has_one_credential),
            outcome_reporter: OutcomeReporter::new(
                guard.clone(),
                self.wait_for_outcome.unwrap_or(true),
            ),
            guard,
            protocol,
        };
        Ok(GatewayConfig {
            listen,
            tls: self.tls.map(|tls| tls.build(directory)).transpose()?,
            limits: self.http.build(HttpLimits::GATEWAY)?,
            proxies: transport::build_proxies(
                &self.trusted_proxies,
                self.client_certificate_header.as_deref(),
            )?,
            warnings: reachability::check(
                &gateway.rules,
                &gateway.protocol,
                &gateway.guard.0.public_url,
            )?,
            gateway,
        })
    }

    /// Refuses keys that would be ignored, because their author may be relying on them for
    /// security.
    fn check_key_combinations(&self) -> Result<(), InvalidSetting> {
        let (kind, has_agents) = (self.protocol, !self.agents.is_empty());
        let faults = [
            (
                "agents",
                has_agents && kind != ProtocolKind::A2a,
                "needs protocol = \"a2a\"",
            ),
            (
                "receiver",
                self.receiver.is_some() && (kind != ProtocolKind::A2a || has_agents),
                "is for protocol = \"a2a\" with one `upstream`",
            ),
            (
                "descriptor_set",
                self.descriptor_set.is_some() && kind != ProtocolKind::Grpc,
                "needs protocol = \"grpc\"",
            ),
            (
                "path",
                self.path.is_some()
                    && (has_agents || matches!(kind, ProtocolKind::Rest | ProtocolKind::Grpc)),
                "is for MCP, GraphQL, and A2A with one `upstream`",
            ),
            (
                "forward_auth",
                self.forward_auth && matches!(kind, ProtocolKind::A2a | ProtocolKind::Grpc),
                "works for REST, MCP and GraphQL only",
            ),
            (
                "upstream",
                self.upstream.is_some() && (has_agents || self.forward_auth),
                "cannot stand beside [[agents]] or forward_auth",
            ),
            (
                "upstream",
                self.upstream.is_none() && !has_agents && !self.forward_auth,
                "is missing; give the URL of the service to protect, or set forward_auth = true",
            ),
            (
                "scope_idempotency_keys",
                self.scope_idempotency_keys == Some(true) && self.forward_auth,
                "cannot stand beside forward_auth, where the proxy forwards the key as it came",
            ),
            (
                "allowed_origins",
                !self.allowed_origins.is_empty() && kind == ProtocolKind::Grpc,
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

    fn build_guard(&self, directory: &Path, listen: SocketAddr) -> Result<Guard, InvalidSetting> {
        parse_base_url("authority", &self.authority)?;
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
            .timeout(parse_timeout(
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
            builder = builder.public_url(parse_base_url("public_url", url)?);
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

    fn build_protocol(&self, directory: &Path) -> Result<ProtocolAdapter, InvalidSetting> {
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
            let url = parse_base_url("upstream", text)?;
            let is_query =
                !query.contains('#') && format!("/?{query}").parse::<http::Uri>().is_ok();
            if !is_query || (self.protocol == ProtocolKind::Grpc && !query.is_empty()) {
                return Err(InvalidSetting::new(
                    "upstream",
                    "may have no fragment, and only a percent-encoded query; for gRPC, none",
                ));
            }
            let (origin, path) = (
                url.origin().ascii_serialization(),
                parse_path("upstream", url.path())?,
            );
            Ok::<_, InvalidSetting>(Upstream {
                origin,
                path,
                query: Some(query.to_owned()).filter(|query| !query.is_empty()),
                authorization: Option::clone(&authorization),
                toggle_trailing_slash: None,
            })
        };
        let upstream = self
            .upstream
            .as_deref()
            .map(upstream_at)
            .transpose()?
            .unwrap_or_default();
        let given_path = |text: &Option<String>| {
            text.as_deref()
                .map(|text| parse_path("path", text))
                .transpose()
        };
        let endpoint = |default_path: &str| {
            let own = Some(upstream.path.clone()).filter(|own| !own.trimmed().is_empty());
            let path = given_path(&self.path)?
                .or(own.clone())
                .map_or_else(|| parse_path("path", default_path), Ok)?;
            Ok::<_, InvalidSetting>(ProtocolEndpoint {
                upstream: Upstream {
                    path: own.unwrap_or(path.clone()),
                    toggle_trailing_slash: Some(Arc::default()),
                    ..upstream.clone()
                },
                path,
            })
        };
        Ok(match self.protocol {
            ProtocolKind::Rest => ProtocolAdapter::Rest(upstream),
            ProtocolKind::Mcp => ProtocolAdapter::Mcp(endpoint("/mcp")?),
            ProtocolKind::Graphql => ProtocolAdapter::Graphql(endpoint("/graphql")?),
            ProtocolKind::Grpc => {
                let file = self
                    .descriptor_set
                    .as_deref()
                    .map(|file| readable_file(directory, "descriptor_set", file))
                    .transpose()?;
                let bytes = file
                    .map(std::fs::read)
                    .transpose()
                    .map_err(|error| InvalidSetting::new("descriptor_set", error))?;
                ProtocolAdapter::Grpc(
                    GrpcAdapter::new(upstream, &bytes.unwrap_or_default())
                        .map_err(|problem| InvalidSetting::new("descriptor_set", problem))?,
                )
            }
            ProtocolKind::A2a if self.agents.is_empty() => {
                let id = self.receiver.clone().unwrap_or(self.audience.clone());
                ProtocolAdapter::A2a(A2aRouter(vec![A2aReceiver::new(
                    id,
                    gateway::UrlPath::default(),
                    upstream,
                    given_path(&self.path)?,
                )]))
            }
            ProtocolKind::A2a => {
                let (mut receivers, mut prefixes) = (Vec::new(), Vec::new());
                for (index, agent) in self.agents.iter().enumerate() {
                    let mut receiver = || {
                        check_identifier("id", &agent.id)?;
                        let prefix = parse_path(
                            "prefix",
                            &agent.prefix.clone().unwrap_or(format!("/{}", agent.id)),
                        )?;
                        if prefixes.contains(&prefix.trimmed().to_vec()) {
                            return Err(InvalidSetting::new("prefix", "is an earlier agent's too"));
                        }
                        prefixes.push(prefix.trimmed().to_vec());
                        Ok(A2aReceiver::new(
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
                ProtocolAdapter::A2a(A2aRouter(receivers))
            }
        })
    }
}

fn parse_base_url(key: &str, text: &str) -> Result<url::Url, InvalidSetting> {
    check_url(key, text)?;
    let url = url::Url::parse(text).ok().filter(|url| {
        url.username().is_empty() && url.password().is_none() && !text.contains(['?', '#'])
    });
    url.ok_or_else(|| InvalidSetting::new(key, "may have no query, fragment or user name"))
}

/// Normalises an origin to the form that a browser sends in `Origin`.
fn parse_origin(key: String, text: &str) -> Result<String, InvalidSetting> {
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

fn parse_path(key: &str, text: &str) -> Result<gateway::UrlPath, InvalidSetting> {
    gateway::UrlPath::normalise(text)
        .map_err(|fault| InvalidSetting::new(key, format!("has a path that {fault}")))
}

fn parse_timeout(
    key: &str,
    given: Option<u64>,
    default: Duration,
) -> Result<Duration, InvalidSetting> {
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
