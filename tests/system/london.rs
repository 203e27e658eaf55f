//! Three real households of 20,305 half hours each, from UK Power Networks' Low Carbon London trial.

use gridseal_api::v1::Role;

use crate::support::{GRIDSEAL, Meter, Program, System, sample};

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
