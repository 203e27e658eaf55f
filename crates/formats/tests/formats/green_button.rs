//! Green Button feeds.

use gridseal_formats::ReadOptions;
use gridseal_protocol::reading::Quality;
use gridseal_protocol::reading::Quantity::{Export, Gas, Import};

use crate::support::*;

fn series(number: u8, flow: u8, uom: u8, value: &str) -> [String; 3] {
    let reading_type =
        format!("<flowDirection>{flow}</flowDirection><uom>{uom}</uom><phase>9999</phase>");
    espi_series(
        number,
        &reading_type,
        &espi_reading(0, &format!("<value>{value}</value>")),
    )
}

#[test]
fn only_the_reading_types_multiplier_scales_a_value() {
    let reading = espi_reading(
        0,
        "<cost>500</cost><powerOfTenMultiplier>3</powerOfTenMultiplier><value>1234567</value>",
    );
    let found = read(espi_feed(&espi_series(
        1,
        "<powerOfTenMultiplier>-3</powerOfTenMultiplier><uom>72</uom>",
        &reading,
    )));
    assert_eq!(
        (found.readings[0].value, &*found.sources[0]),
        (1_234_567, "home")
    );
    assert_eq!(found.summary["import_wh"], 1234.567);
}

#[test]
fn links_tell_series_apart_in_any_order_and_net_is_never_added() {
    let mut entries = [
        series(1, 1, 72, "50"),
        series(2, 4, 72, "30"),
        series(3, 19, 72, "-20"),
        series(4, 1, 38, "900"),
    ]
    .concat();
    for _ in 0..entries.len() {
        entries.rotate_left(1);
        let found = read(espi_feed(&entries));
        assert_eq!(
            (found.values(Import), found.values(Export)),
            (vec![50], vec![20])
        );
        assert_eq!(found.summary["readings_all_channels"], 4);
    }
}

#[test]
fn gas_is_never_electricity() {
    let gas = |uom| {
        read(espi_feed(&espi_series(
            1,
            &format!("<commodity>7</commodity><uom>{uom}</uom>"),
            &espi_reading(0, "<value>2</value>"),
        )))
    };
    assert_eq!(gas(42).values(Gas), [2000]);
    assert!(gas(72).readings.is_empty() && gas(72).notices.contains("left out"));
}

#[test]
fn bad_values_have_lines_and_unknown_qualities_pass() {
    let marked = |code| {
        format!("<ReadingQuality><quality>{code}</quality></ReadingQuality><value>1</value>")
    };
    let insides = [
        marked(19),
        "<value>x</value>".into(),
        "<value/>".into(),
        "<value>-1</value>".into(),
        marked(8),
    ];
    let readings: String = (0..)
        .zip(insides)
        .map(|(hour, inside)| espi_reading(hour, &inside))
        .collect();
    let found = read(espi_feed(&espi_series(1, "<uom>72</uom>", &readings)));
    assert_eq!(
        found.readings.iter().map(|r| r.quality).collect::<Vec<_>>(),
        [Quality::Actual, Quality::Estimated]
    );
    assert_eq!(found.problem_lines(), [2, 4]);
}

/// A series of 1 Wh in each of the first `count` hours.
fn hourly(number: u8, count: u32) -> [String; 3] {
    let readings: String = (0..count)
        .map(|hour| espi_reading(hour, "<value>1</value>"))
        .collect();
    espi_series(number, "<uom>72</uom>", &readings)
}

#[test]
fn the_finest_series_is_read_wherever_it_stands() {
    let daily = series(2, 1, 72, "24").map(|entry| entry.replace("3600", "86400"));
    for entries in [
        [hourly(1, 24), daily.clone()],
        [daily.clone(), hourly(1, 24)],
    ] {
        let found = read(espi_feed(&entries.concat()));
        assert_eq!(
            (found.values(Import), found.problems),
            (vec![1; 24], vec![])
        );
    }
    let next_day = daily
        .clone()
        .map(|entry| entry.replace("1704067200", "1704153600"));
    assert_eq!(
        read(espi_feed(&[next_day, hourly(1, 24)].concat())).summary["import_wh"],
        48
    );
    let partly = read(espi_feed(&[daily, hourly(1, 3)].concat()));
    assert_eq!(
        (partly.values(Import), &partly.summary["conflicts"]),
        (vec![1; 3], &1.into())
    );
}

#[test]
fn net_energy_alone_is_split_by_its_sign() {
    let readings =
        [(0, 30), (1, -20)].map(|(hour, wh)| espi_reading(hour, &format!("<value>{wh}</value>")));
    let net = espi_series(
        1,
        "<flowDirection>4</flowDirection><uom>72</uom>",
        &readings.concat(),
    );
    let found = read(espi_feed(&net));
    assert_eq!(
        (found.values(Import), found.values(Export)),
        (vec![30, 0], vec![0, 20])
    );
}

#[test]
fn gas_as_energy_needs_its_calorific_value_and_gives_way_to_a_volume() {
    let gas = |number, uom, value| {
        let reading = espi_reading(0, &format!("<value>{value}</value>"));
        espi_series(
            number,
            &format!("<commodity>7</commodity><uom>{uom}</uom>"),
            &reading,
        )
    };
    let therms = espi_feed(&gas(1, 169, 2));
    assert!(read(&therms).notices.contains("--gas-kwh-per-m3"));
    let options = with(|o| o.gas_kwh_per_m3 = "10".parse().ok());
    assert_eq!(read_with(therms, &options).summary["gas_litres"], 5860.022);
    assert_eq!(
        read_with(espi_feed(&gas(1, 72, 5000)), &options).values(Gas),
        [500]
    );
    let both = espi_feed(&[gas(1, 169, 2), gas(2, 167, 6)].concat());
    assert_eq!(read_with(both, &options).values(Gas), [6000]);
}

#[test]
fn a_feed_that_is_cut_short_or_unlinked_is_refused() {
    let (feed, options) = (
        espi_feed(&[series(1, 1, 72, "1"), series(2, 19, 72, "1")].concat()),
        ReadOptions::default(),
    );
    assert_refused(feed.replace("</feed>", ""), &options, "cut short");
    assert_refused(
        feed.replacen("/blocks/1", "/elsewhere", 1),
        &options,
        "no link leads",
    );
    assert_refused("<html><p>Sign in</p></html>", &options, "no Green Button");
}

#[test]
fn net_energy_fills_a_gap_and_is_never_dropped_unless_its_direction_is_there() {
    let values = |hours: &[u32]| {
        String::from_iter(
            hours
                .iter()
                .map(|hour| espi_reading(*hour, "<value>4</value>")),
        )
    };
    let forward = espi_series(1, "<uom>72</uom>", &values(&[0, 2]));
    let net = espi_series(
        2,
        "<flowDirection>4</flowDirection><uom>72</uom>",
        &values(&[0, 1, 2]),
    );
    assert_eq!(
        read(espi_feed(&[forward, net].concat())).summary["import_wh"],
        12
    );
    let without_forward = espi_feed(&[series(1, 19, 72, "5"), series(2, 4, 72, "30")].concat());
    assert_refused(
        without_forward,
        &ReadOptions::default(),
        "series by direction lack",
    );
}
