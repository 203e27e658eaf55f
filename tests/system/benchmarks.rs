//! The benchmarks run to their end. How fast is not for a test to say.

use crate::support::{GRIDSEAL, Program, column};

#[tokio::test]
async fn the_handshake_benchmark_has_a_figure_for_each_suite_and_for_tls() {
    let figures = Program::new(GRIDSEAL)
        .words("bench handshake --rounds 3")
        .json()
        .await;
    for name in ["peas", "laka", "salem", "ban", "link", "tls13"] {
        assert!(
            figures["station_us"][name].as_f64() > Some(0.0),
            "{figures}"
        );
    }
    // 57 bytes sent at 0.72 µJ a bit, and 45 received at 0.81.
    assert_eq!(figures["radio_uj"]["peas"], 620);
}

#[tokio::test]
async fn the_fleet_benchmark_goes_through_every_phase() {
    let flags = "bench fleet --meters 12 --concurrency 5 --records 36 --backlog 1200 --suite laka";
    let report = Program::new(GRIDSEAL).words(flags).json().await;
    let counts: Vec<_> = report["phases"]
        .as_array()
        .unwrap()
        .iter()
        .map(|phase| phase["count"].as_u64().unwrap())
        .collect();
    assert_eq!(counts, [12, 12, 12, 36, 1200, 12, 36, 12]);
    assert_eq!(column(&report["processes"], "process").len(), 7);
}

#[tokio::test]
async fn the_bills_benchmark_finds_every_bill_and_the_report_right() {
    let report = Program::new(GRIDSEAL)
        .words("bench bills --meters 4 --days 8")
        .json()
        .await;
    assert_eq!(
        column(&report["phases"], "phase"),
        [
            "set-up",
            "bills, time of use",
            "bills, quarter-hourly prices",
            "completeness"
        ]
    );
    assert!(
        report["phases"][3]["provider_peak_mib"].as_u64() > Some(0),
        "{report}"
    );
}
