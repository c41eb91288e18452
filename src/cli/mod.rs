//! The `attp` command.

mod archive;
mod audit;
mod backup;
mod check;
mod demo;
mod gateway;
mod init;
mod operate;
mod remote;
mod screen;
mod serve;
mod simulate;
mod store;
#[cfg(test)]
mod stored_formats;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use tracing::Level;

use crate::config::{Config, ConfigError};
use operate::Operation;

#[derive(Parser)]
#[command(name = "attp", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a throwaway issuer and authority, and show what they do
    Demo(demo::Options),
    /// Write a commented attp.toml with fresh secrets
    Init(init::Options),
    /// Run the authority
    Serve(ConfigFile),
    /// Run a reverse proxy that has each call to a service decided
    Gateway(gateway::Options),
    /// Check an authority's or a gateway's config and all it depends on, and say how to mend what is wrong
    Check(ConfigFile),
    /// Screen names against sanctions lists; exits 1 if any matches
    Screen(screen::Options),
    /// Run a history of events through the trust engine, to try a policy
    Simulate(simulate::Options),
    /// List, show, stop and register agents
    Agent(Operation<operate::agent::Command>),
    /// Manage principals, who answer for agents
    Principal(Operation<operate::principal::Command>),
    /// Rule on held actions, anomalies and sanctions matches
    Review(Operation<operate::review::Command>),
    /// Stop every agent at once, which takes two operators
    Freeze(Operation<operate::freeze::Command>),
    /// List, rotate and revoke the authority's signing keys
    Keys(Operation<operate::keys::Command>),
    /// Export an audit chain, verify one offline, or archive old entries
    #[command(subcommand)]
    Audit(audit::Command),
    /// Copy the whole store to a file, while the authority runs
    Backup(backup::Backup),
    /// Fill the configured store from a backup of either kind of store
    Restore(backup::Restore),
    /// Look after the store
    #[command(subcommand)]
    Store(store::Command),
    /// Print a shell's completions for attp
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(long, short, env = "ATTP_CONFIG", default_value = "attp.toml")]
    config: PathBuf,
}

/// Why a command did not succeed, which decides its exit code.
#[derive(Debug)]
enum Failure {
    /// 1: it ran, and the answer is no. The message may be empty if all has been said.
    Negative(String),
    /// 2: it could not run as it was asked or configured.
    Usage(String),
}

type Outcome = Result<(), Failure>;

/// Runs the command line of this process.
pub fn run() -> ExitCode {
    let command = Cli::parse().command;
    // Fails only if one is installed already.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    crate::logging::init(
        if matches!(command, Command::Serve(_) | Command::Gateway(_)) {
            Level::INFO
        } else {
            Level::ERROR
        },
    );
    let outcome = match tokio::runtime::Runtime::new() {
        Ok(runtime) => runtime.block_on(command.run()),
        Err(error) => Err(Failure::Usage(format!("cannot start: {error}"))),
    };
    let (code, message) = match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Negative(message)) => (1, message),
        Err(Failure::Usage(message)) => (2, message),
    };
    if !message.is_empty() {
        eprintln!("attp: {message}");
    }
    ExitCode::from(code)
}

impl Command {
    async fn run(self) -> Outcome {
        match self {
            Self::Demo(options) => demo::run(options).await,
            Self::Init(options) => init::run(&options),
            Self::Serve(file) => serve::run(file.load()?).await,
            Self::Gateway(options) => gateway::run(options).await,
            Self::Check(file) => check::run(&file.config).await,
            Self::Screen(options) => screen::run(options).await,
            Self::Simulate(options) => simulate::run(&options),
            Self::Agent(operation) => operate::agent::run(operation).await,
            Self::Principal(operation) => operate::principal::run(operation).await,
            Self::Review(operation) => operate::review::run(operation).await,
            Self::Freeze(operation) => operate::freeze::run(operation).await,
            Self::Keys(operation) => operate::keys::run(operation).await,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "attp", &mut script);
                say(String::from_utf8_lossy(&script));
                Ok(())
            }
            Self::Audit(command) => audit::run(command).await,
            Self::Backup(options) => backup::backup(options).await,
            Self::Restore(options) => backup::restore(options).await,
            Self::Store(command) => store::run(command).await,
        }
    }
}

impl ConfigFile {
    fn load(&self) -> Result<Config, ConfigError> {
        Config::load(&self.config)
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::Usage(error.0)
    }
}

/// Prints a line. Unlike `println!`, it does not panic when the reader has gone, as `head` does.
fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}
