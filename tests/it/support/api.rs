//! Requests to a running authority.

use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use super::{AUDIENCE, Attp, encoded, secret_of};

pub const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
pub const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";

/// Who a request comes from.
#[derive(Clone, Copy, Debug)]
pub enum As<'a> {
    Nobody,
    Client(&'a str),
    Operator(&'a str),
    Bearer(&'a str),
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    /// Null when the text is not JSON.
    pub json: Value,
}

impl As<'_> {
    pub const SHOP: Self = Self::Client("shop");
    pub const OPS: Self = Self::Operator("ops-1");
}

impl Answer {
    pub async fn of(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let text = response.text().await.unwrap();
        let json = serde_json::from_str(&text).unwrap_or_default();
        Self {
            status,
            headers,
            text,
            json,
        }
    }

    /// The JSON of a 2xx answer.
    #[track_caller]
    pub fn ok(self) -> Value {
        assert!(
            (200..300).contains(&self.status),
            "{}: {}",
            self.status,
            self.text
        );
        self.json
    }

    #[track_caller]
    pub fn access_token(self) -> String {
        self.ok()["access_token"].as_str().unwrap().to_owned()
    }

    /// Asserts the status, and that the body says each of `words`.
    #[track_caller]
    pub fn refused(&self, status: u16, words: &[&str]) {
        assert_eq!(self.status, status, "{}", self.text);
        for word in words {
            assert!(self.text.contains(word), "{word:?} is not in {}", self.text);
        }
    }
}

impl Attp {
    pub fn request(&self, who: As<'_>, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}{path}", self.url));
        match who {
            As::Nobody => request,
            As::Client(id) => request.basic_auth(id, Some(secret_of(id))),
            As::Operator(id) => request.bearer_auth(secret_of(id)),
            As::Bearer(token) => request.bearer_auth(token),
        }
    }

    pub async fn get(&self, who: As<'_>, path: &str) -> Answer {
        Answer::of(self.request(who, Method::GET, path)).await
    }

    pub async fn post(&self, who: As<'_>, path: &str, body: Value) -> Answer {
        Answer::of(self.request(who, Method::POST, path).json(&body)).await
    }

    pub async fn post_form(&self, who: As<'_>, path: &str, form: &[(&str, &str)]) -> Answer {
        Answer::of(self.request(who, Method::POST, path).form(form)).await
    }

    /// An exchange with exactly the `more` parameters beside the subject token.
    pub async fn exchange_with(&self, who: As<'_>, subject: &str, more: &[(&str, &str)]) -> Answer {
        let form = [
            ("grant_type", EXCHANGE),
            ("subject_token_type", JWT_TYPE),
            ("subject_token", subject),
        ];
        self.post_form(who, "/oauth/token", &[&form, more].concat())
            .await
    }

    /// An exchange for the shop's audience.
    pub async fn exchange(&self, subject: &str) -> Answer {
        self.exchange_with(As::Nobody, subject, &[("audience", AUDIENCE)])
            .await
    }

    /// Our token, for the shop, of an agent of `corp` with the role `attp-l<level>`.
    pub async fn token(&self, agent: &str, level: u8) -> String {
        self.exchange(&self.issuer.token(agent, level))
            .await
            .access_token()
    }

    /// The shop's introspection.
    pub async fn introspect(&self, token: &str) -> Value {
        self.post_form(As::SHOP, "/oauth/introspect", &[("token", token)])
            .await
            .ok()
    }

    pub async fn is_active(&self, token: &str) -> bool {
        let answer = self.introspect(token).await;
        assert!(
            answer["active"] == true || answer == json!({"active": false}),
            "{answer}"
        );
        answer["active"] == true
    }

    /// An operator's `kill`, `reactivate` or the like, which must succeed.
    pub async fn operate(&self, agent: &str, verb: &str) -> Value {
        self.post(
            As::OPS,
            &format!("/v1/agents/{}/{verb}", encoded(agent)),
            json!({}),
        )
        .await
        .ok()
    }

    /// Every line of a chain's export, checkpoints too.
    pub async fn audit_lines(&self, chain: &str) -> Vec<Value> {
        let answer = self
            .get(As::OPS, &format!("/v1/audit?chain={}", encoded(chain)))
            .await;
        assert_eq!(answer.status, 200, "{}", answer.text);
        answer
            .text
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// A chain's entries, once every hash has been checked.
    pub async fn audit(&self, chain: &str) -> Vec<Value> {
        let sha256 = |bytes: &[u8]| aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes);
        let (mut hash, mut entries) = (sha256(b"ATTP-GENESIS"), Vec::new());
        let lines = self.audit_lines(chain).await;
        assert!(lines.last().unwrap()["checkpoint"].is_object());
        for line in lines {
            if let Some(entry) = line.get("entry") {
                let canonical = serde_json_canonicalizer::to_vec(entry).unwrap();
                hash = sha256(&[hash.as_ref(), &canonical].concat());
                entries.push(entry.clone());
            }
            let link = line.get("checkpoint").unwrap_or(&line);
            assert_eq!(link["position"], entries.len());
            assert_eq!(link["hash"], hex::encode(hash));
        }
        entries
    }

    /// The `type` of each entry of a chain.
    pub async fn audit_types(&self, chain: &str) -> Vec<String> {
        let entries = self.audit(chain).await;
        entries
            .iter()
            .map(|entry| entry["type"].as_str().unwrap().to_owned())
            .collect()
    }
}
