//! A real `redis-server` on a free loopback port. The library's own tests use this file too.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

pub struct Redis {
    child: Child,
    port: u16,
    options: Vec<String>,
    directory: tempfile::TempDir,
}

/// A port that nothing else will be given: it lies below the range that the system hands out,
/// and is not offered twice by this process.
pub fn free_port() -> u16 {
    use std::sync::atomic::{AtomicU32, Ordering};
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    loop {
        let offset = std::process::id().wrapping_mul(997) + TAKEN.fetch_add(1, Ordering::Relaxed);
        let port = 12_000 + (offset % 20_000) as u16;
        if TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

impl Redis {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Holds every slot, and refuses a command whose keys span two, as any cluster does.
    pub fn start_single_node_cluster() -> Self {
        let bus = free_port().to_string();
        let redis = Self::start_with(&["--cluster-enabled", "yes", "--cluster-port", &bus]);
        redis.command(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
        redis.wait_for(&["CLUSTER", "INFO"], "cluster_state:ok");
        redis
    }

    pub fn start_with(options: &[&str]) -> Self {
        let (port, directory) = (free_port(), tempfile::tempdir().unwrap());
        let options: Vec<String> = options.iter().map(ToString::to_string).collect();
        let redis = Self {
            child: spawn(port, &directory, &options),
            port,
            options,
            directory,
        };
        redis.wait_for(&["PING"], "PONG");
        redis
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs a command that must succeed, and gives the reply in debug form.
    pub fn command(&self, words: &[&str]) -> String {
        self.try_command(words).unwrap()
    }

    /// `kill -9`.
    pub fn crash(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Starts again on the same port and files.
    pub fn restart(&mut self) {
        self.child = spawn(self.port, &self.directory, &self.options);
        self.wait_for(&["PING"], "PONG");
    }

    fn try_command(&self, words: &[&str]) -> redis::RedisResult<String> {
        let mut connection = redis::Client::open(self.url())?.get_connection()?;
        let reply: redis::Value = redis::cmd(words[0])
            .arg(&words[1..])
            .query(&mut connection)?;
        Ok(format!("{reply:?}"))
    }

    fn wait_for(&self, words: &[&str], wanted: &str) {
        let start = Instant::now();
        while !self
            .try_command(words)
            .is_ok_and(|reply| reply.contains(wanted))
        {
            assert!(
                start.elapsed() < Duration::from_secs(60),
                "Redis never said {wanted}"
            );
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.crash();
    }
}

fn spawn(port: u16, directory: &tempfile::TempDir, options: &[String]) -> Child {
    Command::new("redis-server")
        .args(["--bind", "127.0.0.1", "--port", &port.to_string()])
        .args(["--appendonly", "yes", "--save", ""])
        .args(options)
        .current_dir(directory)
        .stdout(Stdio::null())
        .spawn()
        .expect("redis-server is on the PATH")
}
