//! `attp gateway` and `attp::guard`, between real callers and real services.

mod a2a;
mod authzen;
mod credentials;
mod evasion;
mod graphql;
mod grpc;
mod guard;
mod load;
mod mcp;
mod outcomes;
mod proxies;
mod refunds;
mod rest;
mod rig;
mod streams;
