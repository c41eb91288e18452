//! Fuzz checks that plan whole calls. The action must match what the upstream will read.

#![expect(clippy::unwrap_used, reason = "a panic is how a check fails")]

use std::sync::LazyLock;

use axum::extract::Request;
use bytes::Bytes;
use http::Method;
use http::request::Parts;
use prost::Message;
use prost_reflect::prost_types::field_descriptor_proto::Type;
use prost_reflect::prost_types::{
    DescriptorProto, FieldDescriptorProto, FileDescriptorProto, FileDescriptorSet,
    MethodDescriptorProto, ServiceDescriptorProto,
};
use prost_reflect::{DescriptorPool, DynamicMessage};
use serde_json::Value;
use tokio::runtime::{Builder, Runtime};

use super::values_agree;
use crate::config::{ConfigDocument, GatewayConfig};
use crate::gateway::call::IncomingCall;
use crate::gateway::json::LosslessJson;
use crate::gateway::protocols::PlannedCall;
use crate::gateway::{Gateway, GrpcAdapter, ProtocolAdapter, Upstream};
use crate::guard::Action;
use crate::guard::credential::{Credential, CredentialKind};

/// I/O is disabled, so that no input can make a check open a socket.
static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

static REST: LazyLock<Gateway> = LazyLock::new(|| gateway("rest", "POST /pay/*", ""));
static MCP: LazyLock<Gateway> = LazyLock::new(|| gateway("mcp", "pay", ""));
static GRAPHQL: LazyLock<Gateway> = LazyLock::new(|| {
    let more = "[[rules]]\nmatch = 'me.cards'\naction = 'read'\n[[rules]]\nmatch = 'me'";
    gateway("graphql", "pay", more)
});
static A2A: LazyLock<Gateway> = LazyLock::new(|| {
    let receiver = "[[agents]]\nid = 'a2a'\nupstream = 'http://127.0.0.1:1'\npath = '/rpc'";
    gateway_from_toml(&format!(
        "protocol = 'a2a'\n{receiver}\n[[rules]]\nmatch = 'Send*'\naction = 'send'"
    ))
});
static GRPC: LazyLock<Gateway> = LazyLock::new(|| {
    let more = "content = '/inner/small'\ncounterparty_country = '/inner/inner/fixed'";
    let mut gateway = gateway("mcp", "Pay", more);
    let service = GrpcAdapter::new(Upstream::default(), &descriptors()).unwrap();
    gateway.protocol = ProtocolAdapter::Grpc(service);
    gateway
});
static POOL: LazyLock<DescriptorPool> =
    LazyLock::new(|| DescriptorPool::decode(descriptors().as_slice()).unwrap());

/// Checks a REST, MCP, A2A or GraphQL call, with its token or signature.
pub fn calls(bytes: &[u8]) {
    let Some((head, body)) = crate::fuzzing::parse_request(bytes) else {
        return;
    };
    if let Some(offered) = CredentialKind::detect(&head.headers) {
        let read = |body: &[u8]| {
            let credential = Credential::read(&REST.guard, offered, &head, body).ok()?;
            serde_json::to_value(credential).ok()
        };
        let (given, other) = (read(body), read(&[body, b" "].concat()));
        assert!(given.is_none() || offered.covers_body() == (given != other));
    }

    let (gateway, arguments) = match head.uri.path() {
        // With another method, these paths make the gateway fetch a document.
        "/mcp" if head.method == Method::POST => (&*MCP, "/params/arguments"),
        "/a2a" if head.method == Method::POST => (&*A2A, "/params/message/parts"),
        "/graphql" => (&*GRAPHQL, "/query"),
        _ => (&*REST, ""),
    };
    let Some((actions, forwarded)) = plan(gateway, &head, body) else {
        return;
    };
    let Some(action) = actions.first() else {
        return;
    };
    let read: Value = serde_json::from_slice(&forwarded).unwrap_or_else(|_| {
        let pairs = form_urlencoded::parse(&forwarded);
        pairs
            .map(|(name, value)| (name.into_owned(), value.into_owned()))
            .collect()
    });
    let arguments = read.pointer(arguments).unwrap_or(&Value::Null);
    match gateway.protocol {
        ProtocolAdapter::A2a(_) => {
            let parts = arguments.as_array().into_iter().flatten();
            let mut texts = parts.filter_map(|part| part.get("text")?.as_str());
            assert!(texts.all(|text| action.content.as_ref().unwrap().contains(text)));
        }
        ProtocolAdapter::Graphql(_) => {
            let Some(query) = arguments.as_str() else {
                return;
            };
            let mut request = LosslessJson::parse(&forwarded).unwrap();
            request.set(
                "query",
                LosslessJson::Text(format!("# {{ pay }}\n,{query}\n,")),
            );
            let again = plan(gateway, &head, request.to_string().as_bytes());
            assert_eq!(again.map(|(actions, _)| actions), Some(actions));
        }
        _ => {
            let amount = arguments.get("amount").unwrap();
            let number = amount.as_f64().or_else(|| amount.as_str()?.parse().ok());
            assert_eq!(action.magnitude.map(|it| it as f64), number);
            assert!(values_agree(
                arguments.get("to"),
                action.counterparty.as_deref()
            ));
        }
    }
}

/// Checks the input as a raw gRPC body, and then framed as a single message.
pub fn grpc(bytes: &[u8]) {
    let head = b"POST /Shop/Pay\ncontent-type: application/grpc\nauthorization: Bearer x";
    let (head, _) = crate::fuzzing::parse_request(head).unwrap();
    plan(&GRPC, &head, bytes);
    let length = u32::try_from(bytes.len()).unwrap().to_be_bytes();
    let Some((actions, _)) = plan(&GRPC, &head, &[&[0], &length[..], bytes].concat()) else {
        return;
    };
    let order = POOL.get_message_by_name("Order").unwrap();
    let Ok(message) = DynamicMessage::decode(order, bytes) else {
        return;
    };
    let at = |path: &[&str]| {
        let whole = prost_reflect::Value::Message(message.clone());
        let step = |at: prost_reflect::Value, name: &&str| {
            let at = at.as_message().filter(|it| it.has_field_by_name(name))?;
            Some(at.get_field_by_name(name)?.into_owned())
        };
        path.iter().try_fold(whole, step)
    };
    let ours = actions.into_iter().next().unwrap();
    assert_eq!(ours.magnitude, at(&["amount"]).and_then(|it| it.as_u64()));
    let to = at(&["to"]).and_then(|it| it.as_str().map(str::to_owned));
    assert_eq!(ours.counterparty, to);
    let small = at(&["inner", "small"]).and_then(|it| it.as_i32());
    assert_eq!(ours.content, small.map(|it| it.to_string()));
    let fixed = at(&["inner", "inner", "fixed"]).and_then(|it| it.as_i64());
    assert_eq!(ours.counterparty_country, fixed.map(|it| it.to_string()));
}

/// The actions that would be sent to the authority, and the body that would be forwarded.
fn plan(gateway: &Gateway, head: &Parts, body: &[u8]) -> Option<(Vec<Action>, Bytes)> {
    let request = Request::from_parts(head.clone(), body.to_vec().into());
    let mut call = IncomingCall::new(request, 1 << 20);
    call.validate().ok()?;
    RUNTIME.block_on(async {
        let PlannedCall::Forward(plan) = gateway.plan_call(&mut call).await.ok()? else {
            return None;
        };
        let actions = plan
            .rule_matches
            .into_iter()
            .filter_map(|rule_match| rule_match.action);
        let forwarded = axum::body::to_bytes(call.take_body().0, usize::MAX).await;
        Some((actions.collect(), forwarded.ok()?))
    })
}

fn gateway(protocol: &str, pays: &str, more: &str) -> Gateway {
    gateway_from_toml(&format!(
        "protocol = '{protocol}'\nupstream = 'http://127.0.0.1:1'\n[[rules]]\nmatch = '{pays}'
        action = 'pay'\nmagnitude = '/amount'\ncurrency = 'USD'\ncounterparty = '/to'\n{more}"
    ))
}

fn gateway_from_toml(more: &str) -> Gateway {
    let top = "authority = 'http://127.0.0.1:1'\nclient_id = 'shop'\nclient_secret = 's'";
    let text = format!("{top}\naudience = 'https://shop.example'\n{more}");
    let document = ConfigDocument::new("gateway.toml".as_ref(), &text);
    GatewayConfig::from_document(&document).unwrap().gateway
}

/// Describes `Shop.Pay`, which takes an `Order`. It is proto2, so that zero differs from absent.
fn descriptors() -> Vec<u8> {
    let fields = [
        ("amount", Type::Uint64),
        ("to", Type::String),
        ("inner", Type::Message),
        ("small", Type::Sint32),
        ("fixed", Type::Sfixed64),
    ];
    let field = |(number, (name, kind)): (i32, (&str, Type))| FieldDescriptorProto {
        name: Some(name.into()),
        number: Some(number),
        r#type: Some(kind.into()),
        type_name: (kind == Type::Message).then(|| ".Order".into()),
        ..Default::default()
    };
    let order = DescriptorProto {
        name: Some("Order".into()),
        field: (1..).zip(fields).map(field).collect(),
        ..Default::default()
    };
    let pay = MethodDescriptorProto {
        name: Some("Pay".into()),
        input_type: Some(".Order".into()),
        output_type: Some(".Order".into()),
        ..Default::default()
    };
    let shop = ServiceDescriptorProto {
        name: Some("Shop".into()),
        method: vec![pay],
        options: None,
    };
    let file = vec![FileDescriptorProto {
        name: Some("shop.proto".into()),
        message_type: vec![order],
        service: vec![shop],
        ..Default::default()
    }];
    FileDescriptorSet { file }.encode_to_vec()
}
