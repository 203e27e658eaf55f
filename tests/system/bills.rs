//! Bills, against sums that were worked out by hand.

use std::fs;
use std::ops::Range;

use gridseal_api::v1::Role;
use gridseal_protocol::reading::{Quantity, Reading};
use jiff::{Timestamp, ToSpan};
use serde_json::{Value, json};

use crate::support::{Meter, Program, Radio, System, column};

const TARIFF: &str = "currency = 'EUR'
timezone = 'Europe/Amsterdam'
standing_charge_per_day = 0.50
price = 0.20
export_price = 0.10
tax_percent = 21
band = [{ name = 'peak', price = 0.40, days = 'mon-fri', hours = '17:00-20:00' }]
";
/// Friday 25 October 2024 begins in Amsterdam. The Sunday has 25 hours.
const FRIDAY: &str = "2024-10-24T22:00Z";
const FOUR_DAYS: &str = "--from 2024-10-25 --to 2024-10-29";

async fn start() -> System {
    let system = System::start().await;
    fs::write(system.path("tariff.toml"), TARIFF).unwrap();
    system
}

fn bill(system: &System, words: &str) -> Program {
    system.cli("bill --tariff tariff.toml").words(words)
}

/// Sends a file with the columns `start`, `end` and `columns`, and a row of `cells` for each of `hours` since `from`.
async fn send(
    system: &System,
    meter: &Meter,
    (from, hours): (&str, Range<i64>),
    columns: &str,
    cells: &str,
) {
    let at = |hour: i64| from.parse::<Timestamp>().unwrap() + hour.hours();
    let rows: String = hours
        .map(|hour| format!("{},{},{cells}\n", at(hour), at(hour + 1)))
        .collect();
    let file = meter.dir.join("hours.csv");
    fs::write(&file, format!("start,end,{columns}\n{rows}")).unwrap();
    meter
        .once("--values interval --input")
        .arg(file)
        .succeeds()
        .await;
    system.drained().await;
}

/// Some fields of each line, joined by spaces.
fn lines(printed: &Value, fields: &str) -> Vec<String> {
    let line = |line: &Value| {
        let cells: Vec<_> = fields
            .split(' ')
            .map(|field| line[field].to_string().replace('"', ""))
            .collect();
        cells.join(" ")
    };
    printed["bills"]
        .as_array()
        .unwrap()
        .iter()
        .map(line)
        .collect()
}

#[tokio::test]
async fn a_bill_splits_at_each_move_and_comes_in_three_forms() {
    let system = start().await;
    let flat = system
        .meter("flat", "--group north --attribute address==1+1")
        .await;
    send(&system, &flat, (FRIDAY, 0..97), "import_kWh", "1").await;
    let solar = system.meter("solar", "--group north").await;
    send(&system, &solar, (FRIDAY, 0..49), "import_kWh", "0").await;
    send(
        &system,
        &solar,
        (FRIDAY, 49..97),
        "import_kWh,export_kWh",
        "0,2",
    )
    .await;
    system.cli("meter add elsewhere").succeeds().await;
    for words in [
        "move-in flat Ann --on 2020-01-01",
        "move-out flat --on 2024-10-26",
        "move-in flat @Bob --on 2024-10-28",
    ] {
        system.cli("tenant").words(words).succeeds().await;
    }

    let north = || bill(&system, "--group north").words(FOUR_DAYS);
    let printed = north().json().await;
    assert_eq!(
        lines(
            &printed,
            "meter tenant vacant from to import_kwh standing_charge import_charge tax export_credit total note"
        ),
        [
            "flat Ann false 2024-10-25 2024-10-26 24 0.50 5.40 1.24 0.00 7.14 ",
            "flat null true 2024-10-26 2024-10-28 49 1.00 9.80 2.27 0.00 13.07 ",
            "flat @Bob false 2024-10-28 2024-10-29 24 0.50 5.40 1.24 0.00 7.14 ",
            "solar null false 2024-10-25 2024-10-29 0 2.00 0.00 0.42 9.60 -7.18 ",
        ]
    );
    let first = &printed["bills"][0];
    assert_eq!(
        first["bands"][0],
        json!({"name": "peak", "kwh": "3", "charge": "1.20"})
    );
    assert_eq!(first["attributes"], json!({"address": "=1+1"}));

    let csv = north().words("--format csv").succeeds().await;
    let rows: Vec<_> = csv.lines().collect();
    assert!(rows[0].ends_with(
        ",band.peak.kwh,band.peak.charge,band.standard.kwh,band.standard.charge,attribute.address"
    ));
    assert!(
        rows[3].starts_with("flat,'@Bob,") && rows[3].ends_with(",3,1.20,21,4.20,'=1+1"),
        "{csv}"
    );
    assert!(rows[4].contains(",9.60,-7.18,EUR,"), "{csv}");
    let table = north().succeeds().await;
    assert!(
        table
            .lines()
            .any(|line| line.contains("(vacant)") && line.contains("13.07")),
        "{table}"
    );

    let erase = "meter erase-details flat --tenant Ann --yes";
    system.cli(erase).succeeds().await;
    assert_eq!(
        lines(&north().json().await, "total"),
        lines(&printed, "total")
    );
    bill(&system, "flat flta")
        .words(FOUR_DAYS)
        .fails(&["no meter \"flta\""])
        .await;
    bill(&system, "--group south")
        .words(FOUR_DAYS)
        .fails(&["no meter matches"])
        .await;
}

#[tokio::test]
async fn missing_data_is_refused_unless_allowed_and_estimates_are_shown() {
    let system = start().await;
    let short = system.meter("short", "").await;
    send(&system, &short, (FRIDAY, 0..22), "import_kWh", "1").await;
    let guessed = system.meter("guessed", "").await;
    send(&system, &guessed, (FRIDAY, 0..20), "import_kWh", "1").await;
    send(
        &system,
        &guessed,
        (FRIDAY, 20..24),
        "import_kWh,quality",
        "0.5,estimated",
    )
    .await;
    let panel = system.meter("panel", "").await;
    send(&system, &panel, (FRIDAY, 0..24), "import_kWh", "1").await;
    send(&system, &panel, (FRIDAY, 0..23), "export_kWh", "1").await;
    system.cli("meter add gone").succeeds().await;
    system.cli("meter revoke gone").succeeds().await;

    let friday = |words| bill(&system, words).words("--from 2024-10-25 --to 2024-10-26");
    let said = friday("--all")
        .fails(&["missing for 2 of the meters", "--allow-missing"])
        .await;
    for words in [
        "\"short\" is not billed",
        "2h of import is missing",
        "\"gone\" is left out",
    ] {
        assert!(said.contains(words), "{said}");
    }
    assert_eq!(
        column(&friday("--all").try_json().await["bills"], "meter"),
        ["guessed"]
    );
    assert!(friday("short").output().await.stdout.is_empty());
    friday("gone").fails(&["missing for 1"]).await;
    assert_eq!(
        lines(
            &friday("--all --allow-missing").json().await,
            "meter import_kwh total estimated_import_kwh missing_import_seconds note"
        ),
        [
            "guessed 22 6.66 2 0 2 kWh of import is estimated",
            "panel 24 4.84 0 0 1h of export is missing",
            "short 22 6.66 0 7200 2h of import is missing",
        ]
    );
}

#[tokio::test]
async fn a_change_of_provider_splits_the_bill_and_what_both_hold_counts_once() {
    let mut system = System::start().await;
    let flat = "currency = 'EUR'\ntimezone = 'UTC'\nprice = 1";
    fs::write(system.path("tariff.toml"), flat).unwrap();
    system.add(Role::Provider, "second", "").await;
    // Only what is not sealed can reach a later provider than that of its date.
    let mut meter = Radio::enrolled(&system, "m", "--provider provider").await;
    let mut send = async |hours: Range<u32>, watt_hours: u64| {
        let start = FRIDAY.parse::<Timestamp>().unwrap().as_second() as u32;
        let reading = |hour| {
            Reading::interval(
                Quantity::Import,
                start + hour * 3600,
                3600,
                watt_hours * 1000,
            )
        };
        meter.send(&Vec::from_iter(hours.map(reading))).await;
        system.drained().await;
    };
    send(2..16, 1000).await;
    // Times of receipt are whole seconds.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    let before = Timestamp::now().in_tz("UTC").unwrap().date();
    system.change_provider("m", "second").await;
    let friday = |words| bill(&system, words).words("--from 2024-10-25 --to 2024-10-26");
    friday("m").fails(&["missing for 1"]).await;

    // The rest of the day goes to the new provider, with four hours that the old one has too.
    send(12..26, 1000).await;
    system.summary_at("m --provider second", 14).await;
    for words in ["m", "--all --provider provider"] {
        assert_eq!(
            lines(&friday(words).json().await, "provider total note"),
            ["provider 24.00 "]
        );
    }
    friday("m --provider second")
        .fails(&["was not that provider's"])
        .await;

    // A correction of two hours now goes to the new provider, and then one of the whole day.
    for (hours, watt_hours, total) in [(4..6, 500, "23.00"), (2..26, 250, "6.00")] {
        send(hours, watt_hours).await;
        assert_eq!(lines(&friday("m").json().await, "total"), [total]);
    }

    let over_the_move = format!(
        "m --allow-missing --from 2024-10-25 --to {}",
        before + 3.days()
    );
    let printed = bill(&system, &over_the_move).json().await;
    assert_eq!(
        lines(&printed, "provider total"),
        ["provider 6.00", "second 0.00"]
    );
    assert!(
        lines(&printed, "note")
            .iter()
            .all(|note| note.contains("the provider changed"))
    );
    let first_day = printed["bills"][1]["from"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    assert!((before + 1.day()..=before + 2.days()).contains(&first_day));
}

#[tokio::test]
async fn a_provider_that_a_meter_left_before_it_enrolled_has_none_of_its_days() {
    let mut system = start().await;
    system.add(Role::Provider, "second", "").await;
    let token = system
        .cli("meter add m --provider provider")
        .succeeds()
        .await;
    system
        .cli("meter move m --provider second")
        .succeeds()
        .await;
    let meter = Meter::at(system.path("m"));
    meter.enroll(&token).succeeds().await;
    send(&system, &meter, (FRIDAY, 0..24), "import_kWh", "1").await;
    let friday = bill(
        &system,
        "--all --provider second --from 2024-10-25 --to 2024-10-26",
    );
    assert_eq!(
        lines(&friday.json().await, "provider total"),
        ["second 7.14"]
    );
}

#[tokio::test]
async fn a_register_is_billed_by_its_rise_and_never_across_a_swap() {
    let system = start().await;
    let read = async |meter: &Meter, rows: &str| {
        let file = meter.dir.join("register.csv");
        fs::write(&file, format!("time,import_kWh\n{rows}")).unwrap();
        let run = meter.once("--values register --input").arg(file);
        run.succeeds().await;
        system.drained().await;
    };
    let old = system.meter("m", "").await;
    read(
        &old,
        "2024-10-24T22:00Z,100\n2024-10-25T22:00Z,124\n2024-10-26T10:00Z,130\n",
    )
    .await;
    let token = system.cli("meter replace m").succeeds().await;
    let new = Meter::at(system.path("new"));
    new.enroll(&token).succeeds().await;
    read(&new, "2024-10-26T11:00Z,140\n2024-10-26T22:00Z,144\n").await;

    // Friday's rise is shared out between its bands, which makes it an estimate.
    let friday = bill(&system, "m --from 2024-10-25 --to 2024-10-26")
        .json()
        .await;
    assert_eq!(
        lines(&friday, "total note"),
        ["7.14 24 kWh of import is estimated"]
    );
    let saturday = || bill(&system, "m --from 2024-10-26 --to 2024-10-27");
    saturday().fails(&["missing for 1"]).await;
    let allowed = saturday().arg("--allow-missing").json().await;
    assert_eq!(
        lines(&allowed, "import_kwh total note"),
        ["10 3.03 1h of import is missing"]
    );
}

#[tokio::test]
async fn a_price_list_is_read_as_a_spreadsheet_saves_it_and_its_faults_are_named() {
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    send(&system, &meter, (FRIDAY, 0..24), "import_kWh", "1").await;
    fs::create_dir(system.path("tariffs")).unwrap();
    let tariff = "currency = 'EUR'\ntimezone = 'Europe/Amsterdam'\n[dynamic]\nfile = 'p.csv'\ncolumn = 'EUR/MWh'\nmultiplier = 0.001";
    let list = "\u{feff}Day ahead\r\n\r\nFrom;To;EUR/MWh\r\n2024-10-25 00:00;2024-10-25 06:00;-12,50\r\n2024-10-25 06:00;2024-10-26 00:00;100\r\n";
    let with = |tariff: &str, list: &str| {
        fs::write(system.path("tariffs/t.toml"), tariff).unwrap();
        fs::write(system.path("tariffs/p.csv"), list).unwrap();
        system
            .cli("bill m --tariff tariffs/t.toml --from 2024-10-25 --to 2024-10-26 --allow-missing")
    };
    assert_eq!(lines(&with(tariff, list).json().await, "total"), ["1.73"]);
    let late = list.replace("\n2024-10-25 06", "\n2024-10-25 07");
    with(tariff, &late)
        .fails(&["tariffs/p.csv", "no price from 2024-10-25T06:00+02:00"])
        .await;
    with(tariff, &list.replace("MWh", "kWh"))
        .fails(&["p.csv", "EUR/MWh"])
        .await;
    with(&tariff.replace("multiplier", "factor"), list)
        .fails(&["t.toml: line 6", "unknown field `factor`"])
        .await;
}
