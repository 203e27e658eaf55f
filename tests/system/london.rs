//! Three real households of 20,305 half hours each, from UK Power Networks' Low Carbon London trial.

use gridseal_api::v1::Role;
use serde_json::Value;

use crate::support::{GRIDSEAL, Meter, Program, System, repository, sample};

const HOUSEHOLDS: [(&str, u64); 3] = [
    ("MAC000010", 10_995_975),
    ("MAC004391", 6_422_613),
    ("MAC004929", 5_244_738),
];

async fn carry(
    system: &System,
    meter: &Meter,
    name: &str,
    (household, watt_hours): (&str, u64),
    transport: &str,
) {
    let flags = format!("--select {household} --transport {transport}");
    meter
        .once(&flags)
        .arg("--input")
        .arg(sample("csv/lcl_3_households.csv"))
        .succeeds()
        .await;
    system.drained().await;
    let summary = system.summary_at(name, 20_305).await;
    assert_eq!(
        (&summary["import_wh"], &summary["corrections"]),
        (&watt_hours.into(), &0.into()),
        "{name}"
    );
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_SAMPLES"]
async fn each_household_arrives_exactly_over_each_transport_and_again() {
    let system = System::planned();
    let mut dev = Program::new(GRIDSEAL)
        .words("dev --base-port 0 --dir")
        .arg(system.path(""))
        .spawn();
    assert_eq!(dev.line().await, "ready");
    for household in HOUSEHOLDS {
        for transport in ["udp", "grpc"] {
            let name = format!("{}-{transport}", household.0);
            let meter = system.meter(&name, "").await;
            carry(&system, &meter, &name, household, transport).await;
            carry(&system, &meter, &name, household, transport).await;
        }
    }
    dev.stop().await;
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_SAMPLES"]
async fn each_suite_carries_a_household_through_its_papers_tier() {
    let mut system = System::start().await;
    system.add(Role::Gateway, "building", "gateway").await;
    for (suite, station) in [
        ("peas", "gateway"),
        ("laka", "gateway"),
        ("salem", "aggregator"),
        ("ban", "building"),
    ] {
        let meter = system
            .meter(suite, &format!("--suite {suite} --station {station}"))
            .await;
        carry(&system, &meter, suite, HOUSEHOLDS[0], "udp").await;
    }
}

const TERMS: &str = "currency = 'GBP'
timezone = 'Europe/London'
standing_charge_per_day = 0.2741
tax_percent = 5
";
const TIME_OF_USE: &str = "price = 0.14228
band = [
  { name = 'night', price = 0.0713, hours = '23:30-06:30' },
  { name = 'peak', price = 0.3987, hours = '16:00-19:00', days = 'mon-fri', season = 'oct-15 mar' },
  { name = 'peak', price = 0.2455, hours = '16:00-19:00', days = 'mon-fri', season = '16 mar-sep' },
]";
const HALF_HOURLY: &str = "dynamic = { file = 'prices.csv', multiplier = 0.001, markup = 0.031 }";

/// Made-up prices for a megawatt-hour, some negative. `gridseal` reads the wall clock's times, with
/// their skipped and repeated hours, and the script reads those in UTC.
fn half_hourly_prices() -> String {
    let row = |n: i64| {
        let utc = jiff::Timestamp::from_second(1_356_998_400 + 1800 * n).unwrap();
        let wall = utc.in_tz("Europe/London").unwrap().datetime();
        format!("{wall},{utc},{}.{:02}\n", n * 7919 % 401 - 60, n % 100)
    };
    format!(
        "start,utc,price\n{}",
        (0..365 * 48).map(row).collect::<String>()
    )
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_SAMPLES and Python"]
async fn the_bills_of_2013_are_to_the_penny_those_of_an_independent_script() {
    let system = System::start().await;
    for household in HOUSEHOLDS {
        let meter = system.meter(household.0, "").await;
        carry(&system, &meter, household.0, household, "udp").await;
    }
    let prices = system.path("prices.csv");
    std::fs::write(&prices, half_hourly_prices()).unwrap();
    for (pricing, list) in [(TIME_OF_USE, None), (HALF_HOURLY, Some(&prices))] {
        let mut script = Program::new("python3").arg(repository("tests/system/london/bills.py"));
        script.0.arg(sample("csv/lcl_3_households.csv")).args(list);
        let expected: Value = serde_json::from_str(&script.succeeds().await).unwrap();

        std::fs::write(system.path("tariff.toml"), [TERMS, pricing].concat()).unwrap();
        let year = "bill --all --tariff tariff.toml --from 2013-01-01 --to 2014-01-01";
        let mut found = Value::Null;
        for bill in system.cli(year).json().await["bills"].as_array().unwrap() {
            assert_eq!(bill["note"], "");
            let items = &mut found[bill["meter"].as_str().unwrap()];
            for band in bill["bands"].as_array().unwrap() {
                items[band["name"].as_str().unwrap()] = band["charge"].clone();
            }
            for item in ["standing_charge", "tax", "total"] {
                items[item] = bill[item].clone();
            }
        }
        assert_eq!(found.as_object().unwrap().len(), HOUSEHOLDS.len());
        assert_eq!(found, expected);
    }
}
