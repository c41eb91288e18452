//! `attp store`.

use super::{ConfigFile, Failure, Outcome, say};
use crate::config::{ConfigError, wiring};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Go on with a Redis that has lost its data, forgetting the kills and spend that it held
    Reset {
        #[command(flatten)]
        file: ConfigFile,
        /// Confirm that the lost data cannot be restored
        #[arg(long)]
        accept_loss: bool,
    },
}

pub async fn run(Command::Reset { file, accept_loss }: Command) -> Outcome {
    let redis = wiring::redis(&file.load()?)?;
    let redis = redis.ok_or_else(|| Failure::Usage("only a Redis store needs a reset".into()))?;
    if !accept_loss {
        return Err(Failure::Usage(
            "after a reset, every agent that was killed can enrol again, with nothing spent; \
             restore Redis from a backup if you can, or else add --accept-loss"
                .into(),
        ));
    }
    redis.reset().await.map_err(ConfigError::from)?;
    say(
        "This replica now accepts what Redis holds. Restart it, and repeat any kill that was lost.",
    );
    Ok(())
}
