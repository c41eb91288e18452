//! Fetches a receiver's agent card, and rewrites it so that its endpoints point at the gateway.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use axum::body::Body;
use http::header::AUTHORIZATION;
use http::{Request, StatusCode};
use serde_json::{Value, json};

use super::{A2aReceiver, TRUST_EXTENSION};
use crate::gateway::Gateway;
use crate::gateway::path::UrlPath;
use crate::gateway::reply::MAX_REPLY_READ_BYTES;
use crate::gateway::upstream::{Upstream, bad_gateway};
use crate::guard::Refusal;

const WELL_KNOWN: &str = ".well-known";
/// The second name was used before A2A 0.3.
const CARD_NAMES: [&str; 2] = ["agent-card.json", "agent.json"];
/// For A2A 1.0 and 0.3: the member that lists interfaces, and the member that names a binding.
const INTERFACE_MEMBERS: [(&str, &str); 2] = [
    ("supportedInterfaces", "protocolBinding"),
    ("additionalInterfaces", "transport"),
];
const JSON_RPC: &str = "JSONRPC";
const RPC_PATH_TTL: Duration = Duration::from_secs(60);

pub struct AgentCardRewrite {
    pub(super) url: String,
    pub(super) extension: Value,
}

pub fn is_card_path(segments: &[String]) -> bool {
    matches!(segments, [folder, name] if folder == WELL_KNOWN && CARD_NAMES.contains(&name.as_str()))
}

impl A2aReceiver {
    pub(super) async fn public_card(&self, gateway: &Gateway) -> Result<Value, Refusal> {
        let card = self.fetch_card(gateway).await?;
        let mut card =
            card.ok_or_else(|| bad_gateway("the agent behind the gateway has no card"))?;
        let path = self.rpc_path.clone().or_else(|| rpc_path_from_card(&card));
        let path =
            path.ok_or_else(|| bad_gateway("the agent's card offers no JSON-RPC interface"))?;
        let mut rewrite = self.card_rewrite(gateway, &path).await?;
        if let (Some(level), Some(Value::Object(params))) = (
            self.trust_level(gateway).await,
            rewrite.extension.get_mut("params"),
        ) {
            params.insert("trustLevel".into(), level);
        }
        rewrite.apply(&mut card);
        Ok(card)
    }

    /// The receiver's JSON-RPC endpoint. Only the path is taken from the agent card, never the
    /// host.
    pub(in crate::gateway) async fn endpoint(
        &self,
        gateway: &Gateway,
    ) -> Result<Upstream, Refusal> {
        let upstream_at = |path| Upstream {
            path,
            ..self.upstream.clone()
        };
        let cache = || {
            self.cached_rpc_path
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
        };
        let recent = cache()
            .clone()
            .filter(|(when, _)| when.elapsed() < RPC_PATH_TTL);
        if let Some(path) = self.rpc_path.clone().or(recent.map(|(_, path)| path)) {
            return Ok(upstream_at(path));
        }
        let card = self.fetch_card(gateway).await?;
        let path = card
            .as_ref()
            .and_then(rpc_path_from_card)
            .unwrap_or_else(|| self.upstream.path.clone());
        *cache() = Some((Instant::now(), path.clone()));
        Ok(upstream_at(path))
    }

    /// Maps the upstream `path` to the part of the public path that follows the receiver's prefix.
    pub(super) fn public_suffix(&self, path: &UrlPath) -> UrlPath {
        UrlPath {
            segments: path
                .segments
                .strip_prefix(self.upstream.path.trimmed())
                .unwrap_or(&path.segments)
                .to_vec(),
        }
    }

    pub(super) async fn card_rewrite(
        &self,
        gateway: &Gateway,
        rpc_path: &UrlPath,
    ) -> Result<AgentCardRewrite, Refusal> {
        let guard = &gateway.guard.0;
        let path = UrlPath {
            segments: [
                self.prefix.trimmed(),
                &self.public_suffix(rpc_path).segments,
            ]
            .concat(),
        };
        let extension = json!({
            "uri": TRUST_EXTENSION,
            "description": "Each message is decided by an ATTP trust authority, and arrives with its sender's verified id and trust level",
            "required": false,
            "params": {"agentId": self.id, "audience": guard.audience, "trustAuthority": guard.client.discovery().await?.issuer},
        });
        Ok(AgentCardRewrite {
            url: format!("{}{path}", guard.public_url),
            extension,
        })
    }

    /// The receiver's trust level, if the authority knows it as an agent.
    async fn trust_level(&self, gateway: &Gateway) -> Option<Value> {
        let standing = gateway
            .guard
            .0
            .client
            .post::<Value>("/v1/credentials/recheck", &json!({"agentId": self.id}))
            .await;
        standing.ok()?.get("trustLevel").cloned()
    }

    /// `None` if the upstream has no agent card.
    async fn fetch_card(&self, gateway: &Gateway) -> Result<Option<Value>, Refusal> {
        let fetch = async {
            for name in CARD_NAMES {
                let mut request = Request::new(Body::empty());
                *request.uri_mut() = self
                    .upstream
                    .join_path(&UrlPath {
                        segments: vec![WELL_KNOWN.into(), name.into()],
                    })
                    .uri(None)?;
                request.headers_mut().extend(
                    self.upstream
                        .authorization
                        .clone()
                        .map(|secret| (AUTHORIZATION, secret)),
                );
                let reply = gateway
                    .upstream_client
                    .send(request, &Default::default())
                    .await
                    .map_err(|_| bad_gateway("the agent behind the gateway cannot be reached"))?;
                if reply.status().is_server_error() {
                    return Err(bad_gateway(
                        "the agent behind the gateway failed to serve its card",
                    ));
                }
                if reply.status() == StatusCode::OK {
                    let bytes = crate::body::read(reply.into_body(), MAX_REPLY_READ_BYTES)
                        .await
                        .map_err(|error| bad_gateway(format!("the agent's card: {error}")))?;
                    return Ok(serde_json::from_slice(&bytes).ok().filter(Value::is_object));
                }
            }
            Ok(None)
        };
        tokio::time::timeout(gateway.upstream_timeout, fetch)
            .await
            .unwrap_or_else(|_| Err(bad_gateway("the agent's card did not arrive in time")))
    }
}

impl AgentCardRewrite {
    pub fn apply(&self, card: &mut Value) {
        let Value::Object(card) = card else { return };
        // The rewrite invalidates the card's signatures.
        card.remove("signatures");
        for (list, binding) in INTERFACE_MEMBERS {
            if let Some(Value::Array(interfaces)) = card.get_mut(list) {
                interfaces.retain(|interface| is_json_rpc(interface, binding));
                for interface in interfaces.iter_mut().filter_map(Value::as_object_mut) {
                    interface.insert("url".into(), self.url.as_str().into());
                }
            }
        }
        // Replace the receiver's security schemes with the gateway's. The caller's credential never
        // reaches the receiver.
        let mut scheme = serde_json::Map::new();
        if card.contains_key("url") {
            card.insert("url".into(), self.url.as_str().into());
            card.insert("preferredTransport".into(), JSON_RPC.into());
            card.insert("security".into(), json!([{"attp": []}]));
            scheme.extend([
                ("type".into(), "http".into()),
                ("scheme".into(), "Bearer".into()),
            ]);
        }
        if card.contains_key("supportedInterfaces") {
            card.insert(
                "securityRequirements".into(),
                json!([{"schemes": {"attp": {"list": []}}}]),
            );
            scheme.insert(
                "httpAuthSecurityScheme".into(),
                json!({"scheme": "Bearer", "bearerFormat": "JWT"}),
            );
        }
        card.insert("securitySchemes".into(), json!({"attp": scheme}));
        if let Value::Object(capabilities) = card.entry("capabilities").or_insert(json!({}))
            && let Value::Array(extensions) = capabilities.entry("extensions").or_insert(json!([]))
        {
            extensions.retain(|extension| {
                extension
                    .get("uri")
                    .is_none_or(|uri| uri != TRUST_EXTENSION)
            });
            extensions.push(self.extension.clone());
        }
    }
}

fn is_json_rpc(interface: &Value, binding_member: &str) -> bool {
    interface
        .get(binding_member)
        .is_some_and(|binding| binding == JSON_RPC)
}

pub(super) fn rpc_path_from_card(card: &Value) -> Option<UrlPath> {
    let listed = INTERFACE_MEMBERS.into_iter().find_map(|(list, binding)| {
        let mut interfaces = card.get(list)?.as_array()?.iter();
        interfaces
            .find(|interface| is_json_rpc(interface, binding))?
            .get("url")
    });
    let preferred = card.get("url").filter(|_| {
        card.get("preferredTransport")
            .is_none_or(|binding| binding == JSON_RPC)
    });
    UrlPath::normalise(
        url::Url::parse(listed.or(preferred)?.as_str()?)
            .ok()?
            .path(),
    )
    .ok()
}
