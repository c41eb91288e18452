//! Keeps the service's redirects behind the gateway.
//!
//! The service knows only its own address and paths. It may also mix in the scheme or the host
//! that `X-Forwarded-*` gave it.

use std::sync::atomic::Ordering;

use http::header::{CONTENT_LOCATION, LOCATION};
use http::{HeaderMap, StatusCode};
use url::{Host, Url};

use super::path::Path;
use super::upstream::Upstream;
use crate::guard::refusal::header_text;

/// One call's address, as the caller wrote it and as the service got it.
pub struct Addresses<'a> {
    pub public_url: &'a str,
    pub path: &'a Path,
    pub upstream: &'a Upstream,
}

/// 307 and 308 ask for the same request elsewhere, so this one was not carried out. Any other
/// redirect may follow the work.
pub fn asks_for_the_same_call(status: StatusCode) -> bool {
    matches!(
        status,
        StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT
    )
}

impl Addresses<'_> {
    pub fn relocate(&self, status: StatusCode, headers: &mut HeaderMap) {
        for name in [LOCATION, CONTENT_LOCATION] {
            let written = headers.get(&name).and_then(|url| url.to_str().ok());
            let Some((written, target)) = written.and_then(|it| Some((it, self.own_target(it)?)))
            else {
                continue;
            };
            if name == LOCATION && asks_for_the_same_call(status) {
                self.note_twin(&target);
            }
            if let Some(public) = self.public_form(written, &target) {
                headers.insert(name, header_text(&public));
            }
        }
    }

    /// Where `written` leads, if that is at the service.
    fn own_target(&self, written: &str) -> Option<Url> {
        let sent = Url::parse(&self.upstream.uri(None).ok()?.to_string()).ok()?;
        let (target, public) = (sent.join(written).ok()?, Url::parse(self.public_url).ok()?);
        let same_host = target.host() == sent.host() || (is_local(&target) && is_local(&sent));
        let same_port = target.port() == sent.port()
            || target.port_or_known_default() == sent.port_or_known_default();
        let has_public_host =
            target.host() == public.host() && [public.port(), sent.port()].contains(&target.port());
        let is_web = matches!(target.scheme(), "http" | "https");
        (is_web && ((same_host && same_port) || has_public_host)).then_some(target)
    }

    fn public_form(&self, written: &str, target: &Url) -> Option<String> {
        let (own_base, public_base) = self.bases();
        let below = target.path().strip_prefix(&own_base);
        let below = below.filter(|rest| rest.is_empty() || rest.starts_with('/'));
        // A service that has been told its public URL needs no help with the path.
        let is_public = written
            .strip_prefix(self.public_url)
            .is_some_and(|it| it.starts_with('/'))
            && (own_base.is_empty() || below.is_none());
        let mut url = match below {
            _ if is_public => target[..url::Position::AfterPath].to_owned(),
            Some(rest) => format!("{}{public_base}{rest}", self.public_url),
            None => format!("{}{}", self.public_url, target.path()),
        };
        // The gateway's own parameters may be secret, and it adds them again anyway.
        let pairs = target.query().unwrap_or_default().split('&');
        let is_callers = |pair: &&str| {
            let mut names = form_urlencoded::parse(pair.as_bytes());
            names
                .next()
                .is_some_and(|(name, _)| !self.upstream.sets(&name))
        };
        let query = pairs.filter(is_callers).collect::<Vec<_>>().join("&");
        for (mark, part) in [
            ('?', query.as_str()),
            ('#', target.fragment().unwrap_or_default()),
        ] {
            if !part.is_empty() {
                url = format!("{url}{mark}{part}");
            }
        }
        // A caller resolves a relative one against the address that it really used.
        if Url::parse(written).is_err() && !written.starts_with("//") {
            let url = Url::parse(&url).ok()?;
            let relative = &url[url::Position::BeforePath..];
            return (!relative.starts_with("//")).then(|| relative.to_owned());
        }
        Some(url)
    }

    /// What the service's path and the caller's have before the part that they share.
    fn bases(&self) -> (String, String) {
        let (mut own, mut public) = (self.upstream.path.trimmed(), self.path.trimmed());
        while let ([own_rest @ .., a], [public_rest @ .., b]) = (own, public)
            && a == b
        {
            (own, public) = (own_rest, public_rest);
        }
        let [own, public] = [own, public].map(|it| {
            Path {
                segments: it.to_vec(),
            }
            .to_string()
        });
        (own, public)
    }

    fn note_twin(&self, target: &Url) {
        if let (Some(prefers_twin), Ok(path)) =
            (&self.upstream.prefers_twin, Path::normalise(target.path()))
            && path.trimmed() == self.upstream.path.trimmed()
        {
            prefers_twin.store(path != self.upstream.path, Ordering::Relaxed);
        }
    }
}

fn is_local(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback() || address.is_unspecified(),
        Some(Host::Ipv6(address)) => address.is_loopback() || address.is_unspecified(),
        None => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_at_the_service_is_moved_to_the_gateway_and_any_other_is_left() {
        let upstream = Upstream {
            origin: "http://127.0.0.1:3000".into(),
            path: Path::normalise("/api/pay").unwrap(),
            query: Some("key=secret".into()),
            ..Upstream::default()
        };
        let addresses = Addresses {
            public_url: "https://shop.example/gw",
            path: &Path::normalise("/pay").unwrap(),
            upstream: &upstream,
        };
        let public = "https://shop.example/gw/pay/";
        for (written, expected) in [
            ("http://127.0.0.1:3000/api/pay/", public),
            ("https://127.0.0.1:3000/api/pay/", public),
            ("HTTP://localhost:3000/api/pay/?key=secret", public),
            ("//127.0.0.1:3000/api/pay/", public),
            ("http://shop.example/api/pay/", public),
            ("https://shop.example/api/pay/", public),
            (public, public),
            ("/api/pay/?a=%20&key=secret#f", "/gw/pay/?a=%20#f"),
            ("pay/", "/gw/pay/"),
            ("http://127.0.0.1:3000/apis", "https://shop.example/gw/apis"),
            ("http://127.0.0.1:30001/api", "http://127.0.0.1:30001/api"),
            ("https://bank.example/3ds", "https://bank.example/3ds"),
        ] {
            let mut headers = HeaderMap::from_iter([(LOCATION, written.parse().unwrap())]);
            addresses.relocate(StatusCode::SEE_OTHER, &mut headers);
            assert_eq!(headers[LOCATION], expected, "{written}");
        }
    }
}
