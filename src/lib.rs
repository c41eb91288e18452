//! A self-hosted Trust Authority for AI agents.

mod clock;
mod crypto;
mod identity;
mod text;
mod trust;
