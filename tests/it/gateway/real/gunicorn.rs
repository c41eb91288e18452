//! gunicorn, which closes an idle connection sooner than most servers do.

use std::collections::HashSet;
use std::time::Duration;

use super::*;

/// Pays after each pause, and gives the number of connections on which the payments arrived.
async fn connections_used(keep_alive: &str, config: &str, pauses_ms: &[u64]) -> usize {
    let (attp, port) = (Attp::start(Store::Embedded).await, free_port());
    let mut gunicorn = program("gunicorn");
    gunicorn
        .args(["--worker-class", "gthread", "--threads", "2"])
        .args(["--keep-alive", keep_alive, "--graceful-timeout", "1"])
        .args([
            "--bind",
            &format!("127.0.0.1:{port}"),
            "--no-control-socket",
        ])
        .arg("wsgi_shop")
        .current_dir(source("tests/peers"));
    let mut shop = Gateway::at(
        port,
        Daemon::start(&mut gunicorn, &attp.path("gunicorn.log")),
    );
    let gateway = Gateway::before(&attp, port, &format!("{config}\n{PAY}"));
    let token = attp.token("a", 2).await;
    for pause in pauses_ms {
        tokio::time::sleep(Duration::from_millis(*pause)).await;
        Answer::of(gateway.payment(100).bearer_auth(&token))
            .await
            .ok();
    }
    let books = books(&shop).await;
    shop.daemon.shut_down();
    let paid = books.as_array().unwrap();
    assert_eq!(
        (paid.len(), attp.spent(&token).await),
        (pauses_ms.len(), 100 * pauses_ms.len() as u64)
    );
    let ports: HashSet<_> = paid.iter().map(|payment| &payment["port"]).collect();
    ports.len()
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn no_payment_is_sent_on_a_connection_that_the_server_is_about_to_close() {
    // Losing the race takes luck, so this also shows that the race is never entered.
    let pauses = [0, 1_500, 1_980, 1_995, 2_000];
    assert_eq!(connections_used("2", "", &pauses).await, pauses.len());
}

#[tokio::test]
#[ignore = "needs the Python peers"]
async fn a_longer_idle_limit_keeps_the_connection_to_a_patient_server() {
    let config = "upstream_idle_seconds = 30";
    assert_eq!(connections_used("60", config, &[0, 1_500]).await, 1);
}
