//! The gRPC adapter. Rules match methods, and each message from the client is decided separately.

mod fields;
mod messages;
mod stream;

use std::sync::Arc;

use http::Method;
use prost_reflect::{DescriptorPool, MessageDescriptor, MethodDescriptor};

use super::{ForwardPlan, PlannedCall, RuleMatch};
use crate::gateway::call::IncomingCall;
use crate::gateway::details::CallDescription;
use crate::gateway::json::{FieldSource, LosslessJson};
use crate::gateway::rules::{GatewayRule, no_matching_rule};
use crate::gateway::upstream::Upstream;
use crate::gateway::{Gateway, method_not_allowed, unsupported_media_type};
use crate::guard::Refusal;
use crate::guard::credential::CredentialKind;
use fields::EncodedMessage;
use messages::{MessagePart, MessageReader};
pub use stream::GrpcCall;

pub struct GrpcAdapter {
    pub upstream: Upstream,
    descriptors: DescriptorPool,
}

/// The method that a call invokes, with its rule and the descriptor of its request message.
struct GrpcMethod {
    name: String,
    rule: Arc<GatewayRule>,
    input: Option<MessageDescriptor>,
}

impl GrpcAdapter {
    /// `descriptor_set` is what `protoc --include_imports --descriptor_set_out` writes.
    pub fn new(upstream: Upstream, descriptor_set: &[u8]) -> Result<Self, String> {
        let descriptors = DescriptorPool::decode(descriptor_set).map_err(|error| {
            format!("is not what `protoc --include_imports --descriptor_set_out` writes: {error}")
        })?;
        Ok(Self {
            upstream,
            descriptors,
        })
    }

    /// For each method in the descriptor set, the names by which a rule can match it.
    pub fn method_names(&self) -> Vec<[String; 4]> {
        self.methods()
            .map(|method| descriptor_rule_names(&method))
            .collect()
    }

    /// Checks that each of the rule's pointers leads to a field in every method that it matches.
    pub fn check_rule(&self, rule: &GatewayRule) -> Result<(), String> {
        let is_matched = |method: &_| {
            descriptor_rule_names(method)
                .iter()
                .any(|name| rule.pattern.matches_name(name))
        };
        let matched: Vec<_> = self.methods().filter(is_matched).collect();
        if matched.is_empty() && rule.reads_fields() {
            return Err(
                "reads the request's fields, so `descriptor_set` must describe its method".into(),
            );
        }
        for (method, pointer) in matched
            .iter()
            .flat_map(|method| rule.pointers().map(move |pointer| (method, pointer)))
        {
            fields::check_pointer(method.input(), pointer)
                .map_err(|fault| format!("reads {pointer}, but {fault}"))?;
        }
        Ok(())
    }

    pub(super) async fn plan(
        &self,
        gateway: &Gateway,
        call: &mut IncomingCall,
    ) -> Result<PlannedCall, Refusal> {
        let (Method::POST, [service, method]) =
            (call.head.method.clone(), call.path.segments.as_slice())
        else {
            return Err(method_not_allowed(
                "a gRPC call is a POST to /package.Service/Method",
            ));
        };
        // With another codec, or as gRPC-Web, the upstream would read the same bytes differently.
        if !matches!(
            call.media_type()?.as_deref(),
            Some("application/grpc" | "application/grpc+proto")
        ) {
            return Err(unsupported_media_type(
                "the Content-Type must be application/grpc",
            ));
        }
        call.reject_query()?;
        call.require_plain_encoding()?;
        let names = rule_names(service, method);
        let rule = gateway
            .rules
            .find_by_name(&names.each_ref().map(String::as_str), None)?;
        let rule = rule
            .ok_or_else(|| no_matching_rule(&format!("the method {service}/{method}")))?
            .clone();
        if call.is_anonymous() && !rule.public {
            return Err(Refusal::anonymous());
        }
        let descriptor = self.find_method(service, method);
        let method = GrpcMethod {
            name: format!("{service}/{method}"),
            rule: rule.clone(),
            input: descriptor.as_ref().map(MethodDescriptor::input),
        };
        let client_streams = descriptor.is_some_and(|method| method.is_client_streaming());

        if CredentialKind::detect(&call.head.headers).is_some_and(CredentialKind::covers_body)
            && !rule.public
        {
            if client_streams {
                return Err(Refusal::identity(
                    "a signature cannot cover a stream of messages; use a token",
                ));
            }
            if !messages::is_one_message(&call.read_body().await?) {
                return Err(Refusal::invalid(
                    "a signed call must hold exactly one message",
                ));
            }
        }
        let mut messages = MessageReader::new(call.take_body().0, call.body_limit, &rule);
        // Do not wait for the first message of a client stream: the stream may be empty, or the
        // server may send first.
        let (first, rule_match) = if client_streams || rule.action.is_none() {
            (None, RuleMatch::new(&rule))
        } else {
            let first = messages.first().await?;
            let rule_match = method.match_message(gateway, &first).await?;
            (Some(first.into_bytes()), rule_match)
        };
        let grpc_call = Some(GrpcCall {
            method,
            client_streams,
            first,
            messages,
        });
        Ok(ForwardPlan {
            upstream: self.upstream.join_path(&call.path),
            rule_matches: vec![rule_match],
            grpc_call,
            ..ForwardPlan::default()
        }
        .into())
    }

    fn methods(&self) -> impl Iterator<Item = MethodDescriptor> {
        let services = self.descriptors.services();
        services.flat_map(|service| service.methods().collect::<Vec<_>>())
    }

    fn find_method(&self, service: &str, method: &str) -> Option<MethodDescriptor> {
        self.descriptors
            .get_service_by_name(service)?
            .methods()
            .find(|known| known.name() == method)
    }
}

/// The names by which a rule can match a method.
fn rule_names(service: &str, method: &str) -> [String; 4] {
    [
        format!("{service}/{method}"),
        format!("/{service}/{method}"),
        format!("{service}.{method}"),
        method.to_owned(),
    ]
}

fn descriptor_rule_names(method: &MethodDescriptor) -> [String; 4] {
    rule_names(method.parent_service().full_name(), method.name())
}

impl GrpcMethod {
    /// Builds the action for a whole message, or for the start of one that is too large to buffer.
    async fn match_message(
        &self,
        gateway: &Gateway,
        message: &MessagePart,
    ) -> Result<RuleMatch, Refusal> {
        let (rule, target) = (
            &self.rule,
            CallDescription::default().with_text("method", &self.name),
        );
        let description = match (message, &self.input) {
            (MessagePart::Whole(framed), Some(descriptor))
                if let [0, _, _, _, _, bytes @ ..] = &**framed =>
            {
                let fields = EncodedMessage::new(descriptor, bytes);
                let rule_match = RuleMatch::with_action_from(gateway, rule, &fields).await?;
                if rule.reads_fields() && *fields.as_json() == LosslessJson::Null {
                    return Err(Refusal::invalid("the message does not fit its descriptor"));
                }
                return Ok(rule_match.with_description(|| match fields.as_json() {
                    LosslessJson::Null => target.with_bytes("message", bytes),
                    decoded => target.with_fields("message", decoded.clone(), rule),
                }));
            }
            (_, None) if rule.reads_fields() => {
                return Err(no_matching_rule(
                    "a method that the gateway's descriptor set does not describe",
                ));
            }
            _ if rule.reads_fields() => {
                return Err(unsupported_media_type(
                    "the gateway must read this message, so it may not be compressed",
                ));
            }
            (MessagePart::Whole(framed), _) => target.with_bytes("message", framed),
            _ => target.with_unread("message"),
        };
        Ok(
            RuleMatch::with_action_from(gateway, rule, &LosslessJson::Null)
                .await?
                .with_description(|| description),
        )
    }
}
