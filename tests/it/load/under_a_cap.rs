//! With 512 MB to allocate, so that a process that wanted more would die.

use std::cell::Cell;

use futures_util::future::join_all;
use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

const CAP: &str = "ulimit -d 500000";
const MIB: usize = 1 << 20;

/// The most that the process has had in memory.
fn peak_mib(attp: &Attp) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", attp.pid())).unwrap();
    let (_, rest) = status.split_once("VmHWM:").unwrap();
    let kib = rest.split_whitespace().next().unwrap();
    kib.parse::<usize>().unwrap() / 1024
}

#[tokio::test]
async fn at_ten_times_its_capacity_memory_stays_bounded_and_it_recovers_at_once() {
    let keys = "max_requests = 24\nmax_buffered_bytes = 4194304";
    let mut attp = with_limits(Store::Embedded, keys).await;
    attp.restart_after(CAP).await;
    let (token, victim) = (attp.token("a", 4).await, attp.token("b", 2).await);
    let (before, entries) = (peak_mib(&attp), attp.audit("corp").await.len());

    let (decided, shed) = (Cell::new(0), Cell::new(0));
    let client = async |number: usize| {
        for round in 0..4 {
            // Every client has a MiB to send at first: 240 MiB, if they were all held.
            let padding = " ".repeat(if round == 0 { MIB - 2_000 } else { 0 });
            let request = attp.request(As::SHOP, Method::POST, "/v1/actions");
            let answer = Answer::of(request.body(reading(&token).to_string() + &padding)).await;
            if answer.status == 200 {
                decided.update(|it| it + 1);
            } else {
                assert_shed(&answer, "try again");
                shed.update(|it| it + 1);
            }
            if (number, round) == (0, 0) {
                attp.operate("b", "kill").await;
            }
        }
    };
    join_all((0..240).map(client)).await;
    assert!(decided.get() > 0 && shed.get() > 0, "{decided:?} {shed:?}");
    let peak = peak_mib(&attp);
    assert!(peak < before + 120, "from {before} MiB to {peak} MiB");

    // With no wait and no second try, all of its capacity is there again.
    let answers = (0..24).map(|_| attp.introspect(&victim));
    assert_eq!(join_all(answers).await, vec![json!({"active": false}); 24]);
    assert_eq!(attp.metric("attp_buffered_bytes").await, Some(0.0));
    let actions = attp.audit("corp").await.split_off(entries);
    let actions = actions.iter().filter(|it| it["action"] == "data_read");
    assert_eq!(actions.count(), decided.get());
}

#[tokio::test]
async fn input_past_each_stated_limit_is_refused_by_name() {
    let setup = Setup::new(Store::Embedded).corp("delegates = ['*']");
    let mut attp = setup.start().await;
    attp.restart_after(CAP).await;
    let token = attp.token("a", 2).await;
    let act = async |changes| {
        let body = merged(reading(&token), changes);
        attp.post(As::SHOP, "/v1/actions", body).await
    };
    let send = async |body: String| {
        let request = attp.request(As::SHOP, Method::POST, "/v1/actions");
        Answer::of(request.body(body)).await
    };

    send(" ".repeat(MIB + 1)).await.refused(413, &["1 MiB"]);
    // These are answered without waiting for an end that never comes.
    let chunked = "POST /oauth/token HTTP/1.1\r\nhost: x\r\ntransfer-encoding: chunked\r\n\r\n";
    for (request, status) in [
        (post_head("/oauth/token", "", 1 << 40), "413"),
        (
            format!("{chunked}ffffffff\r\n{}", " ".repeat(8 * MIB + 1)),
            "413",
        ),
        (
            format!("GET / HTTP/1.1\r\nx: {}", "x".repeat(64 << 10)),
            "431",
        ),
    ] {
        let (mut socket, mut reply) = (connect(&attp.url).await, [0; 12]);
        socket.write_all(request.as_bytes()).await.unwrap();
        socket.read_exact(&mut reply).await.unwrap();
        assert_eq!(reply.as_slice(), format!("HTTP/1.1 {status}").as_bytes());
    }

    for (token_bytes, depth, id_bytes, characters, batch) in [
        (32 * 1024 + 1, 64, 2_049, 1_025, 101),
        (1_000_000, 500_000, 20_000, 500_000, 250_000),
    ] {
        let long = attp.exchange(&"a".repeat(token_bytes)).await;
        long.refused(400, &["32 KiB"]);
        let deep = format!("{{\"content\":{}{}}}", "[".repeat(depth), "]".repeat(depth));
        send(deep).await.refused(400, &["depth limit of 64"]);
        let id = "a".repeat(id_bytes);
        let query = attp.get(As::Nobody, &format!("/v1/trust/{id}")).await;
        query.refused(400, &["2,048 bytes"]);
        let enrolment = attp.exchange(&attp.issuer.token(&id, 2)).await;
        enrolment.refused(400, &["2,048 bytes"]);
        let named = act(json!({"counterparty": "\u{e9}".repeat(characters)})).await;
        named.refused(400, &["1,024 characters"]);
        let ids = json!({"agentIds": vec!["a"; batch]});
        let many = attp.post(As::Nobody, "/v1/trust/batch", ids).await;
        many.refused(400, &["limit of 100"]);
        let evaluations = json!({"evaluations": vec![json!({}); batch]});
        let many = attp.post(As::SHOP, "/access/v1/evaluations", evaluations);
        many.await.refused(400, &["limit of 100"]);
    }
    for magnitude in [json!(-1), json!(1_u64 << 53), json!(1e308)] {
        let answer = act(json!({"magnitude": magnitude})).await;
        answer.refused(400, &["magnitude"]);
    }

    let mut chain = token.clone();
    for depth in 1..=6 {
        let actor = attp.issuer.token(&format!("a{depth}"), 2);
        match attp.delegate(&chain, &actor).await {
            answer if depth == 6 => answer.refused(400, &["limit of 5"]),
            answer => chain = answer.access_token(),
        }
    }

    // A minute may end halfway, and then the count starts again.
    let (subject, mut issued) = (attp.issuer.token("eager", 2), 0);
    let limited = loop {
        let answers = join_all((0..50).map(|_| attp.exchange(&subject))).await;
        issued += answers.iter().filter(|it| it.status == 200).count();
        assert!(issued <= 3 * 600);
        if let Some(refused) = answers.into_iter().find(|it| it.status != 200) {
            break refused;
        }
    };
    limited.refused(429, &["600"]);
    assert!(issued >= 600 && limited.headers.contains_key("retry-after"));

    assert_eq!(act(json!({})).await.ok()["decision"], "allow");
}

#[tokio::test]
async fn a_file_past_its_limit_is_refused_by_name() {
    let mut attp = Attp::start(Store::Embedded).await;
    attp.crash();
    for (file, limit, arguments, named) in [
        ("corp.json", MIB, "check", "1 MiB"),
        (
            "list.csv",
            256 * MIB,
            "screen --list list.csv Ann",
            "256 MiB",
        ),
    ] {
        // Sparse files, which take no room.
        for size in [limit + 1, 8 << 30] {
            let file = std::fs::File::create(attp.path(file)).unwrap();
            file.set_len(size as u64).unwrap();
            let mut command = attp_command_after(CAP, &attp.path(""));
            let output = command.args(arguments.split(' ')).output().unwrap();
            assert!(matches!(output.status.code(), Some(1 | 2)), "{output:?}");
            let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            assert!(said.contains(named), "{said}");
        }
    }
}
