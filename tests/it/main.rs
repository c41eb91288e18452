//! Tests that drive the real `attp` binary from outside. They are one crate, so that it is linked once.

#![cfg(test)]

#[macro_use]
mod support;

mod access;
mod actions;
mod architecture;
mod archive;
mod atep;
mod attestation;
mod audit;
mod backup;
mod certificates;
mod challenges;
mod commands;
mod console;
mod delegation;
mod dpop;
mod events;
mod exchange;
mod faults;
mod gates;
mod gateway;
mod introspection;
mod keycloak;
mod keys;
mod load;
mod mapper;
mod operate;
mod outages;
mod parties;
mod public_trust;
mod python_verifier;
mod registry;
mod request_ids;
mod screen;
mod simulate;
mod spire;
mod stops;
