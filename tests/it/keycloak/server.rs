//! The Keycloak of `scripts/stack`, and the calls that its agents and its administrator make.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

pub const SCOPE: &str = "payment_initiate";
/// What deploy/keycloak.env puts in Keycloak's environment.
pub const MAPPER_SECRET: &str = "demo-only-mapper-secret";

pub struct Keycloak {
    pub issuer: String,
    /// The stack's own authority and shop.
    pub authority_url: String,
    pub shop_url: String,
    pub http: reqwest::Client,
    pub folder: PathBuf,
    url: String,
    admin_token: String,
    stack: Child,
}

/// The realm as shipped.
pub fn realm() -> Value {
    serde_json::from_str(include_str!("../../../realm-export/attp-realm.json")).unwrap()
}

pub fn named<'a>(list: &'a Value, key: &str, name: &str) -> &'a Value {
    let found = list
        .as_array()
        .unwrap()
        .iter()
        .find(|item| item[key] == name);
    found.unwrap_or_else(|| panic!("{name} is not in {list}"))
}

pub fn text(value: &Value) -> &str {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is not text"))
}

impl Keycloak {
    pub async fn start() -> Self {
        let ports = [(); 5].map(|()| free_port().to_string());
        let names = ["KEYCLOAK", "AUTHORITY", "SHOP", "KEYCLOAK_HEALTH", "REDIS"];
        // The stack ends when its input closes, so it cannot outlive even a test that is killed.
        let mut stack = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/stack"))
            .args(["sh", "-c", "echo \"$STACK_DIR\"; cat"])
            .envs(names.map(|name| format!("{name}_PORT")).iter().zip(&ports))
            .env("ATTP_BIN", env!("CARGO_BIN_EXE_attp"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let folder = BufReader::new(stack.stdout.as_mut().unwrap())
            .lines()
            .next();
        let http = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .redirect(reqwest::redirect::Policy::none())
            .timeout(Duration::from_secs(120));
        let url = format!("http://localhost:{}", ports[0]);
        let mut keycloak = Self {
            issuer: format!("{url}/realms/attp"),
            authority_url: format!("http://127.0.0.1:{}", ports[1]),
            shop_url: format!("http://127.0.0.1:{}", ports[2]),
            http: http.build().unwrap(),
            folder: folder.expect("scripts/stack did not start").unwrap().into(),
            url,
            admin_token: String::new(),
            stack,
        };
        keycloak.log_in_for_an_hour().await;
        keycloak
    }

    /// A new authority that trusts the realm, with `lines` added to its `[[oidc]]` table.
    pub async fn authority(&self, store: Store, lines: &str) -> Attp {
        let tables = format!(
            "[[clients]]\nid = 'keycloak'\nsecret = '{MAPPER_SECRET}'\nmapper_for = 'attp'
            [[oidc]]\nname = 'attp'\nissuer = '{}'\naudiences = ['attp']\nscopes = ['{SCOPE}']\n{lines}",
            self.issuer
        );
        let attp = Setup::new(store).tables(&tables).start().await;
        self.point_mapper_at(&attp, json!({})).await.ok();
        attp
    }

    /// Gives the mapper its shipped settings with `changes`, and patience for a busy machine.
    pub async fn point_mapper_at(&self, attp: &Attp, changes: Value) -> Answer {
        let scopes = self.admin_get("/client-scopes").await;
        let scope = named(&scopes, "name", "attp-claim");
        let mut mapper = named(&scope["protocolMappers"], "name", "attp trust").clone();
        let shipped = realm()["clientScopes"][1]["protocolMappers"][0]["config"].take();
        let patient = json!({"attp.authority.url": attp.url, "attp.connect.timeout.ms": "60000", "attp.read.timeout.ms": "60000"});
        mapper["config"] = merged(merged(shipped, patient), changes);
        let path = format!(
            "/client-scopes/{}/protocol-mappers/models/{}",
            text(&scope["id"]),
            text(&mapper["id"])
        );
        self.admin(Method::PUT, &path, mapper).await
    }

    /// Adds a client like the shipped `agent-l2`, with `changes`, whose service account is `account`.
    pub async fn add_agent(&self, id: &str, changes: Value, account: Value) {
        let own = json!({"clientId": id, "secret": format!("demo-only-{id}")});
        let client = merged(merged(realm()["clients"][2].take(), own), changes);
        let user = json!({"username": format!("service-account-{id}"), "enabled": true, "serviceAccountClientId": id});
        self.import(json!({"clients": [client], "users": [merged(user, account)]}))
            .await;
    }

    pub async fn import(&self, parts: Value) {
        let parts = merged(parts, json!({"ifResourceExists": "OVERWRITE"}));
        self.admin(Method::POST, "/partialImport", parts).await.ok();
    }

    /// A form sent to an OpenID Connect endpoint by a client of the realm.
    pub async fn call(&self, client: &str, endpoint: &str, form: &[(&str, &str)]) -> Answer {
        let request = self.http.post(self.endpoint(endpoint)).form(form);
        Answer::of(request.basic_auth(client, Some(format!("demo-only-{client}")))).await
    }

    /// Asks for a service account's access and ID tokens, for the shop.
    pub async fn grant(&self, client: &str) -> Answer {
        let form = [
            ("grant_type", "client_credentials"),
            ("scope", "openid shop"),
        ];
        self.call(client, "token", &form).await
    }

    pub async fn token(&self, client: &str) -> String {
        self.grant(client).await.access_token()
    }

    /// An access token with the client scopes in `scope`. With `attp`, it is one to exchange.
    pub async fn token_with_scope(&self, client: &str, scope: &str) -> String {
        let form = [("grant_type", "client_credentials"), ("scope", scope)];
        self.call(client, "token", &form).await.access_token()
    }

    /// The `attp` claim of a new access token.
    pub async fn claim(&self, client: &str) -> Value {
        claims(&self.token(client).await)["attp"].take()
    }

    pub async fn introspect(&self, token: &str) -> Value {
        self.call("shop", "token/introspect", &[("token", token)])
            .await
            .ok()
    }

    pub async fn userinfo(&self, token: &str) -> Value {
        Answer::of(self.http.get(self.endpoint("userinfo")).bearer_auth(token))
            .await
            .ok()
    }

    pub fn endpoint(&self, name: &str) -> String {
        format!("{}/protocol/openid-connect/{name}", self.issuer)
    }

    pub async fn admin(&self, method: Method, path: &str, body: Value) -> Answer {
        Answer::of(
            self.as_admin(method, &format!("/realms/attp{path}"))
                .json(&body),
        )
        .await
    }

    pub async fn admin_get(&self, path: &str) -> Value {
        Answer::of(self.as_admin(Method::GET, &format!("/realms/attp{path}")))
            .await
            .ok()
    }

    pub fn as_admin(&self, method: Method, path: &str) -> reqwest::RequestBuilder {
        let request = self
            .http
            .request(method, format!("{}/admin{path}", self.url));
        request.bearer_auth(&self.admin_token)
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.join("keycloak.log")).unwrap_or_default()
    }

    async fn log_in_for_an_hour(&mut self) {
        self.admin_token = self.log_in().await;
        let request = self.as_admin(Method::PUT, "/realms/master");
        Answer::of(request.json(&json!({"accessTokenLifespan": 3600})))
            .await
            .ok();
        self.admin_token = self.log_in().await;
    }

    async fn log_in(&self) -> String {
        let form = [
            ("grant_type", "password"),
            ("client_id", "admin-cli"),
            ("username", "admin"),
            ("password", "demo-only-admin"),
        ];
        let url = format!("{}/realms/master/protocol/openid-connect/token", self.url);
        Answer::of(self.http.post(url).form(&form))
            .await
            .access_token()
    }
}

impl Drop for Keycloak {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "Keycloak's log:\n{}",
                log.split("Bootstrap completed").last().unwrap_or_default()
            );
        }
        // Waiting closes the stack's input first.
        let _ = self.stack.wait();
    }
}
