//! A self-hosted Trust Authority for AI agents.
//!
//! The library's public API is [`guard`], which a Rust service uses to enforce an authority's
//! decisions. The `server` feature adds the authority, the gateway and the `attp` command.

#![cfg_attr(
    not(feature = "server"),
    allow(
        dead_code,
        unused_imports,
        reason = "the guard uses only a part of the modules that it shares with the server"
    )
)]

#[cfg(feature = "server")]
mod api;
#[cfg(feature = "server")]
mod array_form;
#[cfg(feature = "server")]
mod atep;
#[cfg(feature = "server")]
mod audit;
#[cfg(feature = "server")]
mod authority;
#[cfg(feature = "server")]
mod backup;
mod body;
#[cfg(feature = "server")]
mod cli;
mod clock;
#[cfg(feature = "server")]
mod config;
#[cfg(feature = "server")]
mod console;
mod crypto;
#[cfg(feature = "server")]
mod error;
#[cfg(feature = "server")]
mod files;
#[cfg(all(feature = "server", fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(all(feature = "server", test, not(fuzzing)))]
mod fuzzing;
#[cfg(feature = "server")]
mod gates;
#[cfg(feature = "server")]
mod gateway;
pub mod guard;
#[cfg(feature = "server")]
mod identity;
#[cfg(feature = "server")]
mod ids;
mod limits;
#[cfg(feature = "server")]
mod logging;
#[cfg(feature = "server")]
mod model;
#[cfg(feature = "server")]
mod outgoing;
mod proof;
mod scope;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "server")]
mod store;
#[cfg(feature = "server")]
mod strict_json;
#[cfg(test)]
#[cfg(feature = "server")]
#[path = "../tests/it/support/redis.rs"]
#[allow(dead_code, reason = "the black-box tests use the rest")]
mod test_redis;
mod text;
#[cfg(feature = "server")]
mod trust;
#[cfg(feature = "server")]
mod txn;

/// The entry point of the `attp` binary.
#[cfg(feature = "server")]
#[doc(hidden)]
pub use cli::run as run_command_line;
