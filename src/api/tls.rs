//! Our TLS certificate, which follows its files, and the request for the client's.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{
    WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{DigitallySignedStruct, DistinguishedName, ServerConfig, SignatureScheme};
use tokio_rustls::TlsAcceptor;

use crate::crypto::pem;
use crate::text;

const RELOAD_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Tls {
    pub(super) acceptor: TlsAcceptor,
    pub(super) asks_for_certificate: bool,
    certificate: Arc<Certificate>,
}

#[derive(Clone, Debug)]
pub struct TlsFiles {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

#[derive(Debug)]
struct Certificate {
    files: TlsFiles,
    current: ArcSwap<CertifiedKey>,
}

/// Has the client prove the key of whatever certificate it shows. Whether that certificate is
/// trusted is judged for each request, by the bundles of that moment, and answered with the
/// cause, which a failed handshake could not give.
#[derive(Debug)]
struct AnyProvenKey {
    ask: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Tls {
    pub fn new(files: TlsFiles, asks_for_certificate: bool) -> Result<Self, String> {
        let current = ArcSwap::from_pointee(files.load()?);
        let certificate = Arc::new(Certificate { files, current });
        let provider = Arc::new(aws_lc_rs::default_provider());
        let mut config = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(Arc::new(AnyProvenKey {
                ask: asks_for_certificate,
                algorithms: provider.signature_verification_algorithms,
            }))
            .with_cert_resolver(certificate.clone());
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Self {
            acceptor: Arc::new(config).into(),
            asks_for_certificate,
            certificate,
        })
    }

    /// Never ends. The two files are not replaced at once, so a pair that does not match leaves
    /// the one in use alone.
    pub(super) async fn follow_files(self) {
        let mut complaint = None;
        loop {
            tokio::time::sleep(RELOAD_EVERY).await;
            let certificate = self.certificate.clone();
            let reloaded = tokio::task::spawn_blocking(move || certificate.reload()).await;
            let problem = reloaded.map_or_else(|error| Some(error.to_string()), Result::err);
            if let Some(why) = problem.as_ref().filter(|_| problem != complaint) {
                tracing::warn!(why, "keeping the TLS certificate that is in use");
            }
            complaint = problem;
        }
    }
}

impl TlsFiles {
    fn chain(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        let text = text::read(&self.cert_file)?;
        let chain: Vec<_> = pem::decode_all("CERTIFICATE", &text)
            .map(Into::into)
            .collect();
        if chain.is_empty() || chain.len() != text.matches("BEGIN CERTIFICATE").count() {
            return Err(format!(
                "{} holds no PEM certificate, or a damaged one",
                self.cert_file.display()
            ));
        }
        Ok(chain)
    }

    fn load(&self) -> Result<CertifiedKey, String> {
        let (chain, text, key_file) = (
            self.chain()?,
            text::read(&self.key_file)?,
            self.key_file.display(),
        );
        let labels = ["PRIVATE KEY", "EC PRIVATE KEY", "RSA PRIVATE KEY"];
        let der = labels
            .into_iter()
            .find_map(|label| pem::decode(label, &text));
        let key = der.and_then(|der| PrivateKeyDer::try_from(der).ok());
        let key = key.ok_or_else(|| format!("{key_file} holds no unencrypted PEM private key"))?;
        CertifiedKey::from_der(chain, key, &aws_lc_rs::default_provider()).map_err(|error| {
            format!(
                "{key_file} is not a usable key for the first certificate in {} ({error})",
                self.cert_file.display()
            )
        })
    }
}

impl Certificate {
    fn reload(&self) -> Result<(), String> {
        if self.files.chain()? != self.current.load().cert {
            self.current.store(Arc::new(self.files.load()?));
            tracing::info!("loaded a new TLS certificate");
        }
        Ok(())
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.load_full())
    }
}

impl ClientCertVerifier for AnyProvenKey {
    fn offer_client_auth(&self) -> bool {
        self.ask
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
