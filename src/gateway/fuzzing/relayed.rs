//! An upstream's event stream, and another proxy's question.

use axum::body::Body;
use axum::extract::Request;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::gateway::call::Call;
use crate::gateway::events::Events;
use crate::gateway::forward_auth::{decoded, restore_request, without_origin};
use crate::gateway::reply::READ_LIMIT;

/// However a stream is cut, its events are those that a reading of the whole finds.
pub fn events(bytes: &[u8]) {
    if bytes.len() >= READ_LIMIT {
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

    for size in [1, 2, 3, 7, READ_LIMIT] {
        let (mut wanted, mut unwanted) = (Events::default(), Events::default());
        let mut found = Vec::new();
        for chunk in bytes.chunks(size) {
            for event in wanted.feed(chunk, true) {
                found.push(String::from_utf8_lossy(&event).into_owned());
            }
            assert!(unwanted.feed(chunk, false).is_empty());
        }
        assert_eq!(found, expected);
        assert_eq!(wanted.within_event, within_event);
        assert_eq!(unwanted.within_event, within_event);
    }
}

/// The call that is decided is the one that the route's own proxy describes, and no other.
pub fn question(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let encoded = utf8_percent_encode(&text, NON_ALPHANUMERIC).to_string();
    assert_eq!(decoded(&encoded), text);

    let Some((asked, _)) = crate::fuzzing::request(bytes) else {
        return;
    };
    let mut call = Call::new(Request::from_parts(asked.clone(), Body::empty()), 0);
    let Ok(is_envoy) = restore_request(&mut call) else {
        return;
    };
    let (method, target) = (call.head.method.to_string(), call.head.uri.to_string());
    let proxy = match asked.uri.path() {
        "/forward-auth/nginx" => Some("x-original"),
        "/forward-auth/traefik" => Some("x-forwarded"),
        _ => None,
    };
    assert_eq!(is_envoy, proxy.is_none());
    if let Some(prefix) = proxy {
        for (name, value) in [("method", &method), ("uri", &target)] {
            let name = format!("{prefix}-{name}");
            let given = asked.headers.get_all(name.as_str());
            let mut given: Vec<&[u8]> = given.iter().map(|it| it.as_bytes()).collect();
            if let ("x-original-uri", Some(url)) = (&*name, asked.headers.get("x-original-url")) {
                given.push(without_origin(url.to_str().unwrap_or_default()).as_bytes());
                given.dedup();
            }
            assert_eq!(given, [value.as_bytes()]);
        }
    } else {
        let whole = asked.uri.path_and_query().map(ToString::to_string);
        assert_eq!(whole, Some(format!("/forward-auth/envoy{target}")));
        assert_eq!(asked.method.as_str(), method);
    }

    // Only dot segments and doubled slashes make a path differ from the one that is matched.
    if call.check().is_ok() {
        let path = call.head.uri.path();
        let segments: Vec<String> = path.split('/').skip(1).map(decoded).collect();
        let has_dots = segments.iter().any(|it| matches!(it.as_str(), "." | ".."));
        let differs = segments != call.path.segments;
        assert_eq!(differs, has_dots || path.contains("//"));
    }
}
