//! `[tls]`, and the settings for trusted reverse proxies.

use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;
use serde::Deserialize;

use super::tls_files::TlsFiles;
use super::{InvalidSetting, readable_file};
use crate::server::{ServerTls, TrustedProxies};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsTable {
    cert_file: String,
    key_file: String,
    request_client_certificate: Option<bool>,
}

impl TlsTable {
    pub fn build(self, directory: &Path) -> Result<ServerTls, InvalidSetting> {
        let files = TlsFiles {
            cert_file: readable_file(directory, "tls.cert_file", &self.cert_file)?,
            key_file: readable_file(directory, "tls.key_file", &self.key_file)?,
        };
        ServerTls::new(files, self.request_client_certificate.unwrap_or(true))
            .map_err(|problem| InvalidSetting::new("tls", problem))
    }
}

pub fn build_proxies(
    trusted: &[String],
    certificate_header: Option<&str>,
) -> Result<TrustedProxies, InvalidSetting> {
    let invalid = |problem| InvalidSetting::new("client_certificate_header", problem);
    if certificate_header.is_some() && trusted.is_empty() {
        return Err(invalid(
            "needs trusted_proxies, the addresses from which it counts",
        ));
    }
    let certificate_header = certificate_header.map(str::parse).transpose();
    Ok(TrustedProxies {
        networks: trusted
            .iter()
            .map(|proxy| parse_network(proxy))
            .collect::<Result<_, _>>()?,
        certificate_header: certificate_header.map_err(|_| invalid("is not a header name"))?,
    })
}

fn parse_network(text: &str) -> Result<IpNet, InvalidSetting> {
    let parsed = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    parsed.map_err(|_| {
        InvalidSetting::new(
            "trusted_proxies",
            format!("{text:?} is not an address or a CIDR such as \"10.0.0.0/8\""),
        )
    })
}
