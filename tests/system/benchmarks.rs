//! The benchmarks run to their end. How fast is not for a test to say.

use serde_json::Value;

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
    assert_eq!(report["steady"]["rounds"].as_array().unwrap().len(), 4);
}

#[tokio::test]
async fn the_steady_state_has_a_time_for_each_round_and_a_cost_for_each_service() {
    let flags = "bench fleet --steady-only --meters 8 --aggregators 2 --history 300 --rounds 2";
    let mut bench = Program::new(GRIDSEAL).words(flags);
    // It is a real system's, which the benchmark must leave alone.
    bench
        .0
        .env("GRIDSEAL_DATABASE_URL", "not for the benchmark");
    let steady = &bench.json().await["steady"];
    let rounds = steady["rounds"].as_array().unwrap();
    assert_eq!(rounds.len(), 2);
    for round in rounds {
        assert!(round["reports"] == 8 && round["asks"] == 2, "{round}");
        assert!(round["queryable_seconds"].is_f64(), "{round}");
    }
    assert_eq!(
        column(&steady["costs"], "process").join(" "),
        "ca registry provider aggregator gateway aggregator-2 gateway-2 meters"
    );
    assert!(
        steady["costs"][2]["cpu_us_per_reading"].is_f64(),
        "{steady}"
    );
    assert_eq!(steady["summary"]["store"], "sled");
}

#[tokio::test]
#[ignore = "needs mosquitto and ss"]
async fn a_meter_day_is_the_sum_of_its_parts_in_both_protocols() {
    let bench = Program::new(GRIDSEAL).words("bench day --delay 1m,15m");
    let report = bench.json().await;
    let (parts, days) = (report["parts"].as_array().unwrap(), &report["days"]);
    let figure = |row: &Value, name: &str| row[name].as_u64().unwrap();
    let protocols = column(days, "protocol");
    assert_eq!(protocols, ["gridseal", "mqtt", "gridseal", "mqtt"]);
    for (day, idle) in std::iter::zip(days.as_array().unwrap(), [1344, 1344, 0, 0]) {
        let own = parts.iter().filter(|it| it["protocol"] == day["protocol"]);
        let times = |part: &Value| part["times_a_day"].as_u64().unwrap_or(idle);
        let sum: u64 = own.map(|it| times(it) * figure(it, "ip_bytes")).sum();
        assert_eq!(figure(day, "ip_bytes"), sum, "{report}");
    }
    let part = |protocol: &str, name: &str| {
        let is_it = |it: &&Value| it["protocol"] == protocol && it["part"] == name;
        parts.iter().find(is_it).unwrap()
    };
    // A busy machine can only add to these.
    let ours = part("gridseal", "96 readings");
    assert!(figure(ours, "packets_up") >= 96, "{report}");
    // Each is a PUBLISH of 24 bytes in a TLS record of 22 more, and TCP's ack of the PUBACK.
    let theirs = part("mqtt", "96 readings");
    assert!(figure(theirs, "bytes_up") >= 96 * 46, "{report}");
    assert!(figure(theirs, "packets_up") >= 96 * 2, "{report}");
}

mod postgres {
    use serde_json::json;

    use crate::support::{GRIDSEAL, Program, column, database};

    #[tokio::test]
    #[ignore = "needs GRIDSEAL_TEST_DATABASE_URL"]
    async fn the_steady_state_compares_replicas_and_copy_and_leaves_nothing_behind() {
        let server = database::fresh();
        let flags = "bench fleet --steady-only --meters 8 --rounds 1 --aggregators 2 --replicas 2
                     --database-delay 2ms --database-url";
        let bench = Program::new(GRIDSEAL).words(flags).arg(&server.url);
        let report = &bench.json().await["steady"]["postgresql"];
        let passes = &report["passes"];
        assert_eq!(
            column(passes, "writer"),
            ["one replica", "provider", "COPY"]
        );
        assert_eq!(passes[0]["readings_by_replica"], json!([8, 0]));
        assert_eq!(passes[1]["readings_by_replica"], json!([4, 4]));
        // No load can make a round trip shorter than its delay.
        let round_trip = report["summary"]["round_trip_ms"].as_f64();
        assert!(round_trip >= Some(2.0), "{report}");
        let left = "SELECT count(*) FROM pg_namespace WHERE nspname LIKE 'gridseal_bench%'";
        let psql = database::psql(&server).arg("-c").arg(left);
        assert_eq!(psql.succeeds().await, "0");
    }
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
