//! Readings reach the right provider, once each, whatever is down.

use std::process::Stdio;
use std::time::Duration;

use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{ListReadingsRequest, Role};
use gridseal_meter::{Agent, Settings, Until};
use gridseal_protocol::reading::{Quantity, Reading};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio_util::sync::CancellationToken;

use crate::support::{GRIDSEAL, PATIENCE, Program, Radio, System, column, eventually};

/// For counting handshakes: the agent does not give a session up over a slow answer.
fn patient() -> Settings {
    let mut settings = Settings::default();
    settings.retry_after = Duration::from_secs(3);
    settings
}

async fn run_agent(
    system: &System,
    name: &str,
    settings: Settings,
    readings: &[Reading],
) -> gridseal_meter::Report {
    let agent = Agent::open(&system.path("meters").join(name), settings).unwrap();
    agent.outbox().add(readings).await.unwrap();
    tokio::time::timeout(
        PATIENCE,
        agent.run(Until::Delivered, CancellationToken::new()),
    )
    .await
    .unwrap()
    .unwrap()
}

#[tokio::test]
async fn the_demo_finds_what_it_sent() {
    // It must leave alone a database that the caller's environment names.
    let mut demo = Program::new(GRIDSEAL);
    demo.0.env("GRIDSEAL_DATABASE_URL", "not a database");
    let result = demo.words("demo").json().await;
    assert_eq!(
        column(&result["meters"], "suite"),
        ["peas", "han", "peas", "laka", "salem", "ban", "peas"]
    );
    for meter in result["meters"].as_array().unwrap() {
        let expected = json!({ "peas": 102, "laka": 134, "salem": 222, "ban": 102, "han": 66 });
        assert_eq!(
            meter["handshake_bytes"],
            expected[meter["suite"].as_str().unwrap()]
        );
        assert!(meter["sent_wh"].as_u64() > Some(0) && meter["sent_wh"] == meter["stored_wh"]);
    }
}

#[tokio::test]
async fn dev_starts_again_with_its_data_and_ports() {
    let system = System::planned();
    let mut addresses = Vec::new();
    for round in 0..2 {
        let mut dev = system.cli("dev --dir . --base-port 0").spawn();
        assert_eq!(dev.line().await, "ready");
        let services = system.cli("status").json().await["services"].clone();
        assert_eq!(
            column(&services, "name"),
            ["ca", "registry", "gateway", "aggregator", "provider"]
        );
        for name in column(&services, "name") {
            assert_eq!(system.status(&name).await["healthy"], true);
        }
        addresses.push(column(&services, "address"));
        if round == 0 {
            system.meter("m", "").await.send(0..4, "").succeeds().await;
        }
        system.summary_at("m", 4).await;
        dev.stop().await;
    }
    assert_eq!(addresses[0], addresses[1]);
}

#[tokio::test]
async fn a_repeat_changes_nothing_and_a_different_value_is_a_correction() {
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    meter.send(0..100, "--transport udp").succeeds().await;
    meter.send(50..200, "--transport grpc").succeeds().await;
    let summary = system.summary_at("m", 200).await;
    assert_eq!(
        (&summary["import_wh"], &summary["corrections"]),
        (&json!(200 * 201 / 2), &json!(0))
    );

    run_agent(
        &system,
        "m",
        Settings::default(),
        &[Reading::interval(
            Quantity::Import,
            1_704_067_200,
            1800,
            901_000,
        )],
    )
    .await;
    system.drained().await;
    let summary = system.summary_at("m", 200).await;
    assert_eq!(
        (&summary["import_wh"], &summary["corrections"]),
        (&json!(200 * 201 / 2 + 900), &json!(1))
    );
}

#[tokio::test]
async fn queries_page_stream_and_sum_by_time_and_station() {
    let system = System::start().await;
    system
        .meter("a", "")
        .await
        .send(0..600, "")
        .succeeds()
        .await;
    system
        .meter("b", "--station aggregator")
        .await
        .send(0..2, "")
        .succeeds()
        .await;
    system.drained().await;

    let mut provider = ReadingServiceClient::new(
        system
            .cluster
            .connect()
            .await
            .unwrap()
            .provider_of("a", None)
            .await
            .unwrap(),
    );
    let (mut request, mut values) = (
        ListReadingsRequest {
            meter: "a".into(),
            page_size: 200,
            ..Default::default()
        },
        Vec::new(),
    );
    for is_last in [false, false, true] {
        let page = provider
            .list_readings(request.clone())
            .await
            .unwrap()
            .into_inner();
        assert_eq!(page.next_page_token.is_empty(), is_last);
        values.extend(page.readings.iter().map(|reading| reading.value / 1000));
        request.page_token = page.next_page_token;
    }
    assert_eq!(values, (1..=600).collect::<Vec<_>>());

    let listed = system
        .cli(
            "readings list a --from 2024-01-01T02:00 --to 2024-01-01T03:00 --timezone Europe/Paris",
        )
        .json()
        .await;
    assert_eq!(
        column(&listed["readings"], "time"),
        ["2024-01-01T01:00:00Z", "2024-01-01T01:30:00Z"]
    );
    let totals = async |station| {
        let command = format!("readings totals {station} --to 2024-01-01T02:00");
        let mut rows = system.cli(&command).json().await["totals"].take();
        for row in rows.as_array_mut().unwrap() {
            let released = ["start", "import_wh", "export_wh", "meters"];
            (row.as_object_mut().unwrap()).retain(|field, _| released.contains(&field.as_str()));
        }
        rows
    };
    let hour = |hour, import_wh, meters| json!({ "start": format!("2024-01-01T0{hour}:00:00Z"), "import_wh": import_wh, "export_wh": 0, "meters": meters });
    assert_eq!(
        totals("gateway").await,
        json!([hour(0, 3, 1), hour(1, 7, 1)])
    );
    assert_eq!(
        totals("aggregator").await,
        json!([hour(0, 6, 2), hour(1, 7, 1)])
    );
}

#[tokio::test]
async fn each_provider_holds_only_its_own_meters() {
    let mut system = System::start().await;
    system.add(Role::Provider, "second", "").await;
    system
        .cli("meter add undecided")
        .fails(&["--provider", "provider, second"])
        .await;
    system
        .meter("a", "--provider provider")
        .await
        .send(0..10, "")
        .succeeds()
        .await;
    system
        .meter("b", "--provider second")
        .await
        .send(0..20, "")
        .succeeds()
        .await;
    system.drained().await;

    for (own, readings, provider, other) in [("a", 10, "provider", "b"), ("b", 20, "second", "a")] {
        let watt_hours = system.summary_at(own, readings).await["import_wh"].clone();
        system
            .cli(&format!("readings summary {other} --provider {provider}"))
            .fails(&["has no meter"])
            .await;
        let totals = system
            .cli(&format!(
                "readings totals aggregator --interval 1d --provider {provider}"
            ))
            .json()
            .await;
        assert_eq!(totals["totals"][0]["import_wh"], watt_hours);
    }
    system.stop("registry").await;
    system.summary_at("b", 20).await;
}

#[tokio::test]
async fn meters_are_acknowledged_with_all_else_down_and_nothing_is_lost_to_a_crash() {
    let mut system = System::start().await;
    let meter = system.meter("m", "").await;
    meter.send(0..10, "").succeeds().await;
    system.summary_at("m", 10).await;
    system.stop("provider").await;
    meter.send(10..300, "").succeeds().await;
    eventually("the aggregator holds the backlog", async || {
        system.status("aggregator").await["backlog_bytes"].as_u64() > Some(300)
    })
    .await;

    for name in ["aggregator", "registry", "ca", "gateway"] {
        system.kill(name).await;
    }
    system.launch("gateway").await;
    meter.send(300..600, "--transport udp").succeeds().await;
    system.kill("gateway").await;
    for name in ["gateway", "aggregator", "provider"] {
        system.launch(name).await;
    }
    assert_eq!(
        system.summary_at("m", 600).await["import_wh"],
        600 * 601 / 2
    );
}

#[tokio::test]
async fn a_meter_keeps_what_is_not_acknowledged_and_a_full_outbox_takes_nothing() {
    let mut system = System::with(&[("OUTBOX_MIB", "0")]).await;
    let meter = system.meter("m", "").await;
    meter
        .fails_to_send(0..50, "", 2, &["0 readings acknowledged", "has room"])
        .await;

    system
        .cluster
        .environment
        .retain(|(name, _)| name != "GRIDSEAL_OUTBOX_MIB");
    system.stop("gateway").await;
    system.launch("gateway").await;
    meter.once("").succeeds().await;
    eventually("the full aggregator refuses", async || {
        system.status("gateway").await["problem"] == "aggregator has refused some data"
    })
    .await;
    system.stop("aggregator").await;
    system.launch("aggregator").await;
    system.summary_at("m", 50).await;
}

#[tokio::test]
async fn a_meter_whose_clock_says_1970_gets_the_time_and_connects() {
    let system = System::start().await;
    for transport in ["udp", "grpc"] {
        system.meter(transport, "").await;
        let mut settings = Settings::default();
        (settings.transport, settings.radio_only) = (transport.parse().unwrap(), true);
        settings.clock = Some(|| 42);
        run_agent(
            &system,
            transport,
            settings,
            &[Reading::interval(
                Quantity::Import,
                1_704_067_200,
                1800,
                7000,
            )],
        )
        .await;
        system.drained().await;
        assert_eq!(system.summary_at(transport, 1).await["import_wh"], 7);
        assert_eq!(
            column(
                &system.cli("alarms list").arg(transport).json().await["alarms"],
                "kind"
            ),
            ["clock-set"]
        );
    }
}

#[tokio::test]
async fn a_restored_session_does_not_hide_a_clock_that_a_reboot_has_set_back() {
    let system = System::start().await;
    system.meter("m", "").await;
    run_agent(&system, "m", Settings::default(), &[]).await;
    let mut rebooted = patient();
    rebooted.clock = Some(|| gridseal_api::time::now() - 3600);
    assert_eq!(run_agent(&system, "m", rebooted, &[]).await.handshakes, 0);
    eventually("the meter says that it took the time", async || {
        system.cli("alarms list").json().await["alarms"][0]["kind"] == "clock-set"
    })
    .await;
}

#[tokio::test]
async fn a_clean_restart_needs_no_handshake_and_a_crash_does() {
    let mut system = System::start().await;
    system.meter("m", "").await;
    let handshakes =
        async |system: &System, settings| run_agent(system, "m", settings, &[]).await.handshakes;
    assert_eq!(handshakes(&system, patient()).await, 1);
    system.stop("gateway").await;
    system.launch("gateway").await;
    assert!(!system.path("gateway/sessions.sealed").exists());
    assert_eq!(handshakes(&system, patient()).await, 0);
    system.kill("gateway").await;
    system.launch("gateway").await;
    assert_ne!(handshakes(&system, Settings::default()).await, 0);
}

#[tokio::test]
async fn every_station_serves_every_suite_in_frames_of_the_stated_sizes() {
    let mut system = System::start().await;
    system.add(Role::Gateway, "building", "gateway").await;
    for station in ["building", "gateway", "aggregator"] {
        for (suite, start, reply) in [
            ("peas", 57, 45),
            ("laka", 77, 57),
            ("salem", 113, 109),
            ("ban", 57, 45),
        ] {
            let name = format!("{suite}-{station}");
            let mut radio = Radio::enrolled(
                &system,
                &name,
                &format!("--suite {suite} --station {station}"),
            )
            .await;
            radio.deliver(1).await;
            radio.transcript.dedup();
            let sizes: Vec<_> = radio.transcript.iter().map(Vec::len).collect();
            assert!(
                matches!(sizes[..], [s, r, ..=36, 13] if (s, r) == (start, reply)),
                "{name}: {sizes:?}"
            );
            system.summary_at(&name, 1).await;
        }
    }
}

#[tokio::test]
async fn a_starting_agent_waits_for_whoever_looks_into_its_store() {
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    let mut look = Some(Agent::open(&meter.dir, Settings::default()).unwrap());
    let mut run = meter.command(&format!(
        "run --once --log debug --timeout {}",
        PATIENCE.as_secs()
    ));
    run.0.stderr(Stdio::piped());
    let mut run = run.spawn();
    let mut log = BufReader::new(run.child.stderr.take().unwrap()).lines();
    while let Some(line) = log.next_line().await.unwrap() {
        look.take_if(|_| line.contains("let go of the store"));
    }
    assert!(run.child.wait().await.unwrap().success());
}
