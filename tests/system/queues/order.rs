//! Setting data aside changes no reading.

use std::time::Duration;

use gridseal_api::time;
use gridseal_protocol::reading::{Quantity, Reading};

use super::{Building, aggregators_line_to_registry, delivery, until_problem};
use crate::support::{Radio, System, eventually};

#[tokio::test]
async fn a_value_that_was_set_aside_does_not_undo_its_correction_of_the_same_second() {
    let mut system = System::start().await;
    let mut building = Building::add(&mut system, &[("known", "provider")]).await;
    let to_registry = aggregators_line_to_registry(&mut system).await;
    to_registry.cut();
    Radio::profile(&system, "m", "--station building").await;
    let second = time::now();
    let value = |watt_hours: u64| {
        let reading = Reading::interval(Quantity::Import, 1_704_067_200, 1800, watt_hours * 1000);
        vec![delivery("m", second, &[reading])]
    };
    eventually("the gateway knows the meter", async || {
        building.send(value(999)).await == 1
    })
    .await;
    until_problem(&system, "gateway", "refused").await;
    // Retries grow further apart, which leaves a gap for the correction to get ahead in.
    tokio::time::sleep(Duration::from_secs(11)).await;

    let caught_up = || system.log("aggregator").matches("is up to date").count();
    let before = caught_up();
    to_registry.restore();
    eventually("the aggregator knows the meter", async || {
        caught_up() > before
    })
    .await;
    assert_eq!(building.send(value(7)).await, 1);
    system.drained().await;
    assert_eq!(system.summary_at("m", 1).await["import_wh"], 7);
}

#[tokio::test]
async fn a_late_value_from_a_station_whose_clock_is_fast_does_not_undo_its_correction() {
    let mut system = System::start().await;
    let mut building = Building::add(&mut system, &[("m", "provider")]).await;
    let fast = time::now() + 20;
    for (received_at, watt_hours) in [(fast + 1, 7), (fast, 999)] {
        let reading = Reading::interval(Quantity::Import, 1_704_067_200, 1800, watt_hours * 1000);
        assert_eq!(
            building
                .send(vec![delivery("m", received_at, &[reading])])
                .await,
            1
        );
        system.drained().await;
    }
    assert_eq!(system.summary_at("m", 1).await["import_wh"], 7);
}
