//! Redis connection options, and opening connections with the configured credentials and TLS.

use std::fmt;
use std::path::{Path, PathBuf};

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo,
    IntoConnectionInfo, RedisConnectionInfo, TlsCertificates,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::errors;
use crate::store::StoreError;
use crate::text;

#[derive(Clone, Default)]
pub struct RedisOptions {
    /// More Sentinels or cluster nodes, besides the one in the URL.
    pub nodes: Vec<RedisAddress>,
    /// A user name or password given here overrides the one in the URL.
    pub credentials: RedisCredentials,
    /// If set, the URL's host and `nodes` are Sentinels that monitor a primary of this name.
    pub sentinel_primary: Option<String>,
    pub sentinel_credentials: RedisCredentials,
    pub ca_file: Option<PathBuf>,
    /// The files of the TLS client certificate chain and its private key.
    pub client_cert_and_key: Option<(PathBuf, PathBuf)>,
    /// How many Redis replicas must confirm each commit before it succeeds.
    pub wait_for_replicas: usize,
}

#[derive(Clone, Default)]
pub struct RedisCredentials {
    pub username: Option<String>,
    pub password: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RedisAddress {
    pub host: String,
    pub port: u16,
}

/// Opens connections to any server of one deployment.
pub struct ConnectionFactory {
    url: ConnectionInfo,
    pub options: RedisOptions,
    /// The URL's address and `nodes`.
    pub seeds: Vec<RedisAddress>,
}

impl RedisAddress {
    /// Parses `host:port`. The host may be empty, and an IPv6 address needs no brackets, because
    /// both forms occur in Redis's redirections.
    pub fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Some(Self {
            host: host.trim_matches(['[', ']']).to_owned(),
            port: port.parse().ok().filter(|port| *port > 0)?,
        })
    }
}

impl fmt::Display for RedisAddress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            write!(out, "[{host}]:{port}")
        } else {
            write!(out, "{host}:{port}")
        }
    }
}

impl RedisCredentials {
    fn apply_to(&self, mut settings: RedisConnectionInfo) -> RedisConnectionInfo {
        if let Some(username) = &self.username {
            settings = settings.set_username(username);
        }
        if let Some(password) = &self.password {
            settings = settings.set_password(password);
        }
        settings
    }
}

impl ConnectionFactory {
    pub fn new(url: &str, options: RedisOptions) -> Result<Self, StoreError> {
        // The URL may contain a password, so errors never quote it.
        let invalid = || {
            StoreError::Unusable("`store` is not a Redis URL such as redis://127.0.0.1:6379".into())
        };
        let url = url.into_connection_info().map_err(|_| invalid())?;
        let (ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. }) =
            url.addr().clone()
        else {
            return Err(invalid());
        };
        let mut seeds = [vec![RedisAddress { host, port }], options.nodes.clone()].concat();
        seeds.sort_unstable();
        seeds.dedup();
        let settings = options.credentials.apply_to(url.redis_settings().clone());
        if options.credentials.username.is_some() && settings.password().is_none() {
            return Err(StoreError::Unusable(
                "redis.username needs a password; give password, password_file or password_env"
                    .into(),
            ));
        }
        let factory = Self {
            url: url.set_redis_settings(settings),
            options,
            seeds,
        };
        factory.read_tls_files()?;
        Ok(factory)
    }

    pub async fn connect_to_server(
        &self,
        address: &RedisAddress,
    ) -> Result<MultiplexedConnection, StoreError> {
        self.connect(address, self.url.clone()).await
    }

    /// A Sentinel has its own credentials, and no database to select.
    pub async fn connect_to_sentinel(
        &self,
        address: &RedisAddress,
    ) -> Result<MultiplexedConnection, StoreError> {
        let credentials = &self.options.sentinel_credentials;
        let settings = credentials.apply_to(RedisConnectionInfo::default());
        let info = self.url.clone().set_redis_settings(settings);
        self.connect(address, info).await
    }

    async fn connect(
        &self,
        address: &RedisAddress,
        info: ConnectionInfo,
    ) -> Result<MultiplexedConnection, StoreError> {
        let mut target = info.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut target
        {
            (*host, *port) = (address.host.clone(), address.port);
        }
        let client = match self.read_tls_files()? {
            Some(certificates) => Client::build_with_tls(info.set_addr(target), certificates),
            None => Client::open(info.set_addr(target)),
        };
        let to_store_error = |error| errors::to_store_error(address, &error);
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        client
            .map_err(to_store_error)?
            .get_multiplexed_async_connection_with_config(&config)
            .await
            .map_err(to_store_error)
    }

    /// Reads the TLS files. This runs for each connection, so a renewed certificate needs no
    /// restart.
    fn read_tls_files(&self) -> Result<Option<TlsCertificates>, StoreError> {
        let (ca, client) = (&self.options.ca_file, &self.options.client_cert_and_key);
        if ca.is_none() && client.is_none() {
            return Ok(None);
        }
        let chain = |path: &PathBuf| read_pem_file::<CertificateDer<'static>>(path, "certificate");
        let client_tls = match client {
            Some((certificate, key)) => Some(ClientTlsConfig {
                client_cert: chain(certificate)?,
                client_key: read_pem_file::<PrivateKeyDer<'static>>(
                    key,
                    "unencrypted private key",
                )?,
            }),
            None => None,
        };
        Ok(Some(TlsCertificates {
            client_tls,
            root_cert: ca.as_ref().map(chain).transpose()?,
        }))
    }
}

fn read_pem_file<T: PemObject>(path: &Path, what: &str) -> Result<Vec<u8>, StoreError> {
    let bytes = text::read(path).map_err(StoreError::Unusable)?.into_bytes();
    match T::from_pem_slice(&bytes) {
        Ok(_) => Ok(bytes),
        Err(_) => Err(StoreError::Unusable(format!(
            "{} holds no {what} in PEM",
            path.display()
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_read_as_redis_and_people_write_them() {
        let shown = |text| RedisAddress::parse(text).map(|address| address.to_string());
        for (text, wanted) in [
            ("redis-1:6379", Some("redis-1:6379")),
            ("::1:6379", Some("[::1]:6379")),
            ("[::1]:6379", Some("[::1]:6379")),
            (":6380", Some(":6380")),
            ("redis-1", None),
            ("redis-1:0", None),
            ("redis-1:65536", None),
        ] {
            assert_eq!(shown(text).as_deref(), wanted, "{text}");
        }
    }
}
