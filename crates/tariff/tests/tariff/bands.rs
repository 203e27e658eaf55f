//! Which band holds when, and tariffs that cannot be used.

use gridseal_tariff::Tariff;

use crate::{at_one_kilowatt, days, refused, tariff};

/// How many hours of the days fall into each band.
fn hours(rest: &str, from: &str, to: &str) -> Vec<f64> {
    let tariff = tariff(rest).unwrap();
    let bill = at_one_kilowatt(&tariff, &tariff.schedule(days(from, to), None).unwrap());
    bill.bands
        .iter()
        .map(|band| band.milliwatt_hours as f64 / 1e6)
        .collect()
}

fn band(name: &str, when: &str) -> String {
    format!("[[band]]\nname = '{name}'\nprice = 1\n{when}\n")
}

#[test]
fn a_night_is_an_hour_shorter_or_longer_when_the_clocks_change() {
    let text = band("night", "hours = '23:00-07:00'") + &band("day", "hours = '7:00 - 23:00'");
    assert_eq!(hours(&text, "2026-03-29", "2026-03-30"), [7.0, 16.0]);
    assert_eq!(hours(&text, "2026-10-25", "2026-10-26"), [9.0, 16.0]);
}

#[test]
fn a_band_follows_the_wall_clock_in_summer() {
    let tariff = tariff(&format!(
        "price = 2\n{}",
        band("peak", "hours = '16:00-19:15'")
    ))
    .unwrap();
    let schedule = tariff
        .schedule(days("2026-07-01", "2026-07-02"), None)
        .unwrap();
    let starts = schedule.slots().map(|slot| {
        jiff::Timestamp::from_second(slot.start.into())
            .unwrap()
            .to_string()
    });
    assert_eq!(
        starts.collect::<Vec<_>>(),
        [
            "2026-06-30T23:00:00Z",
            "2026-07-01T15:00:00Z",
            "2026-07-01T18:15:00Z"
        ]
    );
    assert_eq!(tariff.band_names(), ["peak", "standard"]);
}

#[test]
fn seasons_and_weekdays_wrap_round_and_include_both_ends() {
    let with = |when| format!("price = 2\n{}", band("b", when));
    let in_band = |when, from, to| hours(&with(when), from, to)[0] / 24.0;
    assert_eq!(
        in_band("season = 'Dec-February'", "2024-01-01", "2025-01-01"),
        91.0
    );
    assert_eq!(
        in_band("season = 'dec-feb'", "2026-01-01", "2027-01-01"),
        90.0
    );
    assert_eq!(
        in_band(
            "season = '15 jun-2 jul, 25 dec'",
            "2026-01-01",
            "2027-01-01"
        ),
        19.0
    );
    // February 2026 runs from a Sunday to a Saturday.
    assert_eq!(
        in_band("days = 'fri-mon, wed'", "2026-02-01", "2026-03-01"),
        20.0
    );
    assert_eq!(
        in_band(
            "days = 'sunday'\nhours = '00:00-24:00'",
            "2026-02-01",
            "2026-02-09"
        ),
        2.0
    );
}

#[test]
fn bands_of_one_name_are_one_item() {
    let text = band("e\u{301}co", "days = 'sat-sun'")
        + &band("dear", "days = 'mon-fri'\nhours = '08:00-20:00'")
        + &band("e\u{301}co", "days = 'mon-fri'\nhours = '20:00-08:00'");
    assert_eq!(hours(&text, "2026-02-02", "2026-02-09"), [108.0, 60.0]);
}

#[test]
fn a_hole_or_an_overlap_is_named_wherever_in_the_year_it_is() {
    let day = band("day", "hours = '07:00-23:00'");
    refused(
        tariff(&(day.clone() + &band("night", "hours = '23:00-06:45'"))),
        "no band holds at 06:45 on a Monday",
    );
    refused(
        tariff(&(day + &band("night", "hours = '22:30-07:00'"))),
        "the band \"day\" (line 4) and the band \"night\" (line 8) overlap at 22:30",
    );
    refused(
        tariff(&(band("a", "season = 'mar-oct'") + &band("b", "season = '1 nov-28 feb'"))),
        "(first on 29 February)",
    );
    refused(tariff(&band("a", "days = 'mon-sat'")), "00:00 on a Sunday");
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (rest, expected) in [
        ("price = 1\nvat = 5", "line 4: unknown field `vat`"),
        (
            &band("a", "hour = '07:00-08:00'"),
            "line 6: unknown field `hour`",
        ),
        (
            &band("a", "tax_percent = 5"),
            "line 6: unknown field `tax_percent`",
        ),
        (
            &band("a", "hours = '07:10-08:00'"),
            "line 6: expected hours on the quarter",
        ),
        (
            &band("a", "hours = '07:00-07:00'"),
            "line 6: expected hours",
        ),
        (
            &band("a", "hours = '07:00-25:00'"),
            "line 6: expected hours",
        ),
        (&band("a", "days = ''"), "line 6: expected days"),
        (&band("a", "season = '30 feb'"), "line 6: expected a season"),
        (&band("", ""), "line 4: expected a name"),
        (&band("a", "").repeat(65), "at most 64 bands"),
        ("price = '0,25'", "line 3: expected a number"),
        ("price = nan", "line 3: expected a number"),
        ("price = [1]", "line 3: expected a number"),
        ("price = 0,25", "line 3"),
        (
            "price = 1\ntax_percent = 105",
            "line 4: expected a percentage",
        ),
        ("price = 1\ndecimals = 9", "line 4: expected 0 to 4"),
        ("", "has no prices"),
        (
            "price = 1\n[dynamic]\nfile = 'p.csv'",
            "can have no `price`",
        ),
        (
            "export_price = 1\n[dynamic]\nfile = 'p.csv'\nexport_column = 'e'",
            "not both",
        ),
    ] {
        refused(tariff(rest), expected);
    }
    refused(
        Tariff::parse("currency = 'GBP'\nprice = 1"),
        "missing field `timezone`",
    );
    refused(
        Tariff::parse("\u{feff}currency = 'GBP'\r\ntimezone = 'London'"),
        "line 2: expected a time zone",
    );
    refused(
        Tariff::parse("currency = '£'\ntimezone = 'UTC'"),
        "line 1: expected a currency",
    );
}

#[test]
fn the_days_of_a_bill_are_bounded() {
    let flat = tariff("price = 1").unwrap();
    refused(
        flat.schedule(days("2026-01-02", "2026-01-02"), None),
        "1 to 1830 days",
    );
    refused(
        flat.schedule(days("2020-01-01", "2026-01-01"), None),
        "1 to 1830 days",
    );
    refused(
        flat.schedule(days("1969-01-01", "1969-01-02"), None),
        "outside the years",
    );
}
