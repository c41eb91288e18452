//! Reads the server's TLS certificate and key from the PEM files that `[tls]` names.

use std::path::PathBuf;

use rustls::crypto::aws_lc_rs;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use crate::crypto::pem;
use crate::server::CertificateLoader;
use crate::text;

#[derive(Debug)]
pub struct TlsFiles {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

impl CertificateLoader for TlsFiles {
    fn load_chain(&self) -> Result<Vec<CertificateDer<'static>>, String> {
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

    fn load_certified_key(&self) -> Result<CertifiedKey, String> {
        let (chain, text, key_file) = (
            self.load_chain()?,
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
