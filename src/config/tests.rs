//! Tests of loading attp.toml: defaults, environment overrides, encodings and error messages.

use super::*;

const OIDC: &str = "[[oidc]]\nname = 'corp'\nissuer = 'https://id.example/'\n";

fn load_with(text: &str, environment: &[(&str, &str)]) -> Result<Config, String> {
    let lookup = |name: &str| {
        let found = environment.iter().find(|(known, _)| *known == name);
        found.map(|(_, value)| value.to_string())
    };
    let document = ConfigDocument::new(Path::new("/etc/attp/attp.toml"), text);
    Config::from_document(&document, &lookup).map_err(|error| error.0)
}

#[test]
fn defaults_follow_the_file_and_each_other() {
    let config = load_with(OIDC, &[]).unwrap();
    assert_eq!(config.data_dir, Path::new("/etc/attp/attp-data"));
    assert_eq!(config.settings.issuer, "http://127.0.0.1:8470");
    assert_eq!(config.oidc[0].audiences, ["http://127.0.0.1:8470"]);
    assert_eq!(config.oidc[0].issuer, "https://id.example/");
    assert_eq!(config.settings.sources[0].principal.as_str(), "corp");
    assert_eq!(config.redis_url, None);
}

#[test]
fn the_environment_overrides_top_level_keys() {
    let environment = [
        ("ATTP_LISTEN", "127.0.0.1:9"),
        ("ATTP_STORE", "redis://db"),
        ("ATTP_TRUSTED_PROXIES", "10.0.0.0/8, ::1"),
    ];
    let config = load_with(
        "listen = '127.0.0.1:1'\nstore_file = 'absent'",
        &environment,
    )
    .unwrap();
    assert_eq!(config.listen.port(), 9);
    assert_eq!(config.redis_url.as_deref(), Some("redis://db"));
    assert_eq!(config.proxies.networks.len(), 2);
    let error = load_with("", &[("ATTP_STORE", "mysql://db")])
        .err()
        .unwrap();
    assert!(error.starts_with("ATTP_STORE: must be"), "{error}");
}

#[test]
fn a_wrong_file_names_the_line_the_key_and_the_remedy() {
    let oidc = |more: &str| format!("{OIDC}{more}");
    let spiffe = |more: &str| format!("[[spiffe]]\ntrust_domain = 'a'\n{more}");
    let operator = |id: &str| format!("[[operators]]\nid = '{id}'\ntoken = 'same'\n");
    for (text, wanted) in [
        (
            "\nlisen = 'x'".into(),
            "line 2: `lisen`: unknown key; the nearest known key is `listen`",
        ),
        (
            oidc("audience = ['a']"),
            "line 4: `oidc[0].audience`: unknown key; the nearest known key is `audiences`",
        ),
        (oidc("max_level = 5"), "line 4: `oidc[0].max_level`"),
        (
            oidc("scopes = 'pay'"),
            "line 4: `oidc[0].scopes`: invalid type",
        ),
        (
            oidc("scopes = ['a,b']"),
            "line 4: `oidc[0].scopes`: 'a,b' is not a scope",
        ),
        (
            oidc("roles_claim = 'a.b'"),
            "line 4: `oidc[0].roles_claim`: \"a.b\" is not a JSON Pointer",
        ),
        (
            "[console.oidc]\nissuer = 'https://a'\nclient_id = 'a'\nid_claim = 'a.b'".into(),
            "line 4: `console.oidc.id_claim`: \"a.b\" is not a JSON Pointer",
        ),
        (oidc("principal = 'system'"), "line 4: `oidc[0].principal`"),
        (
            oidc("jwks_file = 'absent.json'"),
            "line 4: `oidc[0].jwks_file`: cannot read /etc/attp/absent.json",
        ),
        (oidc(OIDC), "line 6: `oidc[1].issuer`: another"),
        (
            "\n[[clients]]\nid = 'shop'".into(),
            "line 2: `clients[0].secret`: is missing",
        ),
        (
            operator("a") + &operator("b"),
            "line 6: `operators[1].token`: another operator",
        ),
        (spiffe(""), "`spiffe[0].bundle_file`: give exactly one of"),
        (
            spiffe("bundle_url = 'https://a.example'\nbundle_server_id = 'spiffe://a/b'"),
            "`spiffe[0].bootstrap_bundle_file`: is missing",
        ),
        (
            spiffe("workload_socket = 'tcp://host'"),
            "line 3: `spiffe[0].workload_socket`",
        ),
        (
            "client_certificate_header = 'Client-Cert'".into(),
            "needs trusted_proxies",
        ),
        (
            "[tls]\ncert_file = 'a.pem'\nkey_file = 'a.key'".into(),
            "line 2: `tls.cert_file`: cannot read",
        ),
        ("listen = '0.0.0.0:1'".into(), "`issuer`: is missing"),
        ("[http]\nmax_head_bytes = 100".into(), "at least 8192"),
        (
            "[policy]\n[policy] # a = 1".into(),
            "line 2: `policy`: duplicate",
        ),
        ("data_dir = \"C:\\Users\\x\"".into(), "single quotes"),
        ("issuer = \u{201c}http://x\u{201d}".into(), "curly quotes"),
    ] {
        let error = load_with(&text, &[]).err().unwrap();
        assert!(error.contains(wanted), "{error}");
    }
}

#[test]
fn an_error_never_repeats_a_secret() {
    for text in [
        "[[clients]]\nid = 'a'\nsecret = \"hunter2",
        "store = 'rediz://:hunter2@db'",
        "[[clients]]\nid = 'a'\nsecret_env = 'hunter2'",
        "[[clients]]\nid = 'a'\nsecret = 7777",
        "[redis]\npassword = 7777",
        "[redis]\nsentinel_password = 7777",
        "hunter2==",
    ] {
        let error = load_with(text, &[]).err().unwrap();
        assert!(
            !error.contains("hunter2") && !error.contains("7777"),
            "{error}"
        );
    }
}

#[test]
fn a_code_page_is_guessed_only_in_comments() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, b"# caf\xe9\n").unwrap();
    assert!(Config::load(file.path()).is_ok());
    std::fs::write(&file, b"\ndata_dir = '\xe4\xe0\xed\xed\xfb\xe5'\n").unwrap();
    assert!(
        Config::load(file.path())
            .err()
            .unwrap()
            .0
            .contains("line 2: the file is not UTF-8")
    );
}

#[test]
fn files_saved_on_windows_load() {
    let folder = tempfile::tempdir().unwrap();
    let save = |name: &str, text: &str, utf16: bool| {
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let wide = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        std::fs::write(
            folder.path().join(name),
            if utf16 { wide } else { text.into_bytes() },
        )
        .unwrap();
    };
    for utf16 in [false, true] {
        save("secret.txt", "s\u{e9}cret\n", utf16);
        save(
            "attp.toml",
            "[[clients]]\nid = 'caf\u{e9}'\nsecret_file = 'secret.txt'\n",
            utf16,
        );
        let config = Config::load(&folder.path().join("attp.toml")).unwrap();
        assert!(
            config
                .settings
                .callers
                .authenticate_client("caf\u{e9}", "s\u{e9}cret")
                .is_some()
        );
    }
}
