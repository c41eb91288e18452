//! A self-hosted Trust Authority for AI agents.

mod audit;
mod authority;
mod cli;
mod clock;
mod config;
mod crypto;
mod http;
mod identity;
mod store;
mod strict_json;
#[cfg(test)]
#[path = "../tests/it/support/redis.rs"]
mod test_redis;
mod text;
mod trust;

/// The entry point of the `attp` binary.
#[doc(hidden)]
pub use cli::run as run_command_line;
