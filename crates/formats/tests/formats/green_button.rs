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
    assert!(gas(72).readings.is_empty() && gas(72).notices.contains("not read"));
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

#[test]
fn a_daily_series_beside_an_hourly_one_is_not_counted_again() {
    let daily = series(2, 1, 72, "24").map(|entry| entry.replace("3600", "86400"));
    let found = read(espi_feed(&[series(1, 1, 72, "1"), daily].concat()));
    assert_eq!(
        (found.values(Import), &found.summary["conflicts"]),
        (vec![1], &1.into())
    );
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
