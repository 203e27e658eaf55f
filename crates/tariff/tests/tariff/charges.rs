//! The arithmetic, and its rounding.

use gridseal_tariff::{Charges, Energy};

use crate::{at_one_kilowatt, days, refused, tariff};

/// Three days under one price.
fn bill(rest: &str, import: u64, export: u64) -> Charges {
    let tariff = tariff(rest).unwrap();
    let schedule = tariff
        .schedule(days("2026-03-28", "2026-03-31"), None)
        .unwrap();
    tariff
        .charge(&schedule, &[Energy { import, export }])
        .unwrap()
}

#[test]
fn tax_is_on_the_rounded_charges_and_not_on_the_credit() {
    let rest = "price = 0.2451\nstanding_charge_per_day = 0.615\nexport_price = '0.15'\ntax_percent = 17.5";
    let bill = bill(rest, 123_456_000, 10_030_000);
    // 1.845, 30.2590656, 17.5% of 32.11 = 5.61925, and 1.5045.
    let amounts = [
        bill.standing,
        bill.import.amount,
        bill.tax,
        bill.export.amount,
        bill.total,
    ];
    assert_eq!(
        amounts.map(|amount| amount.to_string()),
        ["1.85", "30.26", "5.62", "1.50", "36.23"]
    );
}

#[test]
fn halves_go_away_from_zero_where_a_float_would_miss_them() {
    // As a float, 1.005 is just under it.
    for (rest, total) in [
        ("price = 1.005", "1.01"),
        ("price = -1.005", "-1.01"),
        ("price = 1.004999999999", "1.00"),
        ("price = -0.004", "0.00"),
        ("price = -0.05", "-0.05"),
        ("price = 1_030.5\ndecimals = 0", "1031"),
        ("price = 0.0305\ndecimals = 3", "0.031"),
    ] {
        assert_eq!(bill(rest, 1_000_000, 0).total.to_string(), total, "{rest}");
    }
}

#[test]
fn a_band_is_rounded_once_and_not_in_each_slot() {
    let tariff =
        tariff("price = 0\n[[band]]\nname = 'b'\nprice = 0.004\nhours = '12:00-13:00'").unwrap();
    let year = tariff
        .schedule(days("2026-01-01", "2027-01-01"), None)
        .unwrap();
    assert_eq!(at_one_kilowatt(&tariff, &year).total.to_string(), "1.46");
}

#[test]
fn the_parts_of_a_schedule_have_all_its_days_and_hours() {
    let tariff = tariff("price = 1\nstanding_charge_per_day = 1000").unwrap();
    let october = tariff
        .schedule(days("2026-10-01", "2026-11-01"), None)
        .unwrap();
    let total = |from, to| {
        at_one_kilowatt(&tariff, &october.part(days(from, to)).unwrap())
            .total
            .to_string()
    };
    assert_eq!(total("2026-10-01", "2026-10-25"), "24576.00");
    assert_eq!(total("2026-10-25", "2026-11-01"), "7169.00");
    refused(october.part(days("2026-10-25", "2026-11-02")), "not a part");
}

#[test]
fn figures_that_do_not_fit_are_an_error() {
    let tariff = tariff("price = 999999\n[[band]]\nname = 'b'\nprice = 1\ndays = 'mon'").unwrap();
    let year = tariff
        .schedule(days("2026-01-01", "2027-01-01"), None)
        .unwrap();
    let most = vec![
        Energy {
            import: u64::MAX,
            export: 0
        };
        year.slots().len()
    ];
    refused(tariff.charge(&year, &most), "too large");
    refused(tariff.charge(&year, &most[1..]), "figures of use");
}
