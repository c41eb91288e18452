//! A gateway in its own process, a service that notes what reaches it, and the Python peers.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

pub const PAY: &str = "[[rules]]\nmatch = 'POST /payments'\naction = 'payment_initiate'\nmagnitude = '/amount'\ncounterparty = '/to'\n";
pub const READ: &str = "[[rules]]\nmatch = '* /data/**'\naction = 'data_read'\n";
/// An L2 agent's limit for a day.
pub const DAY: u64 = 50_000;

static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let output = Command::new(source("scripts/fetch-peers"))
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    assert!(output.status.success());
    String::from_utf8(output.stdout).unwrap().trim().into()
});

pub struct Gateway {
    pub url: String,
    pub port: u16,
    http: reqwest::Client,
    pub daemon: Daemon,
}

/// It answers after `X-Delay` milliseconds with the status in `X-Status`, the JSON in `X-Reply`, and
/// the header in `X-Header`. With `X-Events` it streams that list, pausing for `X-Event-Delay` before
/// each. `/data/events` never ends.
pub struct Service {
    pub port: u16,
    arrived: Arrivals,
}

type Arrivals = Arc<Mutex<Vec<(Parts, String)>>>;

pub struct Rig {
    pub attp: Attp,
    pub service: Service,
    pub gateway: Gateway,
    /// Of the agent `a`, at L2.
    pub token: String,
}

pub struct Peer {
    pub port: u16,
    log: PathBuf,
    child: Child,
    answers: BufReader<std::process::ChildStdout>,
}

pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// One of the programs that scripts/fetch-peers installs.
pub fn program(name: &str) -> Command {
    let mut command = Command::new(PROGRAMS.join(name));
    command.env("PYTHONPYCACHEPREFIX", PROGRAMS.join("../pycache"));
    command
}

/// A file of examples/, with each usual port replaced by a free one.
pub fn example(name: &str, ports: &[(u16, u16)]) -> String {
    let text = std::fs::read_to_string(source("examples").join(name)).unwrap();
    let port = |found: &regex::Captures| {
        let free = ports
            .iter()
            .find(|(usual, _)| usual.to_string() == found[0]);
        free.unwrap_or_else(|| panic!("{name} has the port {}", &found[0]))
            .1
            .to_string()
    };
    regex::Regex::new(r"\b(3000|8080|847\d)\b")
        .unwrap()
        .replace_all(&text, port)
        .into()
}

pub fn port_of(attp: &Attp) -> u16 {
    attp.url.rsplit(':').next().unwrap().parse().unwrap()
}

pub fn sha256_hex(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(aws_lc_rs::digest::digest(
        &aws_lc_rs::digest::SHA256,
        bytes.as_ref(),
    ))
}

pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers
        .get(name)
        .unwrap_or_else(|| panic!("no {name} in {headers:?}"))
        .to_str()
        .unwrap()
}

impl Gateway {
    /// The shop's gateway, with `more` after the keys that reach the authority.
    pub fn start(attp: &Attp, more: &str) -> Self {
        Self::waiting(attp, 60, more)
    }

    /// One that waits so many `seconds` for the authority.
    pub fn waiting(attp: &Attp, seconds: u32, more: &str) -> Self {
        let (port, authority) = (free_port(), &attp.url);
        let top = format!(
            "listen = '127.0.0.1:{port}'\nauthority = '{authority}'\nclient_id = 'shop'\nclient_secret_env = 'SHOP_SECRET'\naudience = '{AUDIENCE}'\nauthority_timeout_seconds = {seconds}"
        );
        Self::run(&attp.path(""), port, &format!("{top}\n{more}"))
    }

    pub fn before(attp: &Attp, upstream_port: u16, more: &str) -> Self {
        Self::start(
            attp,
            &format!("upstream = 'http://127.0.0.1:{upstream_port}'\n{more}"),
        )
    }

    pub fn run(folder: &Path, port: u16, config: &str) -> Self {
        let file = format!("gateway-{port}.toml");
        std::fs::write(folder.join(&file), config).unwrap();
        let mut command = attp_command(folder);
        command
            .args(["gateway", "--config", &file])
            .env("SHOP_SECRET", secret_of("shop"));
        Self::at(
            port,
            Daemon::start(&mut command, &folder.join(format!("gateway-{port}.log"))),
        )
    }

    /// Anything else that is called as a gateway is.
    pub fn at(port: u16, daemon: Daemon) -> Self {
        let http = tls_client(None).build().unwrap();
        Self {
            url: format!("http://127.0.0.1:{port}"),
            port,
            http,
            daemon: daemon.once_listening(port),
        }
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.url))
    }

    pub fn post(&self, path: &str, body: impl ToString) -> RequestBuilder {
        self.request(Method::POST, path)
            .header("content-type", "application/json")
            .body(body.to_string())
    }

    pub fn payment(&self, cents: u64) -> RequestBuilder {
        self.post("/payments", json!({"amount": cents, "to": "Acme"}))
    }

    pub async fn send(&self, token: &str, path: &str, body: impl ToString) -> Answer {
        Answer::of(self.post(path, body).bearer_auth(token)).await
    }

    /// For the proxy before a gateway: the kill's code must come through it.
    pub async fn assert_killed(&self, token: &str) {
        let killed = self.get(token, "/data").await;
        assert_eq!(
            (killed.status, header(&killed.headers, "x-attp-code")),
            (403, "ATTP-KILL-SWITCH-ACTIVE")
        );
    }

    pub async fn get(&self, token: &str, path: &str) -> Answer {
        Answer::of(self.request(Method::GET, path).bearer_auth(token)).await
    }

    /// For what an HTTP client would tidy up. Gives the status.
    pub async fn raw(&self, line: &str, headers: &str, body: &str) -> u16 {
        let length = body.len();
        let request = format!(
            "{line} HTTP/1.1\r\nhost: x\r\nconnection: close\r\ncontent-length: {length}\r\n{headers}\r\n{body}"
        );
        let mut socket = tokio::net::TcpStream::connect(("127.0.0.1", self.port))
            .await
            .unwrap();
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut reply = [0; 12];
        socket.read_exact(&mut reply).await.unwrap();
        str::from_utf8(&reply[9..]).unwrap().parse().unwrap()
    }
}

impl Service {
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, arrived) = (listener.local_addr().unwrap().port(), Arrivals::default());
        let app = axum::Router::new()
            .fallback(serve)
            .with_state(arrived.clone());
        tokio::spawn(async { axum::serve(listener, app).await });
        Self { port, arrived }
    }

    /// What has come since the last look.
    pub fn arrived(&self) -> Vec<(Parts, String)> {
        std::mem::take(&mut self.arrived.lock().unwrap())
    }

    pub async fn next_arrival(&self) {
        let has_come = async || !self.arrived().is_empty();
        eventually("the call arrives", has_come).await;
    }

    #[track_caller]
    pub fn only_arrival(&self) -> (Parts, String) {
        let mut arrived = self.arrived();
        assert_eq!(arrived.len(), 1, "{arrived:?}");
        arrived.remove(0)
    }

    #[track_caller]
    pub fn saw_nothing(&self) {
        let arrived = self.arrived();
        assert!(arrived.is_empty(), "{arrived:?}");
    }
}

async fn serve(State(arrived): State<Arrivals>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX).await;
    let body = body.map_or("(cut off)".into(), |bytes| {
        String::from_utf8_lossy(&bytes).into()
    });
    arrived.lock().unwrap().push((head.clone(), body));
    let asked = |name| {
        head.headers
            .get(name)
            .map(|value| value.to_str().unwrap().to_owned())
    };
    if head.uri.path() == "/data/events" {
        let ticks = stream::unfold((), async |()| {
            tokio::time::sleep(Duration::from_millis(50)).await;
            Some((Ok::<_, std::io::Error>("data: tick\n\n"), ()))
        });
        return (
            [("content-type", asked("accept").unwrap())],
            Body::from_stream(ticks),
        )
            .into_response();
    }
    if let Some(events) = asked("x-events") {
        let pause =
            Duration::from_millis(asked("x-event-delay").map_or(0, |ms| ms.parse().unwrap()));
        let events = stream::iter(serde_json::from_str::<Vec<Value>>(&events).unwrap());
        let events = events.then(move |event| async move {
            tokio::time::sleep(pause).await;
            Ok::<_, std::io::Error>(format!("data: {event}\n\n"))
        });
        return (
            [("content-type", "text/event-stream")],
            Body::from_stream(events),
        )
            .into_response();
    }
    if let Some(ms) = asked("x-delay") {
        tokio::time::sleep(Duration::from_millis(ms.parse().unwrap())).await;
    }
    let status = match asked("x-status").as_deref() {
        Some("never") => std::future::pending().await,
        Some(status) => status.parse().unwrap(),
        None => StatusCode::OK,
    };
    let headers = [
        ("content-type", "application/json"),
        ("x-shop", "thanks"),
        ("x-attp-receipt", "forged"),
    ];
    let location = asked("x-location").map(|url| [("location", url)]);
    let extra = asked("x-header").map(|line| {
        let (name, value) = line.split_once(": ").unwrap();
        [(name.to_owned(), value.to_owned())]
    });
    (
        status,
        headers,
        location,
        extra,
        asked("x-reply").unwrap_or("{}".into()),
    )
        .into_response()
}

impl Rig {
    pub async fn start(config: &str) -> Self {
        Self::with(Setup::new(Store::Embedded), config).await
    }

    pub async fn with(setup: Setup, config: &str) -> Self {
        let (attp, service) = (setup.start().await, Service::start().await);
        let (gateway, token) = (
            Gateway::before(&attp, service.port, config),
            attp.token("a", 2).await,
        );
        Self {
            attp,
            service,
            gateway,
            token,
        }
    }

    pub async fn send(&self, request: RequestBuilder) -> Answer {
        Answer::of(request.bearer_auth(&self.token)).await
    }

    pub async fn spent(&self) -> u64 {
        self.attp.spent(&self.token).await
    }
}

impl Attp {
    /// By an agent at L2.
    pub async fn spent(&self, token: &str) -> u64 {
        DAY - self.live(token, "day_remaining").await
    }

    /// Of the decision that a gateway's answer names.
    pub async fn outcome_of(&self, answer: &Answer) -> Value {
        let id = header(&answer.headers, "x-attp-decision-id");
        self.state_of(&json!({"decisionId": id})).await["status"].take()
    }
}

impl Peer {
    /// Runs a script of tests/peers beside the authority's config.
    pub fn start(attp: &Attp, script: &str) -> Self {
        let (port, mut python) = (free_port(), program("python"));
        python
            .arg(source("tests/peers").join(script))
            .arg(port.to_string())
            .current_dir(attp.path(""));
        let log = std::fs::File::create(attp.path("peer.log")).unwrap();
        let mut child = python
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(log)
            .spawn()
            .unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        let mut peer = Self {
            port,
            log: attp.path("peer.log"),
            child,
            answers,
        };
        peer.answer();
        peer
    }

    pub fn ask(&mut self, command: &str, arguments: Value) -> Value {
        writeln!(
            self.child.stdin.as_ref().unwrap(),
            "{}",
            json!([command, arguments])
        )
        .unwrap();
        self.answer()
    }

    pub fn arrived(&mut self) -> Vec<Value> {
        serde_json::from_value(self.ask("arrived", json!({}))).unwrap()
    }

    fn answer(&mut self) -> Value {
        let mut line = String::new();
        self.answers.read_line(&mut line).unwrap();
        serde_json::from_str(&line)
            .unwrap_or_else(|_| panic!("{line}{}", std::fs::read_to_string(&self.log).unwrap()))
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
