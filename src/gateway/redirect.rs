//! Rewrites the upstream's `Location` and `Content-Location` headers to point at the gateway.
//!
//! The upstream builds these URLs from its own address and paths, and may mix in the scheme or host
//! from `X-Forwarded-*`.

use std::sync::atomic::Ordering;

use http::header::{CONTENT_LOCATION, LOCATION};
use http::{HeaderMap, StatusCode};
use url::{Host, Url};

use super::path::UrlPath;
use super::upstream::Upstream;
use crate::guard::refusal::encode_header_text;

/// Maps URLs for one call, from its public address and the upstream address that it was sent to.
pub struct RedirectRewriter<'a> {
    pub public_url: &'a str,
    pub path: &'a UrlPath,
    pub upstream: &'a Upstream,
}

/// 307 and 308 ask the client to repeat the request elsewhere, so it was not carried out here. Any
/// other redirect may come after the work was done.
pub fn is_method_preserving_redirect(status: StatusCode) -> bool {
    matches!(
        status,
        StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT
    )
}

impl RedirectRewriter<'_> {
    pub fn rewrite_locations(&self, status: StatusCode, headers: &mut HeaderMap) {
        for name in [LOCATION, CONTENT_LOCATION] {
            let written = headers.get(&name).and_then(|url| url.to_str().ok());
            let Some((written, target)) =
                written.and_then(|it| Some((it, self.resolve_at_upstream(it)?)))
            else {
                continue;
            };
            if name == LOCATION && is_method_preserving_redirect(status) {
                self.record_slash_redirect(&target);
            }
            if let Some(public) = self.to_public_url(written, &target) {
                headers.insert(name, encode_header_text(&public));
            }
        }
    }

    /// Resolves the header value `written` to an absolute URL, if it points at the upstream.
    fn resolve_at_upstream(&self, written: &str) -> Option<Url> {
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

    fn to_public_url(&self, written: &str, target: &Url) -> Option<String> {
        let (upstream_base, public_base) = self.base_paths();
        let below = target.path().strip_prefix(&upstream_base);
        let below = below.filter(|rest| rest.is_empty() || rest.starts_with('/'));
        // An upstream that is configured with its public URL already writes the public path.
        let is_public = written
            .strip_prefix(self.public_url)
            .is_some_and(|it| it.starts_with('/'))
            && (upstream_base.is_empty() || below.is_none());
        let mut url = match below {
            _ if is_public => target[..url::Position::AfterPath].to_owned(),
            Some(rest) => format!("{}{public_base}{rest}", self.public_url),
            None => format!("{}{}", self.public_url, target.path()),
        };
        // Drop the query parameters that the gateway adds. They may be secret, and the gateway adds
        // them to the next request anyway.
        let pairs = target.query().unwrap_or_default().split('&');
        let is_from_caller = |pair: &&str| {
            let mut names = form_urlencoded::parse(pair.as_bytes());
            names
                .next()
                .is_some_and(|(name, _)| !self.upstream.sets_parameter(&name))
        };
        let query = pairs.filter(is_from_caller).collect::<Vec<_>>().join("&");
        for (separator, part) in [
            ('?', query.as_str()),
            ('#', target.fragment().unwrap_or_default()),
        ] {
            if !part.is_empty() {
                url = format!("{url}{separator}{part}");
            }
        }
        // Keep a relative reference relative, so that the caller resolves it against the address
        // that it really used.
        if Url::parse(written).is_err() && !written.starts_with("//") {
            let url = Url::parse(&url).ok()?;
            let relative = &url[url::Position::BeforePath..];
            return (!relative.starts_with("//")).then(|| relative.to_owned());
        }
        Some(url)
    }

    /// The upstream path and the public path, each without the suffix that they have in common.
    fn base_paths(&self) -> (String, String) {
        let (mut upstream, mut public) = (self.upstream.path.trimmed(), self.path.trimmed());
        while let ([upstream_rest @ .., a], [public_rest @ .., b]) = (upstream, public)
            && a == b
        {
            (upstream, public) = (upstream_rest, public_rest);
        }
        let [upstream, public] = [upstream, public].map(|it| {
            UrlPath {
                segments: it.to_vec(),
            }
            .to_string()
        });
        (upstream, public)
    }

    /// Records a redirect that only adds or removes the endpoint's trailing slash.
    fn record_slash_redirect(&self, target: &Url) {
        if let (Some(toggle_trailing_slash), Ok(path)) = (
            &self.upstream.toggle_trailing_slash,
            UrlPath::normalise(target.path()),
        ) && path.trimmed() == self.upstream.path.trimmed()
        {
            toggle_trailing_slash.store(path != self.upstream.path, Ordering::Relaxed);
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
            path: UrlPath::normalise("/api/pay").unwrap(),
            query: Some("key=secret".into()),
            ..Upstream::default()
        };
        let rewriter = RedirectRewriter {
            public_url: "https://shop.example/gw",
            path: &UrlPath::normalise("/pay").unwrap(),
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
            rewriter.rewrite_locations(StatusCode::SEE_OTHER, &mut headers);
            assert_eq!(headers[LOCATION], expected, "{written}");
        }
    }
}
