//! A failover to a streaming standby that lags, on two servers of the test's own.

use std::time::Duration;

use crate::sealing::{run_until_values, until_values};
use crate::support::{ServerPair, System};

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn what_a_lagging_standby_lacks_comes_again_after_the_failover() {
    let mut servers = ServerPair::start(Duration::ZERO).await;
    let mut system = System::planned();
    system.use_this_database("provider", servers.database.clone());
    system.cluster.start().await.unwrap();

    let count = "SELECT count(*) FROM readings";
    let known = system.meter("known", "").await;
    known.send(0..48, "").succeeds().await;
    until_values(&system, "known", &Vec::from_iter(1..=48)).await;

    // It also misses a meter's enrolment, which the provider has taken from the directory.
    servers.begin_lag().await;
    let newcomer = system.meter("newcomer", "").await;
    known.send(48..144, "").succeeds().await;
    newcomer.send(0..144, "").succeeds().await;
    let all = Vec::from_iter(1..=144);
    for name in ["known", "newcomer"] {
        until_values(&system, name, &all).await;
    }
    system.drained().await;

    servers.fail_over().await;
    assert_eq!(servers.primary.query(count).await, "48");
    for name in ["known", "newcomer"] {
        run_until_values(&system, name, "", &all).await;
    }
    assert_eq!(servers.primary.query(count).await, "288");
}
