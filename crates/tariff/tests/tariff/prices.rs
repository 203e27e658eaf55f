//! Lists of dynamic prices.

use gridseal_tariff::{Energy, Error, PriceRow, PriceRows, Schedule, Tariff};

use crate::{at_one_kilowatt, days, refused, tariff};

/// `rows` are `start;price`, `start;price;end` or `start;price;end;export price`, from line 1 on.
fn schedule(options: &str, rows: &[String], day: &str) -> Result<(Tariff, Schedule), Error> {
    let tariff = tariff(&format!("[dynamic]\nfile = 'p.csv'\n{options}"))?;
    let mut list = PriceRows::new(tariff.dynamic().unwrap());
    for (line, row) in (1..).zip(rows) {
        let cells: Vec<_> = row.split(';').collect();
        list.push(PriceRow {
            line,
            start: cells[0],
            price: cells[1],
            end: cells.get(2).copied(),
            export_price: cells.get(3).copied(),
        })?;
    }
    let day = days(day, day).start;
    let schedule = tariff.schedule(day..day.tomorrow().unwrap(), Some(&list.finish()?))?;
    Ok((tariff, schedule))
}

/// What one kilowatt costs all day.
fn total(options: &str, rows: &[String], day: &str) -> Result<String, Error> {
    let (tariff, schedule) = schedule(options, rows, day)?;
    Ok(at_one_kilowatt(&tariff, &schedule).total.to_string())
}

const DAY: &str = "2026-07-01";

/// Hour `n` costs `n - 5`, which makes 156 for a day of 24.
fn hourly(day: &str) -> Vec<String> {
    (0..24)
        .map(|hour| format!("{day} {hour:02}:00;{}", hour - 5))
        .collect()
}

#[test]
fn prices_may_be_negative_in_any_order_and_repeated() {
    let mut rows = hourly(DAY);
    rows.rotate_left(7);
    rows.extend(hourly(DAY));
    assert_eq!(total("", &rows, DAY).unwrap(), "156.00");
    assert_eq!(
        total("multiplier = 0.001\nmarkup = 0.1", &rows, DAY).unwrap(),
        "2.56"
    );
}

#[test]
fn two_prices_for_one_time_are_refused() {
    let mut rows = hourly(DAY);
    rows.push("2026-07-01T02:00Z;9".into());
    refused(
        total("", &rows, DAY),
        "lines 4 and 25 give different prices",
    );
}

#[test]
fn a_gap_is_not_filled_with_the_price_before_it() {
    let gap = "no price from 2026-07-01T09:00+01:00 to 2026-07-01T10:00+01:00";
    let mut rows = hourly(DAY);
    rows[9] = format!("{DAY} 09:00;");
    refused(total("", &rows, DAY), gap);
    rows.remove(9);
    refused(total("", &rows, DAY), gap);
    refused(
        total("", &hourly(DAY)[..23], DAY),
        "from 2026-07-01T23:00+01:00 to 2026-07-02T00:00+01:00",
    );
    refused(
        total("timezone = 'UTC'", &hourly(DAY), DAY),
        "from 2026-07-01T00:00+01:00 to 2026-07-01T01:00+01:00",
    );
    // A gap on other days does no harm.
    rows.extend(hourly("2026-07-03"));
    assert_eq!(total("", &rows, "2026-07-03").unwrap(), "156.00");
}

#[test]
fn the_hour_that_the_clock_repeats_needs_two_rows_and_takes_them_in_order() {
    let day = "2026-10-25";
    let mut rows = hourly(day);
    refused(
        total("", &rows, day),
        "no price from 2026-10-25T01:00+00:00",
    );
    rows.insert(2, format!("{day} 01:00;100"));
    for _ in ["oldest first", "newest first"] {
        let (tariff, schedule) = schedule("", &rows, day).unwrap();
        let mut used = [Energy::default(); 25];
        used[2].import = 1_000_000;
        assert_eq!(
            tariff.charge(&schedule, &used).unwrap().total.to_string(),
            "100.00"
        );
        rows.reverse();
    }
}

#[test]
fn rows_in_the_repeated_hour_may_end_by_either_clock() {
    let day = "2026-10-25";
    for (times, expected) in [
        ("00:00-01:00 01:00-02:00 01:00-02:00", "6.00"),
        ("00:00-01:00 01:00-01:00 01:00-02:00", "6.00"),
        (
            "00:00-01:00 01:00-01:30 01:30-02:00 01:00-01:30 01:30-02:00",
            "8.00",
        ),
        ("00:00-02:00", "3.00"),
    ] {
        let row = |(price, times): (u8, &str)| {
            format!("{day} {};{price};{day} {}", &times[..5], &times[6..])
        };
        let mut rows: Vec<_> = (1..).zip(times.split(' ')).map(row).collect();
        rows.push(format!("{day} 02:00;0;2026-10-26"));
        assert_eq!(total("", &rows, day).unwrap(), expected, "{times}");
    }
}

#[test]
fn the_hour_that_the_clock_skips_can_end_a_price_and_not_start_one() {
    let day = "2026-03-29";
    refused(total("", &hourly(day), day), "line 2: the clocks skip");
    let rows = [
        "2026-03-28;1;2026-03-29 01:00",
        "2026-03-29 02:00;10;2026-04-01",
    ];
    assert_eq!(total("", &rows.map(String::from), day).unwrap(), "221.00");
}

#[test]
fn export_has_its_own_column_without_the_markup() {
    let rows = ["2026-07-01;100;2026-07-02;-20".to_owned()];
    let (tariff, schedule) = schedule(
        "export_column = 'e'\nmultiplier = 0.01\nmarkup = 1",
        &rows,
        DAY,
    )
    .unwrap();
    let bill = tariff
        .charge(
            &schedule,
            &[Energy {
                import: 1_000_000,
                export: 3_000_000,
            }],
        )
        .unwrap();
    assert_eq!(
        [bill.export.amount, bill.total].map(|amount| amount.to_string()),
        ["-0.60", "2.60"]
    );
}

#[test]
fn a_comma_is_a_decimal_mark_only_where_the_list_shows_it() {
    let halves = |one: &str, other: &str| {
        total(
            "",
            &[format!("{DAY} 00:00;{one}"), format!("{DAY} 12:00;{other}")],
            DAY,
        )
    };
    assert_eq!(halves("1,250", "0,25").unwrap(), "18.00");
    refused(
        halves("1,250", "85"),
        "line 1: the comma may mark thousands",
    );
    refused(
        halves("1,250", "85.5"),
        "line 1: the comma may mark thousands",
    );
    refused(
        halves("1.250", "85,5"),
        "line 1 has a decimal point and line 2 a decimal comma",
    );
    refused(halves("1", "1,250.5"), "line 2: \"1,250.5\" is not a price");
}

#[test]
fn a_row_that_cannot_be_read_is_named() {
    for (row, expected) in [
        (
            "01/07/2026 00:00;1",
            "line 1: \"01/07/2026 00:00\" is not a time",
        ),
        ("2026-07-01;12p", "line 1: \"12p\" is not a price"),
        (
            "2026-07-01;1;2026-07-01",
            "line 1: the price does not end after it starts",
        ),
        ("2026-07-01;1", "needs two rows"),
    ] {
        refused(total("", &[row.to_owned()], DAY), expected);
    }
}
