//! The builder of a [`Guard`].

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::client::AuthorityClient;
use super::reports::ReportQueue;
use super::{Error, Guard, GuardInner, offline, outage};
use crate::body;
use crate::clock::Clock;

/// Configures a [`Guard`]. Only [`client`](Self::client) is required.
#[must_use]
#[non_exhaustive]
pub struct Builder {
    authority: String,
    audience: String,
    client: Option<(String, String)>,
    public_url: Option<String>,
    root_certificates: Option<String>,
    timeout: Duration,
    body_limit: usize,
    offline: bool,
    outage_grace: Duration,
}

impl Builder {
    pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
    pub(crate) const MAX_OUTAGE_GRACE: Duration = Duration::from_secs(300);

    pub(super) fn new(authority: String, audience: String) -> Self {
        Self {
            authority,
            audience,
            client: None,
            public_url: None,
            root_certificates: None,
            timeout: Self::DEFAULT_TIMEOUT,
            body_limit: body::DEFAULT_LIMIT_BYTES,
            offline: false,
            outage_grace: Duration::ZERO,
        }
    }

    /// Sets the id and secret of your service's entry in the authority's `[[clients]]`.
    pub fn client(mut self, id: impl Into<String>, secret: impl Into<String>) -> Self {
        self.client = Some((id.into(), secret.into()));
        self
    }

    /// Sets the base URL that callers use to reach your service, such as `https://shop.example`.
    /// DPoP proofs and RFC 9421 signatures must be made for this URL. The default is the audience's
    /// origin.
    pub fn public_url(mut self, url: impl Into<String>) -> Self {
        self.public_url = Some(url.into());
        self
    }

    /// Sets the CA certificates, in PEM, to trust for an `https` authority instead of the system's.
    pub fn root_certificates(mut self, pem: impl Into<String>) -> Self {
        self.root_certificates = Some(pem.into());
        self
    }

    /// Sets the timeout of each request to the authority. The default is 5 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sets the maximum body size of a signed request, whose body must be buffered to be verified.
    /// The default is 1 MiB. The bodies of other requests are not read.
    pub fn body_limit(mut self, bytes: usize) -> Self {
        self.body_limit = bytes;
        self
    }

    /// Makes the layer validate tokens against the authority's published keys, instead of asking
    /// the authority about each request.
    ///
    /// **The layer then sees no kill, revocation or demotion until the token expires.**
    /// [`Agent::authorize`](super::Agent::authorize) still calls the authority. So do requests with
    /// a signature or a DPoP proof, because only the authority can detect a replay. A guard that
    /// needs neither can omit [`client`](Self::client).
    pub fn offline(mut self) -> Self {
        self.offline = true;
        self
    }

    /// Sets a grace period for when the authority is unreachable. The layer then accepts a token
    /// that the authority verified within the last `grace`. That token may repeat the actions
    /// without an amount or a message's text that it was allowed within the last `grace`. These
    /// actions are not audited. The maximum is five minutes, and the default is no grace.
    pub fn outage_grace(mut self, grace: Duration) -> Self {
        self.outage_grace = grace;
        self
    }

    /// Validates the settings and builds the guard. It makes no request, so the authority need not
    /// be running yet.
    pub fn build(self) -> Result<Guard, Error> {
        let parse_http_url = |text: &str| {
            Url::parse(text)
                .ok()
                .filter(|url| matches!(url.scheme(), "http" | "https"))
        };
        let parse_base_url = |what: &str, text: &str| {
            let url = parse_http_url(text)
                .filter(|url| url.query().is_none() && url.fragment().is_none());
            let url = url.filter(|url| url.username().is_empty() && url.password().is_none());
            url.map(|url| url.as_str().trim_end_matches('/').to_owned())
                .ok_or_else(|| {
                    Error(format!(
                        "{what} must be an http:// or https:// URL with no query and no user name"
                    ))
                })
        };
        let public_url = match &self.public_url {
            Some(url) => parse_base_url("the public URL", url)?,
            None => parse_http_url(&self.audience)
                .map(|url| url.origin().ascii_serialization())
                .unwrap_or_default(),
        };
        if self.client.is_none() && !self.offline {
            return Err(Error(
                "a guard that is not offline needs a client id and secret".into(),
            ));
        }
        if self.outage_grace > Self::MAX_OUTAGE_GRACE {
            return Err(Error("the outage grace may be at most 300 seconds".into()));
        }
        let authority = parse_base_url("the authority", &self.authority)?;
        Ok(Guard(Arc::new(GuardInner {
            client: AuthorityClient::new(
                authority,
                self.client,
                self.root_certificates.as_deref(),
                self.timeout,
            )?,
            audience: self.audience,
            public_url,
            body_limit: self.body_limit,
            clock: Clock::system(),
            offline: self.offline.then(offline::OfflineVerifier::default),
            outage: (!self.outage_grace.is_zero())
                .then(|| outage::OutageCache::new(self.outage_grace)),
            reports: ReportQueue::new(),
        })))
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("audience", &self.audience)
            .finish_non_exhaustive()
    }
}
