//! A client for bundle endpoints of the `https_spiffe` profile (SPIFFE Federation section 5.2.2),
//! whose server presents an X.509-SVID instead of a Web PKI certificate.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, SignatureScheme};
use spiffe::SpiffeId;
use url::Url;

use super::key_set::TrustedKeys;
use super::x509::{CertificateChain, CertificatePurpose, LeafCertificate};
use super::{FetchOptions, IdentityError, SpiffeEndpoint, fetch, key_loader, quoted, refuse, svid};
use crate::clock::Time;
use crate::crypto::sha256;
use crate::files;

#[derive(Clone)]
pub struct SpiffeEndpointClient {
    pub url: Url,
    server: SpiffeId,
    fetch: FetchOptions,
    bootstrap_file: PathBuf,
    /// Where the latest bundle is saved. Set only if the server belongs to the trust domain whose
    /// bundle it serves, so that each bundle authenticates the next fetch.
    saved_file: Option<PathBuf>,
}

/// Accepts only a TLS server whose X.509-SVID has the expected SPIFFE ID and chains to `bundle`.
struct ServerSvidVerifier {
    server: SpiffeId,
    bundle: Arc<TrustedKeys>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl SpiffeEndpointClient {
    pub fn new(
        domain: &str,
        settings: &SpiffeEndpoint,
        fetch: &FetchOptions,
    ) -> Result<Self, String> {
        let url = fetch::parse_url(&settings.url)?;
        if url.scheme() != "https" {
            return Err(format!(
                "{url} must be https for its server to show a SPIFFE ID"
            ));
        }
        let server = svid::parse_id(&settings.server_id).map_err(|error| error.to_string())?;
        let bootstrap_file = settings.bootstrap_file.clone();
        let bootstrap = key_loader::read_bytes(&bootstrap_file)?;
        if key_loader::read_file(&bootstrap_file)?
            .ca_certificates
            .is_empty()
        {
            return Err(format!(
                "{} holds no CA certificate",
                bootstrap_file.display()
            ));
        }
        // The name contains the bootstrap bundle's hash, so that replacing that bundle discards the
        // saved one.
        let name = format!("{domain}-{:.16}.json", hex::encode(sha256(bootstrap)));
        let saved_file =
            (server.trust_domain_name() == domain).then(|| settings.save_dir.join(name));
        Ok(Self {
            url,
            server,
            fetch: fetch.clone(),
            bootstrap_file,
            saved_file,
        })
    }

    pub async fn load(&self, latest: Option<Arc<TrustedKeys>>) -> Result<TrustedKeys, String> {
        let this = self.clone();
        let tls = fetch::run_blocking(move || this.tls_config(latest)).await?;
        let bytes = self.fetch.get(&self.url, Some(tls)).await?;
        let set = TrustedKeys::parse(&bytes).map_err(|why| format!("{} {why}", self.url))?;
        // CAs rotate daily, so the bootstrap bundle would be out of date after a restart.
        if let Some(path) = self
            .saved_file
            .clone()
            .filter(|_| !set.ca_certificates.is_empty())
        {
            let saved =
                fetch::run_blocking(move || save_bundle(&path, &bytes).map_err(|e| e.to_string()));
            if let Err(why) = saved.await {
                tracing::warn!(url = %self.url, why, "cannot save the bundle for the next start");
            }
        }
        Ok(set)
    }

    fn tls_config(&self, latest: Option<Arc<TrustedKeys>>) -> Result<ClientConfig, String> {
        let bundle = match (&self.saved_file, latest) {
            (Some(_), Some(latest)) if !latest.ca_certificates.is_empty() => latest,
            (Some(saved), _) if saved.exists() => Arc::new(key_loader::read_file(saved)?),
            _ => Arc::new(key_loader::read_file(&self.bootstrap_file)?),
        };
        let (server, provider) = (self.server.clone(), Arc::new(aws_lc_rs::default_provider()));
        Ok(ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(ServerSvidVerifier {
                server,
                bundle,
                algorithms: provider.signature_verification_algorithms,
            }))
            .with_no_client_auth())
    }
}

impl ServerSvidVerifier {
    fn check_server_svid(
        &self,
        chain: Option<CertificateChain>,
        now: Time,
    ) -> Result<(), IdentityError> {
        let leaf = chain.as_ref().map(LeafCertificate::parse).transpose()?;
        let id = leaf
            .as_ref()
            .map(LeafCertificate::spiffe_id)
            .transpose()?
            .flatten();
        match (leaf, id) {
            (Some(leaf), Some(id)) if id == self.server => leaf
                .validate_path(
                    &self.bundle.ca_certificates,
                    &[],
                    CertificatePurpose::Server,
                    now,
                    0,
                )
                .map(drop)
                .map_err(|error| {
                    error.into_refusal("the latest bundle, or at first bootstrap_bundle_file")
                }),
            (_, Some(id)) => refuse(format!(
                "the server is {}, but bundle_server_id is '{}'",
                quoted(&id.to_string()),
                self.server
            )),
            _ => refuse("the server shows no SPIFFE ID; for Web PKI, leave out bundle_server_id"),
        }
    }
}

impl ServerCertVerifier for ServerSvidVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let all = std::iter::once(leaf)
            .chain(intermediates)
            .map(|der| der.clone().into_owned());
        CertificateChain::new(all)
            .and_then(|chain| {
                self.check_server_svid(chain, Time::from_seconds(now.as_secs().cast_signed()))
            })
            .map(|()| ServerCertVerified::assertion())
            .map_err(|error| rustls::Error::General(error.to_string()))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, leaf, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, leaf, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl fmt::Debug for ServerSvidVerifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "verifier of {}", self.server)
    }
}

fn save_bundle(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    if std::fs::read(path).is_ok_and(|saved| saved == bytes) {
        return Ok(());
    }
    std::fs::create_dir_all(files::parent_dir(path))?;
    files::replace(path, bytes)
}
