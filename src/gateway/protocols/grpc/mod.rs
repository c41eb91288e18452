//! gRPC: a rule for each method, and a decision for each message that the client sends.

mod fields;
mod messages;
mod stream;

use std::sync::Arc;

use http::Method;
use prost_reflect::{DescriptorPool, MessageDescriptor, MethodDescriptor};

use super::{Need, Plan, Step};
use crate::gateway::call::Call;
use crate::gateway::details::Description;
use crate::gateway::json::{Fields, Json};
use crate::gateway::rules::{Rule, no_rule};
use crate::gateway::upstream::Upstream;
use crate::gateway::{Gateway, not_allowed, unsupported};
use crate::guard::Refusal;
use crate::guard::credential::Offered;
use fields::Encoded;
use messages::{Messages, Piece};
pub use stream::Stream;

pub struct Grpc {
    pub upstream: Upstream,
    descriptors: DescriptorPool,
}

/// The method of one call.
struct Called {
    name: String,
    rule: Arc<Rule>,
    input: Option<MessageDescriptor>,
}

impl Grpc {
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

    /// The ways in which a rule may name each method that the descriptors have.
    pub fn method_names(&self) -> Vec<[String; 4]> {
        self.methods().map(|method| names_of(&method)).collect()
    }

    /// Whether every pointer of the rule leads to a field, in every method that it matches.
    pub fn check(&self, rule: &Rule) -> Result<(), String> {
        let is_matched = |method: &_| {
            names_of(method)
                .iter()
                .any(|name| rule.pattern.fits_name(name))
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
            fields::check(method.input(), pointer)
                .map_err(|fault| format!("reads {pointer}, but {fault}"))?;
        }
        Ok(())
    }

    pub(super) async fn plan(&self, gateway: &Gateway, call: &mut Call) -> Result<Step, Refusal> {
        let (Method::POST, [service, method]) =
            (call.head.method.clone(), call.path.segments.as_slice())
        else {
            return Err(not_allowed(
                "a gRPC call is a POST to /package.Service/Method",
            ));
        };
        // With another codec, or as gRPC-Web, the upstream would read the same bytes differently.
        if !matches!(
            call.media_type()?.as_deref(),
            Some("application/grpc" | "application/grpc+proto")
        ) {
            return Err(unsupported("the Content-Type must be application/grpc"));
        }
        call.refuse_query()?;
        call.check_plain()?;
        let names = names(service, method);
        let rule = gateway
            .rules
            .named(&names.each_ref().map(String::as_str), None)?;
        let rule = rule
            .ok_or_else(|| no_rule(&format!("the method {service}/{method}")))?
            .clone();
        if call.is_anonymous() && !rule.public {
            return Err(Refusal::anonymous());
        }
        let described = self.method(service, method);
        let method = Called {
            name: format!("{service}/{method}"),
            rule: rule.clone(),
            input: described.as_ref().map(MethodDescriptor::input),
        };
        let client_streams = described.is_some_and(|method| method.is_client_streaming());

        if Offered::of(&call.head.headers).is_some_and(Offered::covers_body) && !rule.public {
            if client_streams {
                return Err(Refusal::identity(
                    "a signature cannot cover a stream of messages; use a token",
                ));
            }
            if !messages::is_one_message(&call.bytes().await?) {
                return Err(Refusal::invalid(
                    "a signed call must hold exactly one message",
                ));
            }
        }
        let mut messages = Messages::new(call.take_body().0, call.body_limit, &rule);
        // In a stream that the client may leave empty, the server may speak first.
        let (first, need) = if client_streams || rule.action.is_none() {
            (None, Need::new(&rule))
        } else {
            let first = messages.first().await?;
            let need = method.need_of(gateway, &first).await?;
            (Some(first.into_bytes()), need)
        };
        let stream = Some(Stream {
            method,
            client_streams,
            first,
            messages,
        });
        Ok(Plan {
            upstream: self.upstream.below(&call.path),
            needs: vec![need],
            stream,
            ..Plan::default()
        }
        .into())
    }

    fn methods(&self) -> impl Iterator<Item = MethodDescriptor> {
        let services = self.descriptors.services();
        services.flat_map(|service| service.methods().collect::<Vec<_>>())
    }

    fn method(&self, service: &str, method: &str) -> Option<MethodDescriptor> {
        self.descriptors
            .get_service_by_name(service)?
            .methods()
            .find(|known| known.name() == method)
    }
}

/// The ways in which a rule may name a method.
fn names(service: &str, method: &str) -> [String; 4] {
    [
        format!("{service}/{method}"),
        format!("/{service}/{method}"),
        format!("{service}.{method}"),
        method.to_owned(),
    ]
}

fn names_of(method: &MethodDescriptor) -> [String; 4] {
    names(method.parent_service().full_name(), method.name())
}

impl Called {
    /// For a message that has come whole, or has begun and is too large to be read.
    async fn need_of(&self, gateway: &Gateway, message: &Piece) -> Result<Need, Refusal> {
        let (rule, target) = (
            &self.rule,
            Description::default().with_text("method", &self.name),
        );
        let description = match (message, &self.input) {
            (Piece::Whole(framed), Some(descriptor))
                if let [0, _, _, _, _, bytes @ ..] = &**framed =>
            {
                let fields = Encoded::new(descriptor, bytes);
                let need = Need::of(gateway, rule, &fields).await?;
                if rule.reads_fields() && *fields.as_json() == Json::Null {
                    return Err(Refusal::invalid("the message does not fit its descriptor"));
                }
                return Ok(need.bound_to(|| match fields.as_json() {
                    Json::Null => target.with_bytes("message", bytes),
                    decoded => target.with_fields("message", decoded.clone(), rule),
                }));
            }
            (_, None) if rule.reads_fields() => {
                return Err(no_rule(
                    "a method that the gateway's descriptor set does not describe",
                ));
            }
            _ if rule.reads_fields() => {
                return Err(unsupported(
                    "the gateway must read this message, so it may not be compressed",
                ));
            }
            (Piece::Whole(framed), _) => target.with_bytes("message", framed),
            _ => target.with_unread("message"),
        };
        Ok(Need::of(gateway, rule, &Json::Null)
            .await?
            .bound_to(|| description))
    }
}
