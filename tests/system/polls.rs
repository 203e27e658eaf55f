//! Idle meters: nudged over gRPC, and told how often to poll elsewhere.

use gridseal_api::v1::meter_service_client::MeterServiceClient;
use gridseal_api::v1::{ExchangeRequest, SubscribeRequest, SubscribeResponse};
use gridseal_client::{Dialer, Target};
use tokio::time::timeout;
use tonic::{Code, Streaming};

use crate::support::{PATIENCE, Radio, System, eventually, free_address, http};

/// A system whose gateway has these settings, and the address of that gateway's metrics.
async fn start(settings: &[(&str, &str)]) -> (System, String) {
    let (mut system, monitor) = (System::configured(&[]), free_address().to_string());
    for (name, value) in [settings, &[("MONITOR_LISTEN", monitor.as_str())]].concat() {
        let variable = format!("gateway/GRIDSEAL_{name}");
        system.cluster.environment.push((variable, value.into()));
    }
    system.cluster.start().await.unwrap();
    (system, monitor)
}

async fn metric(monitor: &str, name: &str) -> f64 {
    let text = http::get(monitor, "/metrics").await.1;
    let line = (text.lines()).find(|line| line.split(['{', ' ']).next() == Some(name));
    line.unwrap().rsplit(' ').next().unwrap().parse().unwrap()
}

/// Whether a nudge comes before the stream ends.
async fn is_nudged(stream: &mut Streaming<SubscribeResponse>) -> bool {
    let nudged = async {
        while let Some(word) = stream.message().await.unwrap() {
            if word.nudge {
                return true;
            }
        }
        false
    };
    timeout(PATIENCE, nudged).await.unwrap()
}

#[tokio::test]
async fn the_agent_gets_commands_without_polling_also_after_its_station_restarts() {
    // With this budget, the next poll is half an hour away.
    let (mut system, monitor) = start(&[("POLLS_PER_SECOND", "0.0001")]).await;
    let meter = system.meter("m", "").await;
    let _running = meter.command("run --log error").spawn();
    for restarts in [false, true] {
        if restarts {
            system.stop("gateway").await;
            system.launch("gateway").await;
        }
        eventually("the meter subscribes", async || {
            metric(&monitor, "gridseal_subscriptions").await == 1.0
        })
        .await;
        for action in ["disconnect", "reconnect"] {
            let send = format!("command send m {action} --wait");
            system.cli(&send).succeeds().await;
        }
    }
}

#[tokio::test]
async fn only_a_new_record_subscribes_and_a_nudge_takes_no_poll_and_no_call() {
    let (system, monitor) = start(&[("MAX_CALLS", "2")]).await;
    let root = pem::parse(std::fs::read(system.path("operator/ca.pem")).unwrap()).unwrap();
    let gateway = Target {
        address: system.cluster.address("gateway").unwrap().to_string(),
        role: None,
        name: None,
    };
    let mut radios = Vec::new();
    for name in ["a", "b", "c"] {
        let mut radio = Radio::enrolled(&system, name, "").await;
        assert_eq!(
            radio.exchange(&[]).await.payload,
            [0; 0],
            "a small fleet is told nothing"
        );
        radios.push(radio);
    }
    let channel = Dialer::trusting(root.contents()).connect(&gateway).await;
    let mut station = MeterServiceClient::new(channel.unwrap());

    // More streams than the gateway takes calls.
    let mut subscribed = Vec::new();
    for radio in &mut radios {
        radio.client.send(&[]).unwrap();
        let now = radio.now();
        let frame = radio.client.poll_transmit(now, &mut rand::rng()).unwrap();
        let request = SubscribeRequest { frame };
        let mut stream = (station.subscribe(request.clone()).await.unwrap()).into_inner();
        let ack = stream.message().await.unwrap().unwrap().frame;
        radio.client.receive(&ack, now).unwrap();
        subscribed.push((request, stream));
    }
    let (request, mut stream) = subscribed.pop().unwrap();
    let frame = request.frame.clone();
    let repeated = station.exchange(ExchangeRequest { frame }).await.unwrap();
    assert!(repeated.get_ref().offers_subscription);
    let mut replayed = station.subscribe(request).await.unwrap().into_inner();
    assert!(!is_nudged(&mut replayed).await);
    let refusal = station.subscribe(SubscribeRequest::default()).await;
    assert_eq!(refusal.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(metric(&monitor, "gridseal_subscriptions").await, 3.0);

    let records = metric(&monitor, "gridseal_records_total").await;
    system.cli("command send c read-now").succeeds().await;
    assert!(is_nudged(&mut stream).await);
    assert_eq!(metric(&monitor, "gridseal_records_total").await, records);

    // As if the stream had been opened with an overheard record.
    radios[0].exchange(&[]).await;
    assert!(!is_nudged(&mut subscribed[0].1).await);
}

#[tokio::test]
async fn meters_on_udp_share_the_budget() {
    let (system, monitor) = start(&[("POLLS_PER_SECOND", "0.01")]).await;
    for (name, shortest) in [("a", 100), ("b", 200)] {
        let mut radio = Radio::enrolled(&system, name, "").await;
        let told = radio.exchange(&[]).await.poll_interval().unwrap().as_secs();
        assert!((shortest..=shortest * 5 / 4).contains(&told), "{told}");
    }
    assert_eq!(
        metric(&monitor, "gridseal_poll_interval_seconds").await,
        200.0
    );
}
