//! `attp backup` and `attp restore`.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Seek};
use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};

use super::audit::about;
use super::{ConfigFile, Failure, Outcome, say};
use crate::clock::Clock;
use crate::config::recovery::{self, RecoveryError, RestoreConsent};
use crate::files;

#[derive(clap::Args)]
pub struct Backup {
    /// The file to write, whole or not at all, or - for standard output
    file: PathBuf,
    /// Replace the file if it exists
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    config: ConfigFile,
}

#[derive(clap::Args)]
pub struct Restore {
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
    config: ConfigFile,
}

pub async fn backup(options: Backup) -> Outcome {
    let (config, path, clock) = (options.config.load()?, &options.file, Clock::system());
    let (bar, failed) = (progress(), |problem| failure(path, problem));
    if path == "-" {
        if io::stdout().is_terminal() {
            let remedy = "a backup is not text; name a file, or send it into a pipe";
            return Err(Failure::Usage(remedy.into()));
        }
        let out = BufWriter::new(bar.wrap_write(io::stdout()));
        let made = recovery::back_up(&config, &clock, out).await;
        return made.map_err(failed);
    }
    match path.metadata() {
        Ok(found) if !found.is_file() => return Err(about(path, "is not a plain file")),
        Ok(_) if !options.replace => {
            return Err(about(path, "exists; name another file, or add --replace"));
        }
        _ => {}
    }
    let draft = files::temp_file_beside(path).map_err(|error| about(path, error))?;
    let out = BufWriter::new(bar.wrap_write(draft.as_file()));
    let made = recovery::back_up(&config, &clock, out).await;
    made.map_err(failed)?;
    files::persist(draft, path).map_err(|error| about(path, error))?;
    bar.finish_and_clear();
    say(format!(
        "Wrote {} to {}.\nKeep the signing keys, the config and the audit archive as well: they are not in it.",
        HumanBytes(bar.position()),
        path.display()
    ));
    Ok(())
}

pub async fn restore(options: Restore) -> Outcome {
    let (config, path) = (options.config.load()?, &options.file);
    let file = rereadable(path).map_err(|error| about(path, error))?;
    let bar = progress();
    let (mut file, failed) = (bar.wrap_read(file), |problem| failure(path, problem));
    let consent = RestoreConsent {
        replace: options.replace,
        other_keys: options.accept_other_keys,
    };
    if options.dry_run {
        let at = recovery::verify_backup(&config, &mut file, consent).map_err(failed)?;
        bar.finish_and_clear();
        say(format!("The backup of {at} is whole. Nothing was changed."));
        return Ok(());
    }
    let clock = Clock::system();
    let restored = recovery::restore(&config, &clock, &mut file, consent).await;
    let at = restored.map_err(failed)?;
    bar.finish_and_clear();
    say(format!(
        "Restored the backup of {at}.\nWhat happened after that is lost: stops, spend, revoked \
         tokens and keys, and audit entries. Repeat the stops and revocations."
    ));
    if config.redis_url.is_some() {
        say(
            "Restart every replica. On each that has a data_dir of its own, first run `attp store reset --accept-loss`.",
        );
    }
    Ok(())
}

/// A backup is checked to its end before it is used, so a pipe is first copied to a file.
fn rereadable(path: &Path) -> io::Result<File> {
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

fn progress() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {bytes}");
    let bar = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
    bar.enable_steady_tick(Duration::from_millis(200));
    bar
}

fn failure(path: &Path, problem: RecoveryError) -> Failure {
    match problem {
        RecoveryError::File(fault) => {
            Failure::Negative(format!("{} {fault}. Nothing was changed", path.display()))
        }
        RecoveryError::Refused(error) => error.into(),
        RecoveryError::Failed(error) => Failure::Negative(error.to_string()),
    }
}
