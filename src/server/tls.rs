//! TLS termination, with a certificate that is reloaded when it changes, and optional client
//! certificates.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{
    WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{DigitallySignedStruct, DistinguishedName, ServerConfig, SignatureScheme};
use tokio_rustls::TlsAcceptor;

const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct ServerTls {
    pub(super) acceptor: TlsAcceptor,
    pub requests_client_certificate: bool,
    certificate: Arc<ReloadingCertificate>,
}

/// Reads the server's certificate and key. Both methods may block, and their errors are messages
/// for the operator.
pub trait CertificateLoader: Debug + Send + Sync + 'static {
    /// The chain alone, leaf first. Called once a second to detect a change.
    fn load_chain(&self) -> Result<Vec<CertificateDer<'static>>, String>;

    /// The chain with its private key. Fails if they do not match.
    fn load_certified_key(&self) -> Result<CertifiedKey, String>;
}

#[derive(Debug)]
struct ReloadingCertificate {
    loader: Box<dyn CertificateLoader>,
    current: ArcSwap<CertifiedKey>,
}

/// Accepts any client certificate whose private key the client proves that it holds.
///
/// The application validates the chain for each request. That way it uses the current trust
/// bundles, and can tell the caller why it was refused, which a failed handshake cannot.
#[derive(Debug)]
struct PossessionOnlyVerifier {
    requests_certificate: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerTls {
    pub fn new(
        loader: impl CertificateLoader,
        requests_client_certificate: bool,
    ) -> Result<Self, String> {
        let certificate = Arc::new(ReloadingCertificate {
            current: ArcSwap::from_pointee(loader.load_certified_key()?),
            loader: Box::new(loader),
        });
        let provider = Arc::new(aws_lc_rs::default_provider());
        let mut config = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(Arc::new(PossessionOnlyVerifier {
                requests_certificate: requests_client_certificate,
                algorithms: provider.signature_verification_algorithms,
            }))
            .with_cert_resolver(certificate.clone());
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Self {
            acceptor: Arc::new(config).into(),
            requests_client_certificate,
            certificate,
        })
    }

    /// Never returns. A certificate and its key are not replaced atomically, so after a failed
    /// reload the current pair stays in use. An error that repeats is logged once.
    pub(super) async fn reload_certificate_periodically(self) {
        let mut last_error = None;
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            let certificate = self.certificate.clone();
            let result = tokio::task::spawn_blocking(move || certificate.reload_if_changed()).await;
            let error = result.map_or_else(|error| Some(error.to_string()), Result::err);
            if let Some(why) = error.as_ref().filter(|_| error != last_error) {
                tracing::warn!(why, "keeping the TLS certificate that is in use");
            }
            last_error = error;
        }
    }
}

impl ReloadingCertificate {
    fn reload_if_changed(&self) -> Result<(), String> {
        if self.loader.load_chain()? != self.current.load().cert {
            self.current
                .store(Arc::new(self.loader.load_certified_key()?));
            tracing::info!("loaded a new TLS certificate");
        }
        Ok(())
    }
}

impl ResolvesServerCert for ReloadingCertificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.load_full())
    }
}

impl ClientCertVerifier for PossessionOnlyVerifier {
    fn offer_client_auth(&self) -> bool {
        self.requests_certificate
    }

    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        Ok(ClientCertVerified::assertion())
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
