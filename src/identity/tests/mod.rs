//! Tests of credential verification. Tokens are minted by jsonwebtoken, which shares no JOSE code
//! with the code under test.

mod bundle_endpoints;
mod certificates;
mod dpop;
mod forwarded;
mod jwt_svids;
mod keys;
#[path = "../../../tests/it/support/pki.rs"]
mod pki;
mod shared_data;
mod support;
mod tokens;
