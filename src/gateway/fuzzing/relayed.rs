//! Fuzz checks for an upstream's event stream and a proxy's forward-auth request.

use axum::body::Body;
use axum::extract::Request;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::gateway::call::IncomingCall;
use crate::gateway::forward_auth::{decode_segment, restore_original_request, strip_origin};
use crate::gateway::reply::MAX_REPLY_READ_BYTES;
use crate::gateway::sse::SseParser;

/// Checks that parsing a stream in chunks of any size finds the same events as parsing it whole.
pub fn events(bytes: &[u8]) {
    if bytes.len() >= MAX_REPLY_READ_BYTES {
        return;
    }
    let text = String::from_utf8_lossy(bytes).replace("\r\n", "\n");
    let text = text.replace('\r', "\n");
    let (mut expected, mut data, mut within_event) = (Vec::new(), String::new(), false);
    for line in text.split_inclusive('\n') {
        within_event = line != "\n";
        data.push_str(line.strip_prefix("data:").unwrap_or_default());
        if !within_event && !data.is_empty() {
            expected.push(std::mem::take(&mut data));
        }
    }

    for size in [1, 2, 3, 7, MAX_REPLY_READ_BYTES] {
        let (mut collecting, mut skipping) = (SseParser::default(), SseParser::default());
        let mut found = Vec::new();
        for chunk in bytes.chunks(size) {
            for event in collecting.feed(chunk, true) {
                found.push(String::from_utf8_lossy(&event).into_owned());
            }
            assert!(skipping.feed(chunk, false).is_empty());
        }
        assert_eq!(found, expected);
        assert_eq!(collecting.within_event, within_event);
        assert_eq!(skipping.within_event, within_event);
    }
}

/// Checks that the method and path come only from the headers that the route's own proxy sets.
pub fn forward_auth_request(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let encoded = utf8_percent_encode(&text, NON_ALPHANUMERIC).to_string();
    assert_eq!(decode_segment(&encoded), text);

    let Some((auth_request, _)) = crate::fuzzing::parse_request(bytes) else {
        return;
    };
    let mut call = IncomingCall::new(Request::from_parts(auth_request.clone(), Body::empty()), 0);
    let Ok(is_envoy) = restore_original_request(&mut call) else {
        return;
    };
    let (method, target) = (call.head.method.to_string(), call.head.uri.to_string());
    let proxy = match auth_request.uri.path() {
        "/forward-auth/nginx" => Some("x-original"),
        "/forward-auth/traefik" => Some("x-forwarded"),
        _ => None,
    };
    assert_eq!(is_envoy, proxy.is_none());
    if let Some(prefix) = proxy {
        for (name, value) in [("method", &method), ("uri", &target)] {
            let name = format!("{prefix}-{name}");
            let given = auth_request.headers.get_all(name.as_str());
            let mut given: Vec<&[u8]> = given.iter().map(|it| it.as_bytes()).collect();
            if let ("x-original-uri", Some(url)) =
                (&*name, auth_request.headers.get("x-original-url"))
            {
                given.push(strip_origin(url.to_str().unwrap_or_default()).as_bytes());
                given.dedup();
            }
            assert_eq!(given, [value.as_bytes()]);
        }
    } else {
        let whole = auth_request.uri.path_and_query().map(ToString::to_string);
        assert_eq!(whole, Some(format!("/forward-auth/envoy{target}")));
        assert_eq!(auth_request.method.as_str(), method);
    }

    // Only dot segments and doubled slashes make a path differ from the one that is matched.
    if call.validate().is_ok() {
        let path = call.head.uri.path();
        let segments: Vec<String> = path.split('/').skip(1).map(decode_segment).collect();
        let has_dots = segments.iter().any(|it| matches!(it.as_str(), "." | ".."));
        let differs = segments != call.path.segments;
        assert_eq!(differs, has_dots || path.contains("//"));
    }
}
