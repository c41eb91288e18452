//! `attp demo`: starts a temporary OIDC issuer and authority on loopback, and runs a guided tour of
//! them over HTTP.

mod fleet;
mod issuer;
mod tour;

use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::TcpListener;

use super::{CommandError, CommandResult, print_line, serve};
use crate::api::App;
use crate::clock::{Clock, HOUR_MS, Time};
use crate::config::{Config, ConfigDocument, wiring};
use crate::crypto;
use tour::Tour;

const DEFAULT_PORT: u16 = 8470;
/// The one name on the demo's sanctions list.
const SANCTIONED_NAME: &str = "Zephyrion Marine LLC";

#[derive(clap::Args)]
pub struct DemoArgs {
    /// Exit after the tour
    #[arg(long)]
    once: bool,
    /// The authority's port [default: 8470 if it is free, else any]
    #[arg(long)]
    port: Option<u16>,
}

/// The demo's URLs, and its secrets, which are generated for each run.
struct DemoEnvironment {
    authority_url: String,
    issuer_url: String,
    client_secret: String,
    operator_tokens: [String; 2],
}

pub async fn run(args: DemoArgs) -> CommandResult {
    let shutdown = serve::shutdown_signal()?;
    let folder = tempfile::tempdir().map_err(demo_error)?;
    let (authority_listener, authority_url) = match args.port {
        Some(port) => listen_on_loopback(port).await?,
        None if args.once => listen_on_loopback(0).await?,
        None => match listen_on_loopback(DEFAULT_PORT).await {
            Ok(bound) => bound,
            Err(_) => listen_on_loopback(0).await?,
        },
    };
    let (issuer_listener, issuer_url) = listen_on_loopback(0).await?;
    let secret = || hex::encode(crypto::random::<12>());
    let demo = DemoEnvironment {
        authority_url,
        issuer_url,
        client_secret: secret(),
        operator_tokens: [secret(), secret()],
    };

    let issuer = issuer::router(demo.issuer_url.clone()).map_err(demo_error)?;
    tokio::spawn(async move { axum::serve(issuer_listener, issuer).await });
    let list = folder.path().join("demo-list.csv");
    std::fs::write(list, format!("name\n{SANCTIONED_NAME}\n")).map_err(demo_error)?;
    // The environment is ignored, so that ATTP_STORE cannot point the demo at real data.
    let document = ConfigDocument::new(&folder.path().join("attp.toml"), &demo.config_toml());
    let mut config = Config::from_document(&document, &|_| None)?;
    config.settings.console.login_links = true;
    let app = if args.once {
        wiring::build_app(config, Clock::system()).await?
    } else {
        build_app_with_history(config).await?
    };
    tokio::spawn(serve::run_until(
        app,
        authority_listener,
        std::future::pending(),
    ));

    Tour::new(&demo)?.run().await?;
    if !args.once {
        print_line(demo.next_steps());
        shutdown.await;
    }
    Ok(())
}

/// Builds an authority with four weeks of simulated history, so that the console has data to show.
async fn build_app_with_history(config: Config) -> Result<App, CommandError> {
    print_line("Running four weeks of an invented fleet through the trust engine...");
    let this_hour = Clock::system().now().ms() / HOUR_MS;
    let clock = Clock::manual(Time::from_ms((this_hour - fleet::HISTORY_HOURS) * HOUR_MS));
    let app = wiring::build_app(config, clock.clone()).await?;
    let authority = app.authority();
    for client in authority.callers.clients() {
        fleet::simulate_history(app.authority(), client, &clock)
            .await
            .map_err(demo_error)?;
    }
    clock.follow_wall_clock();
    if let Some(lists) = authority.gates.sanctions() {
        lists.refresh_due().await;
    }
    Ok(app)
}

impl DemoEnvironment {
    fn config_toml(&self) -> String {
        let Self {
            authority_url,
            issuer_url,
            client_secret,
            operator_tokens: [first, second],
        } = self;
        format!(
            r#"issuer = "{authority_url}"
            operators = [{{ id = "ops-1", token = "{first}" }}, {{ id = "ops-2", token = "{second}" }}]
            clients = [{{ id = "shop", secret = "{client_secret}", audiences = ["https://shop.example"] }}]
            gates.sanctions.lists = ["demo-list.csv"]

            [[oidc]]
            name = "demo"
            issuer = "{issuer_url}"
            audiences = ["attp"]
            scopes = ["payment_initiate", "sanctions_screen"]
            "#
        )
    }

    /// The commands and console links that are printed after the tour.
    fn next_steps(&self) -> String {
        let Self {
            authority_url: url,
            issuer_url,
            client_secret,
            operator_tokens: [operator, second],
        } = self;
        format!(
            r#"
Both stay up until Ctrl-C, and nothing is kept. In another terminal:

SUBJECT=$(curl -s '{issuer_url}/token?agent=my-agent&role=attp-l3')
TOKEN=$(curl -s {url}/oauth/token -d grant_type=urn:ietf:params:oauth:grant-type:token-exchange -d subject_token_type=urn:ietf:params:oauth:token-type:access_token -d subject_token="$SUBJECT" | cut -d'"' -f4)
curl -s -w '\n' -u shop:{client_secret} {url}/oauth/introspect -d token="$TOKEN"
curl -s -w '\n' -H 'Authorization: Bearer {operator}' -X POST {url}/v1/agents/my-agent/kill
curl -s -w '\n' -u shop:{client_secret} {url}/oauth/introspect -d token="$TOKEN"
curl -s -H 'Authorization: Bearer {operator}' '{url}/v1/audit?chain=demo'

The console has a fleet with four weeks of history. A freeze takes both operators:

  ops-1  {url}/console/login?token={operator}
  ops-2  {url}/console/login?token={second}
"#
        )
    }
}

async fn listen_on_loopback(port: u16) -> Result<(TcpListener, String), CommandError> {
    let listener = serve::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, port))).await?;
    let url = format!("http://{}", listener.local_addr().map_err(demo_error)?);
    Ok((listener, url))
}

fn demo_error(cause: impl std::fmt::Display) -> CommandError {
    CommandError::Failed(format!("the demo failed: {cause}"))
}
