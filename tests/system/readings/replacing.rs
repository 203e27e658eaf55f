//! Swapped equipment, versions, qualities, and readings that cannot be right.

use gridseal_protocol::reading::{Quality, Quantity, Reading};

use super::{NEW_YEAR, alarms, load, payload, send, watt_hours};
use crate::support::p1::telegram;
use crate::support::{Meter, Radio, System};

/// Replaces the meter `name`, and enrols the new one.
async fn replace(system: &System, name: &str) -> Meter {
    let token = system.cli("meter replace").arg(name).succeeds().await;
    let meter = Meter::at(system.path("replacements").join(name));
    meter.enroll(&token).succeeds().await;
    meter
}

/// A file of two registers on a day of January, an hour and 100 Wh apart.
fn registers(day: u8, watt_hours: u64) -> String {
    let (date, later) = (format!("2024-01-0{day}"), watt_hours + 100);
    format!("time,import_Wh\n{date}T00:00:00Z,{watt_hours}\n{date}T01:00:00Z,{later}\n")
}

/// Loads two telegrams of the equipment `id`, a minute and 100 Wh apart.
async fn load_minute(meter: &Meter, id: u8, minute: u32, watt_hours: u64) {
    let first = telegram(id, 60 * minute, watt_hours);
    let second = telegram(id, 60 * minute + 60, watt_hours + 100);
    load(meter, "", &(first + &second)).await;
}

#[tokio::test]
async fn use_is_taken_across_a_replacement_only_if_the_equipment_is_the_same() {
    let system = System::start().await;
    for (name, new_equipment, used, raised) in [
        ("swapped", 2, 200, &["register-reset"][..]),
        ("same", 1, 50_100, &[]),
    ] {
        load_minute(&system.meter(name, "").await, 1, 0, 1000).await;
        load_minute(&replace(&system, name).await, new_equipment, 30, 51_000).await;
        assert_eq!(watt_hours(&system, name).await, used, "{name}");
        assert_eq!(alarms(&system, name).await, raised, "{name}");
    }
}

#[tokio::test]
async fn a_meter_that_names_no_equipment_restarts_at_its_replacement_even_if_the_old_backlog_comes_last()
 {
    let mut system = System::start().await;
    let old = system.meter("m", "--station gateway").await;
    system.stop("aggregator").await;
    load(&old, "--values register", &registers(1, 1000)).await;
    system.stop("gateway").await;
    system.launch("aggregator").await;
    system
        .cli("meter move m --station aggregator")
        .succeeds()
        .await;
    let new = replace(&system, "m").await;
    load(&new, "--values register", &registers(2, 5_000_000)).await;
    system.summary_at("m", 2).await;
    system.launch("gateway").await;
    assert_eq!(system.summary_at("m", 4).await["import_wh"], 200);
    assert_eq!(alarms(&system, "m").await, ["register-reset"]);
}

#[tokio::test]
async fn captures_of_two_meters_give_the_right_use_when_loaded_out_of_order() {
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    load_minute(&meter, 2, 40, 51_000).await;
    load_minute(&meter, 1, 0, 1000).await;
    load_minute(&meter, 2, 20, 50_000).await;
    assert_eq!(watt_hours(&system, "m").await, 100 + 1100);
}

/// One day of 48 equal half hours.
fn nem12(kwh: &str, quality: &str, version_day: u8) -> String {
    let values = format!("{kwh},").repeat(48);
    format!(
        "100,NEM12,202402010000,MDP,RETAILER\r\n200,4100000001,E1,1,E1,N1,SERIAL,kWh,30,\r\n\
         300,20240101,{values}{quality},,,202401{version_day}120000,\r\n900\r\n"
    )
}

#[tokio::test]
async fn an_estimate_a_null_or_an_older_version_does_not_replace_an_actual_day() {
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    for (kwh, quality, version, day_total) in [
        ("0.1", "E52", 10, 4800),
        ("0.5", "A", 15, 24_000),
        ("0.9", "E52", 11, 24_000),
        ("0.9", "E52", 25, 24_000),
        ("0", "N", 12, 24_000),
        ("0.7", "A", 14, 24_000),
        ("0.6", "A", 16, 28_800),
    ] {
        load(&meter, "", &nem12(kwh, quality, version)).await;
        assert_eq!(
            watt_hours(&system, "m").await,
            day_total,
            "{quality} of {version}"
        );
    }
}

fn register(minute: u32, watt_hours: u64) -> Reading {
    Reading::register(Quantity::Import, NEW_YEAR + 60 * minute, watt_hours * 1000)
}

#[tokio::test]
async fn a_reading_whose_clock_is_suspect_replaces_nothing() {
    let system = System::start().await;
    let mut radio = Radio::enrolled(&system, "m", "").await;
    send(
        &mut radio,
        &payload(&[register(0, 1000), register(1, 1010)]),
    )
    .await;
    let stale = Reading {
        quality: Quality::ClockSuspect,
        ..register(1, 1600)
    };
    send(&mut radio, &payload(&[stale])).await;
    assert_eq!(watt_hours(&system, "m").await, 10);
}

#[tokio::test]
async fn misdated_readings_are_kept_left_out_and_raise_one_alarm() {
    let system = System::start().await;
    let mut radio = Radio::enrolled(&system, "m", "").await;
    let year_2099 = 4_070_908_800;
    for time in [1800, NEW_YEAR, year_2099] {
        send(
            &mut radio,
            &payload(&[Reading::interval(Quantity::Import, time, 1800, 7000)]),
        )
        .await;
    }
    assert_eq!(watt_hours(&system, "m").await, 7);
    let list = system.cli("readings list m").json().await;
    let left_out = [0, 1, 2].map(|index| list["readings"][index]["left_out"].as_str());
    assert_eq!(left_out, [Some("too-old"), None, Some("future")]);
    assert_eq!(alarms(&system, "m").await, ["misdated-reading"]);
}

#[tokio::test]
async fn an_impossible_jump_is_left_out_until_the_meters_limit_allows_it() {
    let system = System::start().await;
    let jump = 1_000_000;
    for (name, values, used) in [
        ("step", [0, 10, jump + 20, jump + 30], 20),
        ("spike", [0, 10, jump, 30], 30),
    ] {
        let mut radio = Radio::enrolled(&system, name, "").await;
        for (quarter, value) in (0..).zip(values) {
            send(&mut radio, &payload(&[register(15 * quarter, value)])).await;
        }
        assert_eq!(watt_hours(&system, name).await, used, "{name}");
        assert_eq!(alarms(&system, name).await[0], "impossible-jump");
        system.summary_at(name, 4).await;
    }
    let limits = system.cli("readings limit step 5000").json().await;
    assert_eq!(limits["limits"][0]["max_per_hour"], 5000);
    assert_eq!(watt_hours(&system, "step").await, jump + 30);
}

#[tokio::test]
async fn the_old_meters_file_loaded_again_through_the_new_one_does_not_join_them() {
    let system = System::start().await;
    load(
        &system.meter("m", "").await,
        "--values register",
        &registers(1, 1000),
    )
    .await;
    let new = replace(&system, "m").await;
    load(&new, "--values register", &registers(2, 5_000_000)).await;
    // As it was, and then corrected.
    for start in [1000, 2000] {
        load(&new, "--values register", &registers(1, start)).await;
        assert_eq!(watt_hours(&system, "m").await, 200);
    }
}
