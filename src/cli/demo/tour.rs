//! The demo's guided tour. All the JSON that it prints comes from responses that it has just
//! received.

use reqwest::{Client, RequestBuilder};
use serde_json::{Value, json};

use super::{DemoEnvironment, SANCTIONED_NAME, demo_error};
use crate::cli::{CommandError, CommandResult, print_line};
use crate::crypto::jws::Jws;

const AGENT_ID: &str = "buyer-1";
/// A respelling of [`SANCTIONED_NAME`], which fuzzy matching still finds.
const DISGUISED_NAME: &str = "Marine Zefyrion Ltd";

pub struct Tour<'a> {
    demo: &'a DemoEnvironment,
    http: Client,
    step_number: u32,
}

impl<'a> Tour<'a> {
    pub fn new(demo: &'a DemoEnvironment) -> Result<Self, CommandError> {
        let http = Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .build()
            .map_err(demo_error)?;
        Ok(Self {
            demo,
            http,
            step_number: 0,
        })
    }

    pub async fn run(mut self) -> CommandResult {
        let DemoEnvironment {
            authority_url,
            issuer_url,
            operator_tokens: [operator_token, _],
            ..
        } = self.demo;
        print_line(format!(
            "An authority is running at {authority_url}, and a stand-in for Keycloak at {issuer_url}."
        ));

        self.begin_step(&format!(
            "The agent {AGENT_ID} gets a token from its issuer, with the role attp-l2."
        ));
        let response = self
            .http
            .get(format!("{issuer_url}/token?agent={AGENT_ID}&role=attp-l2"))
            .send()
            .await;
        let subject_token = response
            .map_err(demo_error)?
            .text()
            .await
            .map_err(demo_error)?;
        print_json(&decode_claims(&subject_token)?);

        self.begin_step("It exchanges that at POST /oauth/token. The attp claim of its new token says what it may do, in cents.");
        let exchanged = fetch_json(self.exchange_request(&subject_token), 200).await?;
        let token = exchanged
            .get("access_token")
            .and_then(Value::as_str)
            .unwrap_or_default();
        print_member(&decode_claims(token)?, "attp");

        self.begin_step("The shop asks POST /oauth/introspect what the token is worth right now.");
        print_json(&fetch_json(self.introspection_request(token), 200).await?);

        self.begin_step("Before it takes a payment of $50, the shop asks POST /v1/actions.");
        let decision = fetch_json(
            self.payment_request(token, "order-17", 5_000, "Acme Ltd"),
            200,
        )
        .await?;
        print_json(&decision);

        self.begin_step("The payment goes through. The shop says so, and gets a signed receipt.");
        let id = decision
            .get("decisionId")
            .and_then(Value::as_str)
            .unwrap_or_default();
        let report = self.post_as_shop(&format!("/v1/actions/{id}/outcome"));
        print_member(
            &fetch_json(report.json(&json!({"status": "success"})), 200).await?,
            "receipt",
        );

        self.begin_step("A payment of $250 is more than L2 allows.");
        print_json(
            &fetch_json(
                self.payment_request(token, "order-18", 25_000, "Acme Ltd"),
                200,
            )
            .await?,
        );

        self.begin_step(&format!(
            "A payment to \"{DISGUISED_NAME}\" is blocked: the demo's sanctions list has the invented \"{SANCTIONED_NAME}\"."
        ));
        print_json(
            &fetch_json(
                self.payment_request(token, "order-19", 5_000, DISGUISED_NAME),
                200,
            )
            .await?,
        );

        self.show_track_record(token, operator_token).await?;

        self.begin_step(&format!(
            "An operator kills the agent: POST /v1/agents/{AGENT_ID}/kill."
        ));
        let kill = self
            .post(&format!("/v1/agents/{AGENT_ID}/kill"))
            .bearer_auth(operator_token);
        print_json(&fetch_json(kill.json(&json!({"reason": "unexpected purchases"})), 200).await?);

        self.begin_step(
            "The token has not expired, but the shop's next introspection finds it dead.",
        );
        print_json(&fetch_json(self.introspection_request(token), 200).await?);

        self.begin_step("And the agent gets no other.");
        print_json(&fetch_json(self.exchange_request(&subject_token), 400).await?);
        Ok(())
    }

    async fn show_track_record(&mut self, token: &str, operator_token: &str) -> CommandResult {
        self.begin_step("The shop reports ten finished jobs at POST /v1/sessions. They earn a tier and a badge, in a signed ATEP passport that other platforms can check.");
        for _ in 0..10 {
            let open = self
                .post_as_shop("/v1/sessions")
                .json(&json!({"token": token}));
            let opened = fetch_json(open, 201).await?;
            let id = opened.get("sessionId").and_then(Value::as_str);
            let end = self.post_as_shop(&format!("/v1/sessions/{}/status", id.unwrap_or_default()));
            fetch_json(end.json(&json!({"status": "COMPLETED"})), 200).await?;
        }
        let base = &self.demo.authority_url;
        let url = format!("{base}/agents/{AGENT_ID}/passport/envelope?view=public");
        let envelope = fetch_json(self.http.get(url).bearer_auth(operator_token), 200).await?;
        for member in ["trust_tier", "badges"] {
            print_member(envelope.get("payload").unwrap_or(&Value::Null), member);
        }
        print_member(&envelope, "signature");
        Ok(())
    }

    fn begin_step(&mut self, description: &str) {
        self.step_number += 1;
        print_line(format!("\n{}. {description}", self.step_number));
    }

    fn post(&self, path: &str) -> RequestBuilder {
        self.http.post(format!("{}{path}", self.demo.authority_url))
    }

    /// Starts a POST that is authenticated as the OAuth client `shop`.
    fn post_as_shop(&self, path: &str) -> RequestBuilder {
        self.post(path)
            .basic_auth("shop", Some(&self.demo.client_secret))
    }

    fn exchange_request(&self, subject_token: &str) -> RequestBuilder {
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

    fn payment_request(
        &self,
        token: &str,
        id: &str,
        cents: u64,
        counterparty: &str,
    ) -> RequestBuilder {
        self.post_as_shop("/v1/actions").json(&json!({
            "token": token, "actionId": id, "action": "payment_initiate",
            "magnitude": cents, "counterparty": counterparty,
        }))
    }

    fn introspection_request(&self, token: &str) -> RequestBuilder {
        self.post_as_shop("/oauth/introspect")
            .form(&[("token", token)])
    }
}

async fn fetch_json(request: RequestBuilder, expected_status: u16) -> Result<Value, CommandError> {
    let response = request.send().await.map_err(demo_error)?;
    let status = response.status();
    let body: Value = response.json().await.map_err(demo_error)?;
    if status != expected_status {
        return Err(demo_error(format!("the answer was {status}: {body}")));
    }
    Ok(body)
}

/// Decodes a JWT's claims without verifying its signature.
fn decode_claims(token: &str) -> Result<Value, CommandError> {
    serde_json::from_slice(&Jws::parse(token).map_err(demo_error)?.payload).map_err(demo_error)
}

fn print_json(value: &Value) {
    format!("{value:#}")
        .lines()
        .for_each(|line| print_line(format!("   {line}")));
}

fn print_member(value: &Value, member: &str) {
    print_json(&json!({member: value.get(member)}));
}
