//! Real Keycloak, with the mapper's jar and the shipped realm.
//!
//! Keycloak takes long to start, so this is one test whose steps share it. Each step starts its own
//! authority and points the mapper at it.

mod console;
mod exchange;
mod mapper;
mod server;
mod settings;
mod stack;

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use serde_json::{Value, json};

use crate::support::Store;
use server::Keycloak;

#[tokio::test]
#[ignore = "needs Chromium, Java, Maven, Node.js, Python and redis-server"]
async fn real_keycloak() {
    let keycloak = Keycloak::start().await;
    let mut failed = Vec::new();
    macro_rules! step {
        ($step:path $(, $store:expr)?) => {
            let name = stringify!($step $($store)?);
            println!("step: {name}");
            if AssertUnwindSafe($step(&keycloak $(, $store)?)).catch_unwind().await.is_err() {
                failed.push(name);
            }
        };
    }
    // First, while the realm is as shipped.
    step!(stack::an_agent_reaches_the_shop_until_it_is_killed);
    step!(stack::an_operator_logs_in_with_the_role_in_the_id_token);
    step!(console::an_operator_kills_an_agent_and_approves_a_payment_in_a_browser);

    step!(exchange::init_then_serve_works_without_the_mapper);
    step!(
        exchange::a_token_is_exchanged_introspected_and_killed,
        Store::Embedded
    );
    step!(
        exchange::a_token_is_exchanged_introspected_and_killed,
        Store::Redis
    );
    step!(exchange::the_shop_cannot_exchange_what_it_was_shown_for_another_platform);
    step!(exchange::a_client_without_the_scopes_is_told_what_to_add);
    step!(exchange::openid_client_and_jose_need_no_special_handling);

    step!(mapper::each_role_gives_its_claim_in_every_output);
    step!(mapper::roles_count_through_groups_and_composites);
    step!(mapper::every_output_leads_to_one_agent_with_one_call_a_request);
    step!(mapper::a_lowered_level_shows_in_the_next_token);
    step!(mapper::a_killed_agent_gets_no_token_and_its_old_one_dies);

    step!(settings::an_outage_gives_no_token_or_l0);
    step!(settings::roles_only_mode_needs_no_authority);
    step!(settings::the_secret_comes_from_the_vault_or_the_environment);
    step!(settings::people_can_be_left_out);
    step!(settings::the_form_has_help_and_refuses_wrong_values);
    assert!(failed.is_empty(), "these steps failed: {failed:#?}");
}

/// The claim of each level under the default policy, from attp-01 sections 5 and 6.
fn claim_at(level: usize, scopes: &str) -> Value {
    let (label, action, day) = [
        ("L0 -- No Access", 0, 0),
        ("L1 -- Restricted", 1_000, 5_000),
        ("L2 -- Standard", 10_000, 50_000),
        ("L3 -- Elevated", 100_000, 500_000),
        ("L4 -- Full Access", 5_000_000, 20_000_000),
    ][level];
    json!({"trust_level": level, "trust_label": label, "payment_enabled": level > 0, "tx_limit": action,
           "day_limit": day, "scopes": scopes, "protocol_version": "1.0"})
}
