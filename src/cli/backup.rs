//! `attp backup` and `attp restore`: the files, progress and messages around [`recovery`].

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Seek};
use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};

use super::{CommandError, CommandResult, ConfigFileArg, print_line};
use crate::clock::Clock;
use crate::config::recovery::{self, RecoveryError, RestoreConsent};
use crate::files;

#[derive(clap::Args)]
pub struct BackupArgs {
    /// The file to write, whole or not at all, or - for standard output
    file: PathBuf,
    /// Replace the file if it exists
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    config: ConfigFileArg,
}

#[derive(clap::Args)]
pub struct RestoreArgs {
    /// A file made by `attp backup`, or - for standard input
    file: PathBuf,
    /// Destroy what the store holds now
    #[arg(long)]
    replace: bool,
    /// Go on without the backup's keys, which also leaves unproved who made the file
    #[arg(long)]
    accept_other_keys: bool,
    /// Only check that the file is whole and fits the configured keys
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    config: ConfigFileArg,
}

pub async fn backup(args: BackupArgs) -> CommandResult {
    let (config, path, clock) = (args.config.load()?, &args.file, Clock::system());
    let (bar, failed) = (byte_spinner(), |problem| to_command_error(path, problem));
    if path == "-" {
        if io::stdout().is_terminal() {
            let message = "a backup is not text; name a file, or send it into a pipe";
            return Err(CommandError::Usage(message.into()));
        }
        let out = BufWriter::new(bar.wrap_write(io::stdout()));
        let result = recovery::back_up(&config, &clock, out).await;
        return result.map_err(failed);
    }
    match path.metadata() {
        Ok(metadata) if !metadata.is_file() => {
            return Err(CommandError::for_file(path, "is not a plain file"));
        }
        Ok(_) if !args.replace => {
            return Err(CommandError::for_file(
                path,
                "exists; name another file, or add --replace",
            ));
        }
        _ => {}
    }
    let temp_file =
        files::temp_file_beside(path).map_err(|error| CommandError::for_file(path, error))?;
    let out = BufWriter::new(bar.wrap_write(temp_file.as_file()));
    let result = recovery::back_up(&config, &clock, out).await;
    result.map_err(failed)?;
    files::persist(temp_file, path).map_err(|error| CommandError::for_file(path, error))?;
    bar.finish_and_clear();
    print_line(format!(
        "Wrote {} to {}.\nKeep the signing keys, the config and the audit archive as well: they are not in it.",
        HumanBytes(bar.position()),
        path.display()
    ));
    Ok(())
}

pub async fn restore(args: RestoreArgs) -> CommandResult {
    let (config, path) = (args.config.load()?, &args.file);
    let file = open_seekable(path).map_err(|error| CommandError::for_file(path, error))?;
    let bar = byte_spinner();
    let (mut file, failed) = (bar.wrap_read(file), |problem| {
        to_command_error(path, problem)
    });
    let consent = RestoreConsent {
        replace: args.replace,
        other_keys: args.accept_other_keys,
    };
    if args.dry_run {
        let taken_at = recovery::verify_backup(&config, &mut file, consent).map_err(failed)?;
        bar.finish_and_clear();
        print_line(format!(
            "The backup of {taken_at} is whole. Nothing was changed."
        ));
        return Ok(());
    }
    let clock = Clock::system();
    let restored = recovery::restore(&config, &clock, &mut file, consent).await;
    let taken_at = restored.map_err(failed)?;
    bar.finish_and_clear();
    print_line(format!(
        "Restored the backup of {taken_at}.\nWhat happened after that is lost: stops, spend, revoked \
         tokens and keys, and audit entries. Repeat the stops and revocations."
    ));
    if config.redis_url.is_some() {
        print_line(
            "Restart every replica. On each that has a data_dir of its own, first run `attp store reset --accept-loss`.",
        );
    }
    Ok(())
}

/// Opens the backup as a seekable file. A restore verifies the whole backup before it reads it
/// again to apply it, so a pipe is first copied to a temporary file.
fn open_seekable(path: &Path) -> io::Result<File> {
    let mut pipe: Box<dyn io::Read> = match path {
        _ if path == "-" => Box::new(io::stdin()),
        _ if path.metadata()?.is_file() => return File::open(path),
        _ => Box::new(File::open(path)?),
    };
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut pipe, &mut copy)?;
    copy.rewind()?;
    Ok(copy)
}

fn byte_spinner() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {bytes}");
    let bar = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
    bar.enable_steady_tick(Duration::from_millis(200));
    bar
}

fn to_command_error(path: &Path, problem: RecoveryError) -> CommandError {
    match problem {
        RecoveryError::File(problem) => {
            CommandError::Failed(format!("{} {problem}. Nothing was changed", path.display()))
        }
        RecoveryError::Refused(error) => error.into(),
        RecoveryError::Failed(error) => CommandError::Failed(error.to_string()),
    }
}
