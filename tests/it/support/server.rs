//! `attp serve` in a process of its own.
//!
//! Its config has the issuer `corp`, the clients `shop` and `other`, and the operators `ops-1`
//! and `ops-2`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::{Issuer, Redis, free_port};

pub const AUDIENCE: &str = "https://shop.example";
pub const OTHER_AUDIENCE: &str = "https://other.example";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Store {
    Embedded,
    Redis,
}

/// A config in the making.
pub struct Setup {
    store: Store,
    url: Option<String>,
    folder: TempDir,
    top: String,
    corp: String,
    tables: String,
}

pub struct Attp {
    pub url: String,
    /// The issuer `corp`, whose agents belong to the principal `corp`.
    pub issuer: Arc<Issuer>,
    pub http: reqwest::Client,
    child: Child,
    port: u16,
    redis: Option<Arc<Mutex<Redis>>>,
    folder: Arc<TempDir>,
}

/// The secret of a client, or the token of an operator.
pub fn secret_of(id: &str) -> String {
    format!("{id}-secret-0123456789abcdef")
}

/// The binary, run in `folder` and deaf to any `ATTP_` setting of whoever runs the tests.
pub fn attp_command(folder: &Path) -> Command {
    isolated(Command::new(env!("CARGO_BIN_EXE_attp")), folder)
}

/// The same in a shell that first runs `prelude`, such as a `ulimit`.
pub fn attp_command_after(prelude: &str, folder: &Path) -> Command {
    let (mut shell, script) = (
        Command::new("sh"),
        format!("{prelude} && exec \"$0\" \"$@\""),
    );
    shell.args(["-c", &script, env!("CARGO_BIN_EXE_attp")]);
    isolated(shell, folder)
}

fn isolated(mut command: Command, folder: &Path) -> Command {
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("ATTP_")) {
        command.env_remove(name);
    }
    // For the tests that put a SoftHSM token in the folder.
    command.env("SOFTHSM2_CONF", "softhsm2.conf");
    command.current_dir(folder);
    command
}

impl Setup {
    pub fn new(store: Store) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self {
            store,
            url: None,
            folder,
            top: String::new(),
            corp: String::new(),
            tables: String::new(),
        }
    }

    /// With a Redis that the test runs itself.
    pub fn on(url: &str) -> Self {
        let url = Some(url.into());
        Self {
            url,
            ..Self::new(Store::Embedded)
        }
    }

    /// More top-level keys.
    pub fn top(mut self, lines: &str) -> Self {
        self.top += &format!("{lines}\n");
        self
    }

    /// More keys for the issuer `corp`.
    pub fn corp(mut self, lines: &str) -> Self {
        self.corp += &format!("{lines}\n");
        self
    }

    /// More tables.
    pub fn tables(mut self, lines: &str) -> Self {
        self.tables += &format!("{lines}\n");
        self
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// A file beside the config.
    pub fn file(self, name: &str, contents: &str) -> Self {
        fs::write(self.folder.path().join(name), contents).unwrap();
        self
    }

    pub async fn start(self) -> Attp {
        let (port, issuer) = (
            free_port(),
            Arc::new(Issuer::new("https://id.example/realms/corp")),
        );
        let redis = (self.store == Store::Redis).then(Redis::start);
        let store = redis.as_ref().map_or("embedded".into(), Redis::url);
        let store = self.url.clone().unwrap_or(store);
        let [shop, other, first, second] = ["shop", "other", "ops-1", "ops-2"].map(secret_of);
        let Self {
            top, corp, tables, ..
        } = &self;
        let config = format!(
            "issuer = 'http://127.0.0.1:{port}'\nstore = '{store}'\n{top}
            [[clients]]\nid = 'shop'\nsecret = '{shop}'\naudiences = ['{AUDIENCE}']
            [[clients]]\nid = 'other'\nsecret = '{other}'\naudiences = ['{OTHER_AUDIENCE}']
            [[operators]]\nid = 'ops-1'\ntoken = '{first}'
            [[operators]]\nid = 'ops-2'\ntoken = '{second}'
            [[oidc]]\nname = 'corp'\nissuer = '{}'\naudiences = ['attp']\njwks_file = 'corp.json'
            scopes = ['payment_initiate', 'data_*']\n{corp}\n{tables}",
            issuer.url
        );
        let setup = self
            .file("corp.json", &issuer.key_set().to_string())
            .file("attp.toml", &config);
        Attp::launch(
            Arc::new(setup.folder),
            port,
            issuer,
            redis.map(|redis| Arc::new(redis.into())),
        )
        .await
    }
}

impl Attp {
    pub async fn start(store: Store) -> Self {
        Setup::new(store).start().await
    }

    /// Another process with the same config, keys and Redis.
    pub async fn replica(&self) -> Self {
        Self::launch(
            self.folder.clone(),
            free_port(),
            self.issuer.clone(),
            self.redis.clone(),
        )
        .await
    }

    /// `kill -9`, then a new process on the same port and data.
    pub async fn crash_and_restart(&mut self) {
        self.crash();
        self.child = spawn(self.folder.path(), self.port);
        self.wait_until_listening().await;
    }

    /// The same, under [`attp_command_after`].
    pub async fn restart_after(&mut self, prelude: &str) {
        self.crash();
        let folder = self.folder.path();
        self.child = serve(attp_command_after(prelude, folder), folder, self.port);
        self.wait_until_listening().await;
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn crash(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    pub fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.child.id());
        assert!(
            Command::new("sh")
                .args(["-c", &script])
                .status()
                .unwrap()
                .success()
        );
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }

    pub fn redis(&self) -> MutexGuard<'_, Redis> {
        self.redis.as_ref().unwrap().lock().unwrap()
    }

    /// A file beside the config.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Runs another `attp` command beside the config.
    pub fn command(&self, arguments: &[&str]) -> Output {
        attp_command(self.folder.path())
            .args(arguments)
            .output()
            .unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path(&format!("{}.log", self.port))).unwrap()
    }

    async fn launch(
        folder: Arc<TempDir>,
        port: u16,
        issuer: Arc<Issuer>,
        redis: Option<Arc<Mutex<Redis>>>,
    ) -> Self {
        let http = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .timeout(Duration::from_secs(60));
        let mut attp = Self {
            url: format!("http://127.0.0.1:{port}"),
            issuer,
            http: http.build().unwrap(),
            child: spawn(folder.path(), port),
            port,
            redis,
            folder,
        };
        attp.wait_until_listening().await;
        attp
    }

    async fn wait_until_listening(&mut self) {
        let start = Instant::now();
        while !self.log().contains(r#""listening""#) {
            let waiting =
                self.child.try_wait().unwrap().is_none() && start.elapsed().as_secs() < 120;
            assert!(waiting, "attp did not start: {}", self.log());
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

impl Drop for Attp {
    fn drop(&mut self) {
        self.crash();
        if std::thread::panicking() {
            eprintln!("The log of {}:\n{}", self.url, self.log());
        }
    }
}

fn spawn(folder: &Path, port: u16) -> Child {
    serve(attp_command(folder), folder, port)
}

fn serve(mut command: Command, folder: &Path, port: u16) -> Child {
    command
        .arg("serve")
        .env("ATTP_LISTEN", format!("127.0.0.1:{port}"))
        .env("ATTP_LOG", "debug")
        .stderr(File::create(folder.join(format!("{port}.log"))).unwrap())
        .spawn()
        .unwrap()
}
