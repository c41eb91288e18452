use std::collections::HashMap;

use futures_util::{StreamExt, stream};

use super::*;

on_both_stores!(
    a_thousand_concurrent_actions_allow_exactly_fifty,
    twenty_agents_share_one_principals_limit,
    no_action_commits_after_a_kill,
    one_action_id_spends_once_however_it_races,
    replaying_the_chain_gives_the_stored_spend,
);

/// Enough to fill several batches, within the usual limit on open files.
const IN_FLIGHT: usize = 200;

/// Two replicas on Redis; the embedded store has one process.
pub async fn replicas(store: Store) -> Vec<Attp> {
    let mut all = vec![Attp::start(store).await];
    if store == Store::Redis {
        all.push(all[0].replica().await);
    }
    all
}

/// The answers in the order of `bodies`, which go to the replicas in turn.
pub async fn race(replicas: &[Attp], bodies: impl Iterator<Item = Value>) -> Vec<Value> {
    let sent = bodies
        .zip(replicas.iter().cycle())
        .map(|(body, attp)| attp.act(body));
    stream::iter(sent).buffered(IN_FLIGHT).collect().await
}

pub fn count(answers: &[Value], wanted: &str) -> usize {
    answers
        .iter()
        .filter(|answer| gist(answer) == wanted)
        .count()
}

async fn a_thousand_concurrent_actions_allow_exactly_fifty(store: Store) {
    let all = replicas(store).await;
    let token = all[0].token("a", 2).await;
    let answers = race(
        &all,
        (0..1_000).map(|n| payment(&token, &n.to_string(), 1_000)),
    )
    .await;
    assert_eq!(
        (
            count(&answers, "allow"),
            count(&answers, "deny ATTP-ACTION-LIMIT daily")
        ),
        (50, 950)
    );
    for attp in &all {
        assert_eq!(
            (
                attp.live(&token, "day_remaining").await,
                attp.live(&token, "trust_level").await
            ),
            (0, 2)
        );
    }
    assert_eq!(
        all[0]
            .audit_types("corp")
            .await
            .iter()
            .filter(|kind| *kind == "action")
            .count(),
        1_000
    );
}

async fn twenty_agents_share_one_principals_limit(store: Store) {
    let all = replicas(store).await;
    let mut tokens = Vec::new();
    for n in 0..20 {
        tokens.push(all[0].token(&format!("agent-{n}"), 1).await);
    }
    let answers = race(
        &all,
        (0..100).map(|n| payment(&tokens[n / 5], &n.to_string(), 1_000)),
    )
    .await;
    assert_eq!(
        (
            count(&answers, "allow"),
            count(&answers, "deny ATTP-ACTION-LIMIT principal")
        ),
        (25, 75)
    );
}

async fn no_action_commits_after_a_kill(store: Store) {
    let all = replicas(store).await;
    let token = all[0].token("a", 4).await;
    let (allowed, acknowledged) = (tokio::sync::Semaphore::new(0), std::cell::Cell::new(false));
    let worker = async |n: usize| {
        for round in 0.. {
            let after_kill = acknowledged.get();
            let answer = all[n % all.len()]
                .pay(&token, &format!("{n}-{round}"), 1)
                .await;
            if after_kill {
                return assert_eq!(gist(&answer), "deny ATTP-KILL-SWITCH-ACTIVE");
            }
            allowed.add_permits(usize::from(gist(&answer) == "allow"));
        }
    };
    let killer = async {
        allowed.acquire_many(100).await.unwrap().forget();
        all[0].operate("a", "kill").await;
        acknowledged.set(true);
    };
    tokio::join!(futures_util::future::join_all((0..32).map(worker)), killer);

    let entries = all[0].audit("corp").await;
    let kill = entries
        .iter()
        .position(|entry| entry["type"] == "kill")
        .unwrap();
    assert_eq!(
        count(&entries[..kill], "allow"),
        100 + allowed.available_permits()
    );
    assert_eq!(count(&entries[kill..], "allow"), 0);
}

async fn one_action_id_spends_once_however_it_races(store: Store) {
    let all = replicas(store).await;
    let token = all[0].token("a", 2).await;
    let answers = race(&all, (0..60).map(|_| payment(&token, "same", 1_000))).await;
    assert!(
        answers
            .iter()
            .all(|answer| id_of(answer) == id_of(&answers[0]))
    );
    assert_eq!(
        answers
            .iter()
            .filter(|answer| answer["repeat"].is_null())
            .count(),
        1
    );

    all[0].pay(&token, "other", 1_000).await;
    let refunds = all
        .iter()
        .cycle()
        .take(20)
        .map(|attp| attp.report(&answers[0], "failed"));
    assert!(
        futures_util::future::join_all(refunds)
            .await
            .iter()
            .all(|refund| refund.status == 200)
    );
    assert_eq!(all[0].live(&token, "day_remaining").await, 49_000);
}

async fn replaying_the_chain_gives_the_stored_spend(store: Store) {
    let all = replicas(store).await;
    let agents = ["a", "b", "c"];
    let mut tokens = Vec::new();
    for agent in agents {
        tokens.push(all[0].token(agent, 2).await);
    }
    let steps = (0..300_u64).zip(all.iter().cycle()).map(async |(n, attp)| {
        // Some ids come twice, and the amounts are too alike to count as probing.
        let id = n % 240;
        let mixed = id.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let answer = attp
            .pay(
                &tokens[id as usize % 3],
                &id.to_string(),
                1_100 + mixed % 1_000,
            )
            .await;
        if gist(&answer) == "allow" && mixed % 4 != 0 {
            attp.report(&answer, if mixed % 4 == 1 { "failed" } else { "success" })
                .await
                .ok();
        }
    });
    stream::iter(steps)
        .buffer_unordered(32)
        .collect::<()>()
        .await;

    let (mut booked, mut spent, mut refunds) = (HashMap::new(), HashMap::new(), 0);
    let entries = all[0].audit("corp").await;
    for entry in &entries {
        let total = spent.entry(entry["agentId"].as_str()).or_insert(0);
        if entry["type"] == "action" && entry["decision"] == "allow" {
            let cents = entry["baseMagnitude"].as_u64().unwrap();
            assert_eq!(booked.insert(id_of(entry), cents), None);
            *total += cents;
            assert!(*total <= 50_000);
        } else if entry["type"] == "outcome" && entry["status"] == "failed" {
            *total -= booked.remove(id_of(entry)).unwrap();
            refunds += 1;
        }
    }
    assert!(refunds > 0 && count(&entries, "deny ATTP-ACTION-LIMIT daily") > 0);
    for (agent, token) in agents.into_iter().zip(&tokens) {
        assert_eq!(
            all[0].live(token, "day_remaining").await,
            50_000 - spent[&Some(agent)]
        );
    }
}
