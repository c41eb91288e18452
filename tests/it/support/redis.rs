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

/// Three primaries.
pub struct Cluster {
    pub nodes: Vec<Redis>,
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

    pub fn start_with(options: &[&str]) -> Self {
        let usual = ["--appendonly", "yes", "--save", ""];
        let quick = ["--repl-diskless-sync-delay", "0"];
        Self::launch(
            tempfile::tempdir().unwrap(),
            &[&usual[..], &quick, options].concat(),
        )
    }

    /// A Sentinel with these lines as its config.
    pub fn start_sentinel(config: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        std::fs::write(directory.path().join("sentinel.conf"), config).unwrap();
        Self::launch(directory, &["sentinel.conf", "--sentinel"])
    }

    /// Another server, once it holds all that this one does.
    pub fn start_replica(&self) -> Self {
        let replica = Self::start_with(&["--replicaof", "127.0.0.1", &self.port.to_string()]);
        self.wait_for_replica(&replica);
        replica
    }

    fn launch(directory: tempfile::TempDir, options: &[&str]) -> Self {
        let port = free_port();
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

    /// Redis streams to a new replica only after its first acknowledgement, up to a second later.
    fn wait_for_replica(&self, replica: &Self) {
        let online = format!("port={},state=online", replica.port);
        self.wait_for(&["INFO", "replication"], &online);
        replica.wait_for(&["INFO", "replication"], "master_link_status:up");
        let acknowledged = |info: &str| {
            let line = info.split_once(&online).map(|(_, rest)| rest);
            line.is_some_and(|rest| !rest.starts_with(",offset=0,"))
        };
        self.command(&["CONFIG", "SET", "repl-ping-replica-period", "1"]);
        self.wait_until(&["INFO", "replication"], acknowledged);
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

    pub fn query<T: redis::FromRedisValue>(&self, words: &[&str]) -> T {
        self.try_query(words).unwrap()
    }

    /// `STOP` leaves its connections open and silent, until `CONT`.
    pub fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.child.id());
        let sent = Command::new("sh").args(["-c", &script]).status();
        assert!(sent.unwrap().success());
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

    pub fn wait_for(&self, words: &[&str], wanted: &str) {
        self.wait_until(words, |reply| reply.contains(wanted));
    }

    fn wait_until(&self, words: &[&str], holds: impl Fn(&str) -> bool) {
        let start = Instant::now();
        loop {
            let reply = self.try_command(words);
            if reply.as_deref().is_ok_and(&holds) {
                return;
            }
            assert!(
                start.elapsed() < Duration::from_secs(90),
                "Redis still answers {words:?} with {reply:?}"
            );
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    fn try_command(&self, words: &[&str]) -> redis::RedisResult<String> {
        let reply: redis::Value = self.try_query(words)?;
        Ok(format!("{reply:?}"))
    }

    fn try_query<T: redis::FromRedisValue>(&self, words: &[&str]) -> redis::RedisResult<T> {
        let mut connection = redis::Client::open(self.url())?.get_connection()?;
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection)
    }
}

impl Cluster {
    pub fn start() -> Self {
        let mut nodes = Vec::new();
        for (epoch, first, last) in [
            ("1", "0", "5460"),
            ("2", "5461", "10922"),
            ("3", "10923", "16383"),
        ] {
            let (node, bus) = Self::node();
            node.command(&["CLUSTER", "SET-CONFIG-EPOCH", epoch]);
            node.command(&["CLUSTER", "ADDSLOTSRANGE", first, last]);
            Self::introduce(&nodes, &node, &bus);
            nodes.push(node);
        }
        for node in &nodes {
            node.wait_for(&["CLUSTER", "INFO"], "cluster_state:ok");
        }
        Self { nodes }
    }

    /// A replica of `nodes[of]`.
    pub fn start_replica(&self, of: usize) -> Redis {
        let ((replica, bus), id) = (Self::node(), self.id(of));
        Self::introduce(&self.nodes, &replica, &bus);
        replica.wait_for(&["CLUSTER", "INFO"], "cluster_state:ok");
        replica.command(&["CLUSTER", "REPLICATE", &id]);
        self.nodes[of].wait_for_replica(&replica);
        for node in &self.nodes {
            node.wait_for(&["CLUSTER", "NODES"], &format!("slave {id}"));
        }
        replica
    }

    /// The index of the node that holds a partition.
    pub fn owner(&self, partition: u8) -> usize {
        let key = format!("{{{partition}}}");
        let serves = |node: &Redis| node.try_command(&["EXISTS", &key]).is_ok();
        self.nodes.iter().position(serves).unwrap()
    }

    /// Moves a partition's slot to the next node as `redis-cli --cluster reshard` does, `batch`
    /// keys at a time. `meanwhile` runs after each batch, and is told whether keys are left.
    pub fn move_partition(&self, partition: u8, batch: usize, mut meanwhile: impl FnMut(bool)) {
        let from = self.owner(partition);
        let to = (from + 1) % self.nodes.len();
        let (source, target) = (&self.nodes[from], &self.nodes[to]);
        let slot: u16 = source.query(&["CLUSTER", "KEYSLOT", &format!("{{{partition}}}")]);
        let (slot, batch, port) = (slot.to_string(), batch.to_string(), target.port.to_string());
        target.command(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &self.id(from)]);
        source.command(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &self.id(to)]);
        let next = || source.query::<Vec<String>>(&["CLUSTER", "GETKEYSINSLOT", &slot, &batch]);
        let mut keys = next();
        while !keys.is_empty() {
            let mut migrate = vec!["MIGRATE", "127.0.0.1", &port, "", "0", "60000", "KEYS"];
            migrate.extend(keys.iter().map(String::as_str));
            source.command(&migrate);
            keys = next();
            meanwhile(!keys.is_empty());
        }
        for node in [target, source, &self.nodes[(to + 1) % self.nodes.len()]] {
            node.command(&["CLUSTER", "SETSLOT", &slot, "NODE", &self.id(to)]);
        }
    }

    fn id(&self, node: usize) -> String {
        self.nodes[node].query(&["CLUSTER", "MYID"])
    }

    /// With its bus port. A busy machine must not pass for a failed node.
    fn node() -> (Redis, String) {
        let bus = free_port().to_string();
        let patient = ["--cluster-node-timeout", "60000"];
        let cluster = ["--cluster-enabled", "yes", "--cluster-port", &bus];
        (Redis::start_with(&[&cluster[..], &patient].concat()), bus)
    }

    fn introduce(nodes: &[Redis], new: &Redis, bus: &str) {
        for node in nodes {
            node.command(&["CLUSTER", "MEET", "127.0.0.1", &new.port.to_string(), bus]);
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
        .args(options)
        .args(["--bind", "127.0.0.1", "--port", &port.to_string()])
        .current_dir(directory)
        .stdout(Stdio::null())
        .spawn()
        .expect("redis-server is on the PATH")
}
