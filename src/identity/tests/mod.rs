//! Tokens here are minted by jsonwebtoken, which shares no JOSE code with what is tested.

mod jwt_svids;
mod keys;
mod shared_data;
mod support;
mod tokens;
