//! The receiver's agent card, edited so that it leads only through the gateway.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use axum::body::Body;
use http::header::AUTHORIZATION;
use http::{Request, StatusCode};
use serde_json::{Value, json};

use super::{EXTENSION, Receiver};
use crate::gateway::Gateway;
use crate::gateway::path::Path;
use crate::gateway::reply::READ_LIMIT;
use crate::gateway::upstream::{Upstream, bad_gateway};
use crate::guard::Refusal;

const WELL_KNOWN: &str = ".well-known";
/// The second is the name from before 0.3.
const CARD_NAMES: [&str; 2] = ["agent-card.json", "agent.json"];
/// Where 1.0 and 0.3 list a card's interfaces, and what they call an interface's binding.
const INTERFACES: [(&str, &str); 2] = [
    ("supportedInterfaces", "protocolBinding"),
    ("additionalInterfaces", "transport"),
];
const JSON_RPC: &str = "JSONRPC";
const REMEMBER: Duration = Duration::from_secs(60);

pub struct CardEdit {
    pub(super) url: String,
    pub(super) extension: Value,
}

pub fn is_card_path(segments: &[String]) -> bool {
    matches!(segments, [folder, name] if folder == WELL_KNOWN && CARD_NAMES.contains(&name.as_str()))
}

impl Receiver {
    pub(super) async fn public_card(&self, gateway: &Gateway) -> Result<Value, Refusal> {
        let card = self.fetch_card(gateway).await?;
        let mut card =
            card.ok_or_else(|| bad_gateway("the agent behind the gateway has no card"))?;
        let path = self.rpc_path.clone().or_else(|| rpc_path_in(&card));
        let path =
            path.ok_or_else(|| bad_gateway("the agent's card offers no JSON-RPC interface"))?;
        let mut edit = self.card_edit(gateway, &path).await?;
        if let (Some(level), Some(Value::Object(params))) = (
            self.trust_level(gateway).await,
            edit.extension.get_mut("params"),
        ) {
            params.insert("trustLevel".into(), level);
        }
        edit.apply(&mut card);
        Ok(card)
    }

    /// Where its JSON-RPC calls go. Only the path is taken from a card, never the host.
    pub(in crate::gateway) async fn endpoint(
        &self,
        gateway: &Gateway,
    ) -> Result<Upstream, Refusal> {
        let at = |path| Upstream {
            path,
            ..self.upstream.clone()
        };
        let learnt = || {
            self.learnt_path
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
        };
        let recent = learnt()
            .clone()
            .filter(|(when, _)| when.elapsed() < REMEMBER);
        if let Some(path) = self.rpc_path.clone().or(recent.map(|(_, path)| path)) {
            return Ok(at(path));
        }
        let card = self.fetch_card(gateway).await?;
        let path = card
            .as_ref()
            .and_then(rpc_path_in)
            .unwrap_or_else(|| self.upstream.path.clone());
        *learnt() = Some((Instant::now(), path.clone()));
        Ok(at(path))
    }

    /// What follows the receiver's prefix in the public URL of the endpoint at `path`.
    pub(super) fn public_rest(&self, path: &Path) -> Path {
        Path {
            segments: path
                .segments
                .strip_prefix(self.upstream.path.trimmed())
                .unwrap_or(&path.segments)
                .to_vec(),
        }
    }

    pub(super) async fn card_edit(
        &self,
        gateway: &Gateway,
        rpc_path: &Path,
    ) -> Result<CardEdit, Refusal> {
        let guard = &gateway.guard.0;
        let path = Path {
            segments: [self.prefix.trimmed(), &self.public_rest(rpc_path).segments].concat(),
        };
        let extension = json!({
            "uri": EXTENSION,
            "description": "Each message is decided by an ATTP trust authority, and arrives with its sender's verified id and trust level",
            "required": false,
            "params": {"agentId": self.id, "audience": guard.audience, "trustAuthority": guard.client.discovery().await?.issuer},
        });
        Ok(CardEdit {
            url: format!("{}{path}", guard.public_url),
            extension,
        })
    }

    /// The receiver's own level, if it is an agent that the authority knows.
    async fn trust_level(&self, gateway: &Gateway) -> Option<Value> {
        let standing = gateway
            .guard
            .0
            .client
            .post::<Value>("/v1/credentials/recheck", &json!({"agentId": self.id}))
            .await;
        standing.ok()?.get("trustLevel").cloned()
    }

    /// `None` if the upstream says that it has none.
    async fn fetch_card(&self, gateway: &Gateway) -> Result<Option<Value>, Refusal> {
        let fetch = async {
            for name in CARD_NAMES {
                let mut request = Request::new(Body::empty());
                *request.uri_mut() = self
                    .upstream
                    .below(&Path {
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
                    .connector
                    .send(request, &Default::default())
                    .await
                    .map_err(|_| bad_gateway("the agent behind the gateway cannot be reached"))?;
                if reply.status().is_server_error() {
                    return Err(bad_gateway(
                        "the agent behind the gateway failed to serve its card",
                    ));
                }
                if reply.status() == StatusCode::OK {
                    let bytes = crate::body::read(reply.into_body(), READ_LIMIT)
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

impl CardEdit {
    pub fn apply(&self, card: &mut Value) {
        let Value::Object(card) = card else { return };
        // They would no longer fit.
        card.remove("signatures");
        for (list, binding) in INTERFACES {
            if let Some(Value::Array(interfaces)) = card.get_mut(list) {
                interfaces.retain(|interface| {
                    interface
                        .get(binding)
                        .is_some_and(|binding| binding == JSON_RPC)
                });
                for interface in interfaces.iter_mut().filter_map(Value::as_object_mut) {
                    interface.insert("url".into(), self.url.as_str().into());
                }
            }
        }
        // The receiver's own schemes are of no use to a caller, whose credential it never sees.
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
            extensions.retain(|extension| extension.get("uri").is_none_or(|uri| uri != EXTENSION));
            extensions.push(self.extension.clone());
        }
    }
}

pub(super) fn rpc_path_in(card: &Value) -> Option<Path> {
    let listed = INTERFACES.into_iter().find_map(|(list, binding)| {
        let mut interfaces = card.get(list)?.as_array()?.iter();
        interfaces
            .find(|interface| {
                interface
                    .get(binding)
                    .is_some_and(|binding| binding == JSON_RPC)
            })?
            .get("url")
    });
    let preferred = card.get("url").filter(|_| {
        card.get("preferredTransport")
            .is_none_or(|binding| binding == JSON_RPC)
    });
    Path::normalise(
        url::Url::parse(listed.or(preferred)?.as_str()?)
            .ok()?
            .path(),
    )
    .ok()
}
