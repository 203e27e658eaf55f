//! NEM13's reads of registers.

use gridseal_formats::ReadOptions;
use gridseal_protocol::reading::Quality::{Actual, Estimated};
use gridseal_protocol::reading::Quantity::{Export, Import};

use crate::support::*;

/// A record from the first of `months` in 2024 to the first of the other, whose dial rolls over.
fn record(suffix: &str, direction: char, months: [u8; 2], quality: &str, kwh: i32) -> String {
    let [from, to] = months.map(|month| format!("2024{month:02}01100000"));
    format!(
        "250,NMI0000001,1141,1,{suffix},11,SERIAL,{direction},99990,{from},A,,,00010,{to},{quality},,,{kwh},kWh,,{to},\n"
    )
}

fn file(records: &[String]) -> String {
    format!(
        "100,NEM13,202401010000,FROM,TO\n{}550,N,,A,\n900\n",
        records.concat()
    )
}

#[test]
fn quantities_add_up_over_registers_and_the_direction_is_the_grids() {
    let found = read(file(&[
        record("11", 'E', [1, 4], "A", 800),
        record("41", 'E', [1, 4], "A", 50),
        record("72", 'I', [1, 4], "A", 300),
    ]));
    assert_eq!(
        (found.values(Import), found.values(Export)),
        (vec![800_000, 50_000], vec![300_000])
    );
    assert_eq!(found.spans()[0], (at("2024-01-01T00:00Z"), 91 * 86_400));
    assert_eq!(
        (&found.summary["format"], &found.summary["import_wh"]),
        (&"nem13".into(), &850_000.into())
    );
}

#[test]
fn a_forecast_gives_way_to_a_read_on_another_day() {
    let found = read(file(&[
        record("11", 'E', [1, 4], "E62", 900),
        record("11", 'E', [1, 3], "A", 500),
        record("11", 'E', [3, 6], "E62", 700),
    ]));
    let qualities: Vec<_> = found.readings.iter().map(|r| r.quality).collect();
    assert_eq!(
        (found.values(Import), qualities),
        (vec![500_000, 700_000], vec![Actual, Estimated])
    );
}

#[test]
fn a_negative_quantity_is_never_dropped_in_silence() {
    let file = file(&[
        record("11", 'E', [1, 4], "S62", 900),
        record("11", 'E', [4, 7], "A", -40),
    ]);
    assert_refused(&file, &ReadOptions::default(), "--allow-dropped-rows");
    let found = read_with(&file, &with(|o| o.allow_dropped_rows = true));
    assert_eq!(
        (found.values(Import), found.problem_lines()),
        (vec![900_000], vec![3])
    );
}

#[test]
fn feed_in_of_both_signs_is_not_summed_by_magnitude() {
    let file = file(&[
        record("72", 'I', [1, 4], "S62", 500),
        record("72", 'I', [4, 7], "A", -120),
    ]);
    assert_refused(file, &ReadOptions::default(), "both above and below zero");
}
