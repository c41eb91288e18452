use super::*;

#[tokio::test]
async fn past_capacity_an_operator_can_still_log_in_kill_and_freeze() {
    let setup = Setup::new(Store::Embedded).tables("[http]\nmax_requests = 4");
    let attp = setup.start().await;
    let token = attp.token("a", 2).await;
    let crowd = attp.saturate().await;
    let mut first = Browser::of_operator(&attp).await;
    let mut second = Browser::logged_in(&attp, &secret_of("ops-2")).await;

    let false_session = post_head("/console/confirm/kill", "cookie: attp_session=x\r\n", 9);
    let flood = Crowd::sending(&attp.url, 300, &false_session);
    attp.until_metric("attp_connections", |it| it > 300.0).await;
    assert!(first.confirm("kill", "a", &[]).await.contains("is killed"));
    first.confirm("freeze", "", &[]).await;
    second.confirm("freeze", "", &[]).await;
    assert_eq!(attp.get(As::OPS, "/v1/freeze").await.ok()["frozen"], true);

    drop((crowd, flood));
    attp.until_metric("attp_requests_in_flight", |it| it == 0.0)
        .await;
    assert!(!attp.is_active(&token).await);
}
