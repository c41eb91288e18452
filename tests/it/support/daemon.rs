//! A server of someone else's making, run for one test.

use std::fs::{self, File};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(120);

pub struct Daemon {
    child: Child,
    log: PathBuf,
}

impl Daemon {
    pub fn start(command: &mut Command, log: &Path) -> Self {
        let file = File::create(log).unwrap();
        let child = command
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self {
            child,
            log: log.into(),
        }
    }

    pub fn once(mut self, ready: impl Fn() -> bool) -> Self {
        let start = Instant::now();
        while !ready() {
            assert!(
                self.child.try_wait().unwrap().is_none() && start.elapsed() < PATIENCE,
                "it did not start"
            );
            std::thread::sleep(Duration::from_millis(100));
        }
        self
    }

    /// Sends SIGTERM, and waits for a clean exit.
    pub fn shut_down(&mut self) {
        self.signal("TERM");
        assert!(self.child.wait().unwrap().success());
    }

    pub fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.child.id());
        let sent = Command::new("sh").args(["-c", &script]).status().unwrap();
        assert!(sent.success());
    }

    pub fn once_listening(self, port: u16) -> Self {
        self.once(|| TcpStream::connect(("127.0.0.1", port)).is_ok())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!(
                "{}:\n{}",
                self.log.display(),
                fs::read_to_string(&self.log).unwrap_or_default()
            );
        }
    }
}

/// For what another process does in its own time.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < PATIENCE, "this never came about: {what}");
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}
