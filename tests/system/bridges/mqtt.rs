//! The MQTT bridge, against Mosquitto.

use rustix::process::Signal;

use super::mosquitto::Mosquitto;
use super::{Bridge, half_hours, has_all, make_certificates};
use crate::support::{Program, System, free_address, signal};

#[tokio::test]
#[ignore = "needs the tools of .ci/tools"]
async fn a_subscriber_gets_every_reading_through_restarts_of_the_broker_the_bridge_and_the_provider()
 {
    let mut system = System::start().await;
    let mut broker = Mosquitto::start(&system, "").await;
    let mut subscriber = broker.subscribe().await;
    let (meter, login) = (
        system.meter("a/b+c#", "").await,
        system.person("reader", "read-only").await,
    );
    let words = format!("mqtt --url {} --client-id one {login}", broker.url());
    let topic = "gridseal/meters/a%2Fb%2Bc%23/reading";
    let mut gets = async |count: u64| {
        let sent = |payloads: Vec<&serde_json::Value>| has_all(payloads, "a/b+c#", 0..count);
        subscriber.until(|it| sent(it.on(topic))).await;
    };
    meter.send(0..5, "").succeeds().await;
    let mut bridge = Bridge::start(&system, &words);
    gets(5).await;

    broker.stop().await;
    meter.send(5..250, "").succeeds().await;
    bridge.says("cannot connect to the broker").await;
    broker.launch().await;
    gets(250).await;

    // The bridge dies with readings that the broker has not acknowledged, and never will.
    signal(broker.process_id(), Signal::STOP);
    meter.send(250..400, "").succeeds().await;
    system.summary_at("a/b+c#", 400).await;
    bridge.kill().await;
    signal(broker.process_id(), Signal::CONT);
    let mut bridge = Bridge::start(&system, &words);
    gets(400).await;

    system.kill("provider").await;
    meter.send(400..410, "").succeeds().await;
    bridge.says("cannot reach the provider").await;
    system.launch("provider").await;
    gets(410).await;

    meter.command("alarm tamper").succeeds().await;
    meter.once("").succeeds().await;
    let alarms = "gridseal/meters/a%2Fb%2Bc%23/alarm";
    subscriber.until(|it| !it.on(alarms).is_empty()).await;
    assert_eq!(subscriber.on(alarms)[0]["kind"], "tamper");
    assert_eq!(half_hours(&subscriber.payloads, "a/b+c#").len(), 410);

    let status = "gridseal/bridges/one/status";
    assert_eq!(subscriber.on(status).pop().unwrap(), "online");
    bridge.kill().await;
    let is_offline =
        |said: Vec<&serde_json::Value>| said.last().unwrap().as_str() == Some("offline");
    subscriber.until(|it| is_offline(it.on(status))).await;
}

#[tokio::test]
#[ignore = "needs the tools of .ci/tools"]
async fn it_takes_a_private_ca_a_client_certificate_and_a_password_that_it_never_logs() {
    let (system, address) = (System::start().await, free_address());
    make_certificates(&system.path(""));
    let passwords = Program::new("mosquitto_passwd").words("-b -c");
    let passwords = passwords.arg(system.path("passwords"));
    passwords.words("bridge right-horse").succeeds().await;
    let listener = format!(
        "listener {} 127.0.0.1\ncafile ca.pem\ncertfile server.pem\nkeyfile server.key\n\
         require_certificate true\npassword_file passwords\n",
        address.port()
    );
    let broker = Mosquitto::start(&system, &listener).await;
    let mut subscriber = broker.subscribe().await;
    system.meter("m", "").await.send(0..3, "").succeeds().await;

    std::fs::write(system.path("password"), "wrong-horse\n").unwrap();
    let words = format!(
        "mqtt --url mqtts://{address} --username bridge --password-file password \
         --cert-file client.pem --key-file client.key --log trace --ca-file"
    );
    let mut bridge = Bridge::start(&system, &format!("{words} operator/ca.pem"));
    bridge.says("invalid peer certificate").await;
    bridge.kill().await;

    let bridge = Bridge::start(&system, &format!("{words} ca.pem"));
    bridge.says("it refuses this login").await;
    std::fs::write(system.path("password"), "right-horse\n").unwrap();
    subscriber
        .until(|it| has_all(&it.payloads, "m", 0..3))
        .await;
    assert!(!bridge.log().contains("horse"));
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused_without_quoting_a_secret() {
    let system = System::start().await;
    let local = free_address();
    let run = |flags: &str| system.cli("bridge mqtt --dir bridge --url").words(flags);
    for (flags, cause) in [
        (format!("http://{local}"), "mqtt://HOST:PORT"),
        (format!("mqtt://me:horse@{local}"), "no name or password"),
        (format!("mqtt://{local} --ca-file ca.pem"), "mqtts://"),
        (
            format!("mqtts://{local} --ca-file context.toml"),
            "holds no certificate",
        ),
        (
            format!("mqtt://{local} --username me --password-file gone"),
            "cannot read gone",
        ),
    ] {
        assert!(!run(&flags).fails(&[cause]).await.contains("horse"));
    }

    let url = format!("mqtt://{local}");
    let mut bridge = Bridge::start(&system, &format!("mqtt --url {url}"));
    bridge.says("following the provider").await;
    run(&url).fails(&["another bridge is using"]).await;
    bridge.kill().await;
    let other = run(&url).words("--provider other");
    other.fails(&["follows the provider provider"]).await;
    std::fs::write(system.path("bridge/cursor"), "gridseal bridge cursor 99\n").unwrap();
    run(&url).fails(&["cursor", "99"]).await;
}
