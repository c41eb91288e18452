//! `attp gateway` and `attp::guard`, between real callers and real services.

mod a2a;
mod approvals;
mod authzen;
mod clients;
mod cors;
mod credentials;
mod evasion;
mod graphql;
mod grpc;
mod guard;
mod load;
mod mcp;
mod outcomes;
mod proxies;
mod real;
mod refunds;
mod rest;
mod retries;
pub mod rig;
mod streams;
mod tasks;
