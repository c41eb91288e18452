//! `attp demo`: a throwaway issuer and authority on loopback, and a tour of them over real HTTP.

mod fleet;
mod issuer;
mod tour;

use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::TcpListener;

use super::{Failure, Outcome, say, serve};
use crate::api::App;
use crate::clock::{Clock, HOUR_MS, Time};
use crate::config::{Config, ConfigDocument, wiring};
use crate::crypto;
use tour::Tour;

const USUAL_PORT: u16 = 8470;
/// The one name on the demo's sanctions list.
const LISTED: &str = "Zephyrion Marine LLC";

#[derive(clap::Args)]
pub struct Options {
    /// Exit after the tour
    #[arg(long)]
    once: bool,
    /// The authority's port [default: 8470 if it is free, else any]
    #[arg(long)]
    port: Option<u16>,
}

/// Where the demo runs, and its secrets, which are fresh each time.
struct Stage {
    authority_url: String,
    issuer_url: String,
    client_secret: String,
    operator_tokens: [String; 2],
}

pub async fn run(options: Options) -> Outcome {
    let shutdown = serve::shutdown_signal()?;
    let folder = tempfile::tempdir().map_err(failed)?;
    let (authority_socket, authority_url) = match options.port {
        Some(port) => listen(port).await?,
        None if options.once => listen(0).await?,
        None => match listen(USUAL_PORT).await {
            Ok(usual) => usual,
            Err(_) => listen(0).await?,
        },
    };
    let (issuer_socket, issuer_url) = listen(0).await?;
    let secret = || hex::encode(crypto::random::<12>());
    let stage = Stage {
        authority_url,
        issuer_url,
        client_secret: secret(),
        operator_tokens: [secret(), secret()],
    };

    let issuer = issuer::router(stage.issuer_url.clone()).map_err(failed)?;
    tokio::spawn(async move { axum::serve(issuer_socket, issuer).await });
    let list = folder.path().join("demo-list.csv");
    std::fs::write(list, format!("name\n{LISTED}\n")).map_err(failed)?;
    // The environment is ignored, so that ATTP_STORE cannot point the demo at real data.
    let document = ConfigDocument::new(&folder.path().join("attp.toml"), &stage.config());
    let mut config = Config::from_document(&document, &|_| None)?;
    config.settings.console.login_links = true;
    let app = if options.once {
        wiring::build(config, Clock::system()).await?
    } else {
        with_a_past(config).await?
    };
    tokio::spawn(serve::run_until(
        app,
        authority_socket,
        std::future::pending(),
    ));

    Tour::new(&stage)?.run().await?;
    if !options.once {
        say(stage.invitation());
        shutdown.await;
    }
    Ok(())
}

/// An authority whose console has something to show.
async fn with_a_past(config: Config) -> Result<App, Failure> {
    say("Running four weeks of an invented fleet through the trust engine...");
    let this_hour = Clock::system().now().ms() / HOUR_MS;
    let clock = Clock::manual(Time::from_ms((this_hour - fleet::HOURS) * HOUR_MS));
    let app = wiring::build(config, clock.clone()).await?;
    let authority = app.authority();
    for shop in authority.callers.clients() {
        fleet::play(app.authority(), shop, &clock)
            .await
            .map_err(failed)?;
    }
    clock.follow_wall_clock();
    if let Some(lists) = authority.gates.sanctions() {
        lists.refresh_due().await;
    }
    Ok(app)
}

impl Stage {
    fn config(&self) -> String {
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

    fn invitation(&self) -> String {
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

async fn listen(port: u16) -> Result<(TcpListener, String), Failure> {
    let socket = serve::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, port))).await?;
    let url = format!("http://{}", socket.local_addr().map_err(failed)?);
    Ok((socket, url))
}

fn failed(cause: impl std::fmt::Display) -> Failure {
    Failure::Negative(format!("the demo failed: {cause}"))
}
