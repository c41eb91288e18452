//! `attp store reset`: lets the authority use a store that has lost data.

use super::{CommandError, CommandResult, ConfigFileArg, print_line};
use crate::config::{ConfigError, store_kind, wiring};

#[derive(clap::Subcommand)]
pub enum StoreCommand {
    /// Go on with an emptied, an outdated or a different store, forgetting the kills and spend that it lacks
    Reset {
        #[command(flatten)]
        file: ConfigFileArg,
        /// Confirm that the lost data cannot be restored
        #[arg(long)]
        accept_loss: bool,
    },
}

pub async fn run(StoreCommand::Reset { file, accept_loss }: StoreCommand) -> CommandResult {
    let config = file.load()?;
    if !accept_loss {
        return Err(CommandError::Usage(
            "after a reset, every agent that was killed can enrol again, with nothing spent; \
             use `attp restore` if you have a backup, or else add --accept-loss"
                .into(),
        ));
    }
    if let Some(redis) = wiring::open_redis(&config, &*wiring::load_root_signer(&config)?)? {
        redis.reset().await.map_err(ConfigError::from)?;
    }
    store_kind::remove_marker(&config)?;
    print_line(
        "This replica now accepts what its store holds. Restart it, and repeat any kill that was lost.",
    );
    Ok(())
}
