//! How to reach Redis, beyond its URL.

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
    pub nodes: Vec<Address>,
    /// Each part that is given replaces that of the URL.
    pub login: Login,
    /// With this, the URL's host and `nodes` are Sentinels that watch a primary of this name.
    pub sentinel_primary: Option<String>,
    pub sentinel_login: Login,
    pub ca_file: Option<PathBuf>,
    /// Our certificate chain, and its key.
    pub client_files: Option<(PathBuf, PathBuf)>,
    /// How many replicas must hold a commit before it counts.
    pub wait_for_replicas: usize,
}

#[derive(Clone, Default)]
pub struct Login {
    pub username: Option<String>,
    pub password: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

/// Opens connections to any server of one deployment.
pub struct Dialler {
    url: ConnectionInfo,
    pub options: RedisOptions,
    /// The URL's address and `nodes`.
    pub seeds: Vec<Address>,
}

impl Address {
    /// `host:port`. The host may be empty, and an IPv6 address needs no brackets: Redis's
    /// redirections have both forms.
    pub fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Some(Self {
            host: host.trim_matches(['[', ']']).to_owned(),
            port: port.parse().ok().filter(|port| *port > 0)?,
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            write!(out, "[{host}]:{port}")
        } else {
            write!(out, "{host}:{port}")
        }
    }
}

impl Login {
    fn over(&self, mut settings: RedisConnectionInfo) -> RedisConnectionInfo {
        if let Some(username) = &self.username {
            settings = settings.set_username(username);
        }
        if let Some(password) = &self.password {
            settings = settings.set_password(password);
        }
        settings
    }
}

impl Dialler {
    pub fn new(url: &str, options: RedisOptions) -> Result<Self, StoreError> {
        // The URL may hold a password, so it is never repeated.
        let invalid = || {
            StoreError::Unusable("`store` is not a Redis URL such as redis://127.0.0.1:6379".into())
        };
        let url = url.into_connection_info().map_err(|_| invalid())?;
        let (ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. }) =
            url.addr().clone()
        else {
            return Err(invalid());
        };
        let mut seeds = [vec![Address { host, port }], options.nodes.clone()].concat();
        seeds.sort_unstable();
        seeds.dedup();
        let settings = options.login.over(url.redis_settings().clone());
        if options.login.username.is_some() && settings.password().is_none() {
            return Err(StoreError::Unusable(
                "redis.username needs a password; give password, password_file or password_env"
                    .into(),
            ));
        }
        let dialler = Self {
            url: url.set_redis_settings(settings),
            options,
            seeds,
        };
        dialler.certificates()?;
        Ok(dialler)
    }

    pub async fn server(&self, address: &Address) -> Result<MultiplexedConnection, StoreError> {
        self.dial(address, self.url.clone()).await
    }

    /// A Sentinel has users of its own, and no databases.
    pub async fn sentinel(&self, address: &Address) -> Result<MultiplexedConnection, StoreError> {
        let login = &self.options.sentinel_login;
        let settings = login.over(RedisConnectionInfo::default());
        let info = self.url.clone().set_redis_settings(settings);
        self.dial(address, info).await
    }

    async fn dial(
        &self,
        address: &Address,
        info: ConnectionInfo,
    ) -> Result<MultiplexedConnection, StoreError> {
        let mut target = info.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut target
        {
            (*host, *port) = (address.host.clone(), address.port);
        }
        let client = match self.certificates()? {
            Some(certificates) => Client::build_with_tls(info.set_addr(target), certificates),
            None => Client::open(info.set_addr(target)),
        };
        let explain = |error| errors::explain(address, &error);
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        client
            .map_err(explain)?
            .get_multiplexed_async_connection_with_config(&config)
            .await
            .map_err(explain)
    }

    /// Read for each connection, so that a renewed certificate needs no restart.
    fn certificates(&self) -> Result<Option<TlsCertificates>, StoreError> {
        let (ca, client) = (&self.options.ca_file, &self.options.client_files);
        if ca.is_none() && client.is_none() {
            return Ok(None);
        }
        let chain = |path: &PathBuf| pem::<CertificateDer<'static>>(path, "certificate");
        let client_tls = match client {
            Some((certificate, key)) => Some(ClientTlsConfig {
                client_cert: chain(certificate)?,
                client_key: pem::<PrivateKeyDer<'static>>(key, "unencrypted private key")?,
            }),
            None => None,
        };
        Ok(Some(TlsCertificates {
            client_tls,
            root_cert: ca.as_ref().map(chain).transpose()?,
        }))
    }
}

fn pem<T: PemObject>(path: &Path, what: &str) -> Result<Vec<u8>, StoreError> {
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
        let shown = |text| Address::parse(text).map(|address| address.to_string());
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
