//! A real SPIRE server, agent and OIDC discovery provider, on loopback.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use serde_json::Value;
use tempfile::TempDir;

use super::{Daemon, free_port};

static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts/fetch-spire");
    output_of(&mut Command::new(script)).into()
});

pub struct Spire {
    pub bundle_url: String,
    domain: String,
    port: u16,
    daemons: Vec<Daemon>,
    folder: TempDir,
}

impl Spire {
    /// Its bundle endpoint has the `https_web` profile when given a PEM certificate and key for
    /// it, and `https_spiffe` otherwise.
    pub fn start(domain: &str, web: Option<&str>) -> Self {
        let (port, endpoint) = (free_port(), free_port());
        let mut spire = Self {
            bundle_url: format!("https://127.0.0.1:{endpoint}"),
            domain: domain.into(),
            port,
            daemons: Vec::new(),
            folder: tempfile::tempdir().unwrap(),
        };
        let profile = web.map_or(r#""https_spiffe" {}"#, |pem| {
            fs::write(spire.path("web.pem"), pem).unwrap();
            r#""https_web" { serving_cert_file { cert_file_path = "web.pem" key_file_path = "web.pem" file_sync_interval = "1h" } }"#
        });
        let socket = spire.path("server.sock");
        let config = format!(
            r#"server {{
                bind_address = "127.0.0.1"  bind_port = "{port}"  socket_path = {socket:?}
                trust_domain = "{domain}"  data_dir = "server"
                federation {{ bundle_endpoint {{
                    address = "127.0.0.1"  port = {endpoint}  refresh_hint = "1s"  profile {profile}
                }} }}
            }}
            plugins {{
                DataStore "sql" {{ plugin_data {{ database_type = "sqlite3"  connection_string = "server/db" }} }}
                KeyManager "memory" {{ plugin_data {{}} }}
                NodeAttestor "join_token" {{ plugin_data {{}} }}
            }}"#
        );
        let server = spire.run("spire-server", &["run"], &config);
        spire
            .daemons
            .push(server.once_listening(endpoint).once(|| socket.exists()));
        spire
    }

    /// An agent that knows this user's processes. Gives the path of its Workload API socket.
    pub fn start_agent(&mut self) -> PathBuf {
        let (domain, port, socket) = (&self.domain, self.port, self.path("agent.sock"));
        let node = format!("spiffe://{domain}/node");
        let token = self.server(&format!("token generate -spiffeID {node}"));
        let token = token.split_whitespace().nth(1).unwrap();
        let user = output_of(Command::new("id").arg("-u"));
        self.server(&format!("entry create -parentID {node} -spiffeID spiffe://{domain}/attp -selector unix:uid:{user}"));
        fs::write(self.path("bundle.pem"), self.server("bundle show")).unwrap();
        let config = format!(
            r#"agent {{
                server_address = "127.0.0.1"  server_port = "{port}"  socket_path = {socket:?}
                trust_domain = "{domain}"  data_dir = "agent"  trust_bundle_path = "bundle.pem"
                join_token = "{token}"  experimental {{ sync_interval = "1s" }}
            }}
            plugins {{
                KeyManager "memory" {{ plugin_data {{}} }}
                NodeAttestor "join_token" {{ plugin_data {{}} }}
                WorkloadAttestor "unix" {{ plugin_data {{}} }}
            }}"#
        );
        let agent = self
            .run("spire-agent", &["run"], &config)
            .once(|| socket.exists());
        self.daemons.push(agent);
        socket
    }

    /// Gives the URL of its key set.
    pub fn start_oidc_provider(&mut self) -> String {
        let (port, socket) = (free_port(), self.path("server.sock"));
        let config = format!(
            r#"domains = ["127.0.0.1"]  insecure_addr = "127.0.0.1:{port}"  allow_insecure_scheme = true
            server_api {{ address = "unix://{}"  poll_interval = "1s" }}"#,
            socket.display()
        );
        let provider = self
            .run("oidc-discovery-provider", &[], &config)
            .once_listening(port);
        self.daemons.push(provider);
        format!("http://127.0.0.1:{port}/keys")
    }

    pub fn bundle(&self) -> String {
        self.server("bundle show -format spiffe")
    }

    pub fn jwt_svid(&self, path: &str, audience: &str) -> String {
        self.server(&format!(
            "jwt mint -spiffeID spiffe://{}{path} -audience {audience}",
            self.domain
        ))
    }

    /// The certificate and its key, in PEM.
    pub fn x509_svid(&self, path: &str) -> String {
        self.server(&format!(
            "x509 mint -spiffeID spiffe://{}{path} -write .",
            self.domain
        ));
        ["svid.pem", "key.pem"]
            .map(|name| fs::read_to_string(self.path(name)).unwrap())
            .concat()
    }

    /// Signs with a new CA and a new JWT key from now on. The old ones stay in the bundle.
    pub fn rotate(&self) {
        for kind in ["x509", "jwt"] {
            self.server(&format!("localauthority {kind} prepare"));
            self.act_on(kind, "prepared", "activate");
        }
    }

    /// Takes the old CA and JWT key out of the bundle.
    pub fn revoke_old_keys(&self) {
        for kind in ["x509", "jwt"] {
            self.act_on(kind, "old", "taint");
            self.act_on(kind, "old", "revoke");
        }
    }

    fn act_on(&self, kind: &str, slot: &str, verb: &str) {
        let shown = self.server(&format!("localauthority {kind} show -output json"));
        let shown: Value = serde_json::from_str(&shown).unwrap();
        let id = shown[slot]["authority_id"].as_str().unwrap();
        self.server(&format!("localauthority {kind} {verb} -authorityID {id}"));
    }

    fn server(&self, arguments: &str) -> String {
        let mut command = self.command("spire-server");
        output_of(
            command
                .args(arguments.split(' '))
                .arg("-socketPath")
                .arg(self.path("server.sock")),
        )
    }

    fn run(&self, program: &str, arguments: &[&str], config: &str) -> Daemon {
        let file = self.path(&format!("{program}.conf"));
        fs::write(&file, config).unwrap();
        Daemon::start(
            self.command(program)
                .args(arguments)
                .arg("-config")
                .arg(&file),
            &file.with_extension("log"),
        )
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(PROGRAMS.join(program));
        command.current_dir(&self.folder);
        command
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}
