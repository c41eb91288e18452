//! `attp store`.

use super::{ConfigFile, Failure, Outcome, say};
use crate::config::{ConfigError, store_kind, wiring};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Go on with an emptied, an outdated or a different store, forgetting the kills and spend that it lacks
    Reset {
        #[command(flatten)]
        file: ConfigFile,
        /// Confirm that the lost data cannot be restored
        #[arg(long)]
        accept_loss: bool,
    },
}

pub async fn run(Command::Reset { file, accept_loss }: Command) -> Outcome {
    let config = file.load()?;
    if !accept_loss {
        return Err(Failure::Usage(
            "after a reset, every agent that was killed can enrol again, with nothing spent; \
             use `attp restore` if you have a backup, or else add --accept-loss"
                .into(),
        ));
    }
    if let Some(redis) = wiring::redis(&config, &*wiring::signer(&config)?)? {
        redis.reset().await.map_err(ConfigError::from)?;
    }
    store_kind::remove_marker(&config)?;
    say(
        "This replica now accepts what its store holds. Restart it, and repeat any kill that was lost.",
    );
    Ok(())
}
