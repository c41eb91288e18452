//! The narrated tour. Everything that it prints is an answer that it has just received.

use reqwest::{Client, RequestBuilder};
use serde_json::{Value, json};

use super::{LISTED, Stage, failed};
use crate::cli::{Failure, Outcome, say};
use crate::crypto::jws::Jws;

const AGENT: &str = "buyer-1";
const DISGUISED: &str = "Marine Zefyrion Ltd";

pub struct Tour<'a> {
    stage: &'a Stage,
    http: Client,
    steps: u32,
}

impl<'a> Tour<'a> {
    pub fn new(stage: &'a Stage) -> Result<Self, Failure> {
        let http = Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .build()
            .map_err(failed)?;
        Ok(Self {
            stage,
            http,
            steps: 0,
        })
    }

    pub async fn run(mut self) -> Outcome {
        let Stage {
            authority_url,
            issuer_url,
            operator_tokens: [operator, _],
            ..
        } = self.stage;
        say(format!(
            "An authority is running at {authority_url}, and a stand-in for Keycloak at {issuer_url}."
        ));

        self.step(&format!(
            "The agent {AGENT} gets a token from its issuer, with the role attp-l2."
        ));
        let asked = self
            .http
            .get(format!("{issuer_url}/token?agent={AGENT}&role=attp-l2"))
            .send()
            .await;
        let subject = asked.map_err(failed)?.text().await.map_err(failed)?;
        show(&claims(&subject)?);

        self.step("It exchanges that at POST /oauth/token. The attp claim of its new token says what it may do, in cents.");
        let exchanged = answer(self.exchange(&subject), 200).await?;
        let token = exchanged
            .get("access_token")
            .and_then(Value::as_str)
            .unwrap_or_default();
        show_part(&claims(token)?, "attp");

        self.step("The shop asks POST /oauth/introspect what the token is worth right now.");
        show(&answer(self.introspect(token), 200).await?);

        self.step("Before it takes a payment of $50, the shop asks POST /v1/actions.");
        let paid = answer(self.pay(token, "order-17", 5_000, "Acme Ltd"), 200).await?;
        show(&paid);

        self.step("The payment goes through. The shop says so, and gets a signed receipt.");
        let id = paid
            .get("decisionId")
            .and_then(Value::as_str)
            .unwrap_or_default();
        let report = self.as_shop(&format!("/v1/actions/{id}/outcome"));
        show_part(
            &answer(report.json(&json!({"status": "success"})), 200).await?,
            "receipt",
        );

        self.step("A payment of $250 is more than L2 allows.");
        show(&answer(self.pay(token, "order-18", 25_000, "Acme Ltd"), 200).await?);

        self.step(&format!(
            "A payment to \"{DISGUISED}\" is blocked: the demo's sanctions list has the invented \"{LISTED}\"."
        ));
        show(&answer(self.pay(token, "order-19", 5_000, DISGUISED), 200).await?);

        self.track_record(token, operator).await?;

        self.step(&format!(
            "An operator kills the agent: POST /v1/agents/{AGENT}/kill."
        ));
        let kill = self
            .post(&format!("/v1/agents/{AGENT}/kill"))
            .bearer_auth(operator);
        show(&answer(kill.json(&json!({"reason": "unexpected purchases"})), 200).await?);

        self.step("The token has not expired, but the shop's next introspection finds it dead.");
        show(&answer(self.introspect(token), 200).await?);

        self.step("And the agent gets no other.");
        show(&answer(self.exchange(&subject), 400).await?);
        Ok(())
    }

    async fn track_record(&mut self, token: &str, operator: &str) -> Outcome {
        self.step("The shop reports ten finished jobs at POST /v1/sessions. They earn a tier and a badge, in a signed ATEP passport that other platforms can check.");
        for _ in 0..10 {
            let open = self.as_shop("/v1/sessions").json(&json!({"token": token}));
            let opened = answer(open, 201).await?;
            let id = opened.get("sessionId").and_then(Value::as_str);
            let end = self.as_shop(&format!("/v1/sessions/{}/status", id.unwrap_or_default()));
            answer(end.json(&json!({"status": "COMPLETED"})), 200).await?;
        }
        let base = &self.stage.authority_url;
        let url = format!("{base}/agents/{AGENT}/passport/envelope?view=public");
        let envelope = answer(self.http.get(url).bearer_auth(operator), 200).await?;
        for member in ["trust_tier", "badges"] {
            show_part(envelope.get("payload").unwrap_or(&Value::Null), member);
        }
        show_part(&envelope, "signature");
        Ok(())
    }

    fn step(&mut self, story: &str) {
        self.steps += 1;
        say(format!("\n{}. {story}", self.steps));
    }

    fn post(&self, path: &str) -> RequestBuilder {
        self.http
            .post(format!("{}{path}", self.stage.authority_url))
    }

    fn as_shop(&self, path: &str) -> RequestBuilder {
        self.post(path)
            .basic_auth("shop", Some(&self.stage.client_secret))
    }

    fn exchange(&self, subject_token: &str) -> RequestBuilder {
        self.post("/oauth/token").form(&[
            (
                "grant_type",
                "urn:ietf:params:oauth:grant-type:token-exchange",
            ),
            (
                "subject_token_type",
                "urn:ietf:params:oauth:token-type:access_token",
            ),
            ("subject_token", subject_token),
        ])
    }

    fn pay(&self, token: &str, id: &str, cents: u64, counterparty: &str) -> RequestBuilder {
        self.as_shop("/v1/actions").json(&json!({
            "token": token, "actionId": id, "action": "payment_initiate",
            "magnitude": cents, "counterparty": counterparty,
        }))
    }

    fn introspect(&self, token: &str) -> RequestBuilder {
        self.as_shop("/oauth/introspect").form(&[("token", token)])
    }
}

async fn answer(request: RequestBuilder, expected_status: u16) -> Result<Value, Failure> {
    let response = request.send().await.map_err(failed)?;
    let status = response.status();
    let body: Value = response.json().await.map_err(failed)?;
    if status != expected_status {
        return Err(failed(format!("the answer was {status}: {body}")));
    }
    Ok(body)
}

fn claims(token: &str) -> Result<Value, Failure> {
    serde_json::from_slice(&Jws::parse(token).map_err(failed)?.payload).map_err(failed)
}

fn show(value: &Value) {
    format!("{value:#}")
        .lines()
        .for_each(|line| say(format!("   {line}")));
}

fn show_part(value: &Value, member: &str) {
    show(&json!({member: value.get(member)}));
}
