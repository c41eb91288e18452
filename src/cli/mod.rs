//! The `attp` command line: parses the arguments, runs a subcommand, and sets the exit code.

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
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use tracing::Level;

use crate::config::{Config, ConfigError};
use operate::OperatorArgs;

#[derive(Parser)]
#[command(name = "attp", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a throwaway issuer and authority, and show what they do
    Demo(demo::DemoArgs),
    /// Write a commented attp.toml with fresh secrets
    Init(init::InitArgs),
    /// Run the authority
    Serve(ConfigFileArg),
    /// Run a reverse proxy that has each call to a service decided
    Gateway(gateway::GatewayArgs),
    /// Check an authority's or a gateway's config and all it depends on, and say how to mend what is wrong
    Check(ConfigFileArg),
    /// Screen names against sanctions lists; exits 1 if any matches
    Screen(screen::ScreenArgs),
    /// Run a history of events through the trust engine, to try a policy
    Simulate(simulate::SimulateArgs),
    /// List, show, stop and register agents
    Agent(OperatorArgs<operate::agent::AgentCommand>),
    /// Manage principals, who answer for agents
    Principal(OperatorArgs<operate::principal::PrincipalCommand>),
    /// Rule on held actions, anomalies and sanctions matches
    Review(OperatorArgs<operate::review::ReviewCommand>),
    /// Stop every agent at once, which takes two operators
    Freeze(OperatorArgs<operate::freeze::FreezeCommand>),
    /// List, rotate and revoke the authority's signing keys
    Keys(OperatorArgs<operate::keys::KeysCommand>),
    /// Export an audit chain, verify one offline, or archive old entries
    #[command(subcommand)]
    Audit(audit::AuditCommand),
    /// Copy the whole store to a file, while the authority runs
    Backup(backup::BackupArgs),
    /// Fill the configured store from a backup of either kind of store
    Restore(backup::RestoreArgs),
    /// Look after the store
    #[command(subcommand)]
    Store(store::StoreCommand),
    /// Print a shell's completions for attp
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct ConfigFileArg {
    /// The configuration file
    #[arg(long, short, env = "ATTP_CONFIG", default_value = "attp.toml")]
    config: PathBuf,
}

/// Why a command did not succeed, which decides its exit code.
#[derive(Debug)]
enum CommandError {
    /// Exit code 1: the command ran, and failed or got a negative result. The message is empty if
    /// the command has already printed the result.
    Failed(String),
    /// Exit code 2: the arguments or the configuration are wrong.
    Usage(String),
}

type CommandResult = Result<(), CommandError>;

/// Runs the command line of this process.
pub fn run() -> ExitCode {
    let command = Cli::parse().command;
    // Fails only if a provider is already installed.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    crate::logging::init(
        if matches!(command, Command::Serve(_) | Command::Gateway(_)) {
            Level::INFO
        } else {
            Level::ERROR
        },
    );
    let result = match tokio::runtime::Runtime::new() {
        Ok(runtime) => runtime.block_on(command.run()),
        Err(error) => Err(CommandError::Usage(format!("cannot start: {error}"))),
    };
    let (code, message) = match result {
        Ok(()) => return ExitCode::SUCCESS,
        Err(CommandError::Failed(message)) => (1, message),
        Err(CommandError::Usage(message)) => (2, message),
    };
    if !message.is_empty() {
        eprintln!("attp: {message}");
    }
    ExitCode::from(code)
}

impl Command {
    async fn run(self) -> CommandResult {
        match self {
            Self::Demo(args) => demo::run(args).await,
            Self::Init(args) => init::run(&args),
            Self::Serve(file) => serve::run(file.load()?).await,
            Self::Gateway(args) => gateway::run(args).await,
            Self::Check(file) => check::run(&file.config).await,
            Self::Screen(args) => screen::run(args).await,
            Self::Simulate(args) => simulate::run(&args),
            Self::Agent(args) => operate::agent::run(args).await,
            Self::Principal(args) => operate::principal::run(args).await,
            Self::Review(args) => operate::review::run(args).await,
            Self::Freeze(args) => operate::freeze::run(args).await,
            Self::Keys(args) => operate::keys::run(args).await,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "attp", &mut script);
                print_line(String::from_utf8_lossy(&script));
                Ok(())
            }
            Self::Audit(command) => audit::run(command).await,
            Self::Backup(args) => backup::backup(args).await,
            Self::Restore(args) => backup::restore(args).await,
            Self::Store(command) => store::run(command).await,
        }
    }
}

impl ConfigFileArg {
    fn load(&self) -> Result<Config, ConfigError> {
        Config::load(&self.config)
    }
}

impl CommandError {
    /// A usage error about a file that was named on the command line.
    fn for_file(path: &Path, problem: impl std::fmt::Display) -> Self {
        Self::Usage(format!("{}: {problem}", path.display()))
    }
}

impl From<ConfigError> for CommandError {
    fn from(error: ConfigError) -> Self {
        Self::Usage(error.0)
    }
}

/// Prints a line to standard output. Unlike `println!`, it does not panic on a closed pipe, as in
/// `attp ... | head`.
fn print_line(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}
