//! A guard's settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::client::Client;
use super::reports::Reports;
use super::{Error, Guard, Shared, offline, outage};
use crate::body;
use crate::clock::Clock;

/// The settings of a [`Guard`]. Only [`client`](Self::client) is required.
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

    /// Your service's entry in the authority's `[[clients]]`.
    pub fn client(mut self, id: impl Into<String>, secret: impl Into<String>) -> Self {
        self.client = Some((id.into(), secret.into()));
        self
    }

    /// What comes before the path in the URLs that callers use, such as `https://shop.example`.
    /// DPoP proofs and RFC 9421 signatures must be made for it. By default, the audience's origin.
    pub fn public_url(mut self, url: impl Into<String>) -> Self {
        self.public_url = Some(url.into());
        self
    }

    /// The CAs, in PEM, to trust for an `https` authority instead of the system's.
    pub fn root_certificates(mut self, pem: impl Into<String>) -> Self {
        self.root_certificates = Some(pem.into());
        self
    }

    /// How long to wait for the authority. By default 5 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The largest body of a signed request, which must be read whole to be checked. By default
    /// 1 MiB. The bodies of other requests are not touched.
    pub fn body_limit(mut self, bytes: usize) -> Self {
        self.body_limit = bytes;
        self
    }

    /// Has the layer check the authority's tokens against its published keys, without asking it.
    ///
    /// **The layer then sees no kill, revocation or demotion until the token expires.**
    /// [`Agent::authorize`](super::Agent::authorize) still asks, and so do requests with a signature
    /// or a DPoP proof, since only the authority knows whether one has been used. A guard that needs
    /// neither may have no [`client`](Self::client).
    pub fn offline(mut self) -> Self {
        self.offline = true;
        self
    }

    /// While the authority cannot be reached, admits a token that it vouched for within `grace`, and
    /// allows that token the actions without an amount that it was allowed within `grace`.
    /// They are not audited. At most five minutes; by default none.
    pub fn outage_grace(mut self, grace: Duration) -> Self {
        self.outage_grace = grace;
        self
    }

    /// Checks the settings. It makes no request, so the authority may start later.
    pub fn build(self) -> Result<Guard, Error> {
        let web = |text: &str| {
            Url::parse(text)
                .ok()
                .filter(|url| matches!(url.scheme(), "http" | "https"))
        };
        let base = |what: &str, text: &str| {
            let url = web(text).filter(|url| url.query().is_none() && url.fragment().is_none());
            let url = url.filter(|url| url.username().is_empty() && url.password().is_none());
            url.map(|url| url.as_str().trim_end_matches('/').to_owned())
                .ok_or_else(|| {
                    Error(format!(
                        "{what} must be an http:// or https:// URL with no query and no user name"
                    ))
                })
        };
        let public_url = match &self.public_url {
            Some(url) => base("the public URL", url)?,
            None => web(&self.audience)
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
        let authority = base("the authority", &self.authority)?;
        Ok(Guard(Arc::new(Shared {
            client: Client::new(
                authority,
                self.client,
                self.root_certificates.as_deref(),
                self.timeout,
            )?,
            audience: self.audience,
            public_url,
            body_limit: self.body_limit,
            clock: Clock::system(),
            offline: self.offline.then(offline::Keys::default),
            outage: (!self.outage_grace.is_zero()).then(|| outage::Memory::new(self.outage_grace)),
            reports: Reports::new(),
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
