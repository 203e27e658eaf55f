//! `ReplayReadings`, from which a bridge catches up.

use gridseal_api::time;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{AddMeterRequest, MeterSettings, ReplayReadingsRequest};

use crate::support::{System, clock};

const HOUR: u64 = 3600;

/// The meter of each reading that is replayed for a cursor of the time `at`.
async fn replay(system: &System, at: u64) -> Vec<String> {
    let connection = system.cluster.connect().await.unwrap();
    let provider = connection.service("provider").await.unwrap();
    let mut client = ReadingServiceClient::new(connection.channel(&provider).await.unwrap());
    let mut request = ReplayReadingsRequest {
        after: at * 1_000_000,
        page_token: String::new(),
    };
    let mut meters = Vec::new();
    loop {
        let page = client
            .replay_readings(request.clone())
            .await
            .unwrap()
            .into_inner();
        for run in page.meters {
            meters.extend(run.readings.iter().map(|_| run.meter.clone()));
        }
        if page.next_page_token.is_empty() {
            return meters;
        }
        request.page_token = page.next_page_token;
    }
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn it_goes_through_all_meters_and_leaves_out_what_was_sealed_and_stored_long_before() {
    let (mut system, began) = (System::start().await, time::now());
    let connection = system.cluster.connect().await.unwrap();
    let mut registry = connection.registry().await.unwrap();
    for number in 0..70 {
        let settings = MeterSettings {
            name: format!("idle-{number}"),
            ..Default::default()
        };
        let request = AddMeterRequest {
            settings: Some(settings),
            ..Default::default()
        };
        registry.add_meter(request).await.unwrap();
    }
    for name in ["a", "z"] {
        system.meter(name, "").await.send(0..2, "").succeeds().await;
        system.summary_at(name, 2).await;
    }
    let void = system.cli("readings void z --from 2024-01-01 --to 2024-01-02 --reason wrong --yes");
    void.succeeds().await;

    system.stop("provider").await;
    let variables = [
        ("LD_PRELOAD", clock::library().display().to_string()),
        ("FAKETIME", format!("+{}", 3 * HOUR)),
        ("DONT_FAKE_MONOTONIC", "1".into()),
    ];
    let variables = variables.map(|(name, value)| (format!("provider/{name}"), value));
    system.cluster.environment.extend(variables);
    system.launch("provider").await;
    assert_eq!(replay(&system, began).await, ["a", "a"]);
    assert!(replay(&system, began + 2 * HOUR).await.is_empty());

    let voids = system.cli("readings voids z").json().await;
    let undo = system
        .cli("readings unvoid z")
        .arg(voids["voids"][0]["id"].to_string());
    undo.succeeds().await;
    assert_eq!(replay(&system, 0).await, ["a", "a", "z", "z"]);
    assert_eq!(replay(&system, began + 2 * HOUR).await, ["z", "z"]);
}
