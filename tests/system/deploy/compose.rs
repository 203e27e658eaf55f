//! deploy/compose.yaml, in containers.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::containers::Containers;
use super::{all_is_well, items, repository, text, yaml};
use crate::support::{GRIDSEAL, Program, eventually};

const SERVICES: [&str; 5] = ["ca", "registry", "gateway", "aggregator", "provider"];
const METERS: [&str; 3] = ["flat-1", "flat-2", "flat-3"];

fn compose(containers: &Containers, words: &str) -> Program {
    let compose = containers.run("podman-compose").words("-p gridseal -f");
    compose.arg(repository("deploy/compose.yaml")).words(words)
}

fn container(service: &str) -> String {
    format!("gridseal_{service}_1")
}

/// Podman has no timer for health checks without systemd, so this runs them.
async fn up(containers: &Containers) {
    let file = &yaml(&repository("deploy/compose.yaml")).await[0];
    // This podman-compose knows no profiles, and would start everything.
    let services = file["services"].as_object().unwrap().iter();
    let usual = services.filter(|(_, service)| service.get("profiles").is_none());
    let mut up = compose(containers, "up --detach");
    up.0.args(usual.map(|(name, _)| name));
    up.succeeds().await;
    for service in SERVICES {
        let check = items(&file["services"][service]["healthcheck"]["test"]);
        assert_eq!(check[0], "CMD");
        eventually(&format!("the {service} is healthy"), async || {
            let mut exec = containers.podman("exec").arg(container(service));
            exec.0.args(check[1..].iter().map(text));
            exec.try_run().await
        })
        .await;
    }
}

/// What the provider holds of each meter up to a day's readings.
async fn summaries(containers: &Containers, until: jiff::Timestamp) -> Vec<Value> {
    let mut summaries = Vec::new();
    for meter in METERS {
        let query = format!("readings summary {meter} --to {until}");
        let summary = containers.cli(&query).try_json().await;
        summaries.push(json!([summary["readings"], summary["import_wh"]]));
    }
    summaries
}

#[tokio::test]
#[ignore = "needs root and the tools of .ci/tools"]
async fn readings_reach_the_provider_and_outlast_down_and_up() {
    let containers = Containers::new().await;
    up(&containers).await;
    for name in SERVICES.iter().chain(&METERS) {
        let inspected = containers.inspect(&container(name)).await;
        assert_eq!(inspected["Config"]["User"], "65532:65532");
        assert_eq!(inspected["HostConfig"]["ReadonlyRootfs"], true);
    }

    let cli = |words| compose(&containers, "run --rm --no-deps -T cli").words(words);
    let login = "login --dir . --secret-file /secret/key --registry registry:7401";
    cli(login).succeeds().await;
    let printed = cli("operator add me --role operator").succeeds().await;
    let token = printed
        .lines()
        .find(|line| line.starts_with("gs1_"))
        .unwrap();
    (containers.run(GRIDSEAL))
        .words("login --dir operator --registry localhost:7401 --address gateway=localhost:7402")
        .words("--address aggregator=localhost:7403 --address provider=localhost:7404")
        .arg(format!("--token={token}"))
        .succeeds()
        .await;
    eventually("all is well, the CA included", async || {
        all_is_well(&containers.cli("status").try_json().await, 5)
    })
    .await;

    // Each meter sends a day in order, so once its last hour is there, all before it is.
    let until = jiff::Timestamp::now() - jiff::SignedDuration::from_hours(2);
    for meter in METERS {
        eventually(&format!("{meter} has caught up"), async || {
            let query = format!("readings summary {meter} --from {until}");
            containers.cli(&query).try_json().await["readings"].as_u64() > Some(0)
        })
        .await;
    }
    let shown = containers.cli("meter show flat-1").json().await;
    assert_eq!(shown["standby"], "aggregator");
    let before = summaries(&containers, until).await;
    assert!(
        before.iter().all(|held| held[0].as_u64() > Some(80)),
        "{before:?}"
    );
    prometheus_sees_the_handshakes_of_ghz(&containers).await;
    the_mqtt_bridge_logs_in_and_publishes(&containers).await;

    compose(&containers, "down --timeout 10").succeeds().await;
    assert_eq!(containers.podman("ps --all --quiet").succeeds().await, "");
    up(&containers).await;
    assert_eq!(summaries(&containers, until).await, before);
    let command = containers.cli("command send flat-1 disconnect --wait");
    command.succeeds().await;
}

/// The broker is beside the containers, in the test's own network.
async fn the_mqtt_bridge_logs_in_and_publishes(containers: &Containers) {
    let provider = containers.inspect(&container("provider")).await;
    let networks = provider["NetworkSettings"]["Networks"].as_object().unwrap();
    let host = text(&networks.values().next().unwrap()["Gateway"]);
    let config = format!("listener 1883 {host}\nallow_anonymous true\nlog_dest none\n");
    std::fs::write(containers.network.dir().join("broker.conf"), config).unwrap();
    let _broker = containers.run("mosquitto").words("-c broker.conf").spawn();

    let add = "run --rm --no-deps -T cli operator add mqtt --role read-only";
    let printed = compose(containers, add).succeeds().await;
    let token = printed.lines().find(|line| line.starts_with("gs1_"));
    let login = compose(containers, "run --rm --no-deps -T mqtt login --dir data");
    login
        .arg(format!("--token={}", token.unwrap()))
        .succeeds()
        .await;
    let run = format!("run --detach --name bridge --no-deps -T -e GRIDSEAL_URL=mqtt://{host} mqtt");
    compose(containers, &run).succeeds().await;
    eventually("Home Assistant is told of a flat", async || {
        let topic = "homeassistant/sensor/gridseal__flat-1/import/config";
        let flags = format!("-h {host} -C 1 -W 5 -t {topic}");
        containers
            .run("mosquitto_sub")
            .words(&flags)
            .try_run()
            .await
    })
    .await;
    containers.podman("rm --force bridge").succeeds().await;
}

#[tokio::test]
#[ignore = "needs the tools of .ci/tools"]
async fn each_bridge_is_an_option_with_settings_that_exist() {
    let file = &yaml(&repository("deploy/compose.yaml")).await[0];
    for name in ["mqtt", "webhook"] {
        let (service, mut bridge) = (&file["services"][name], Program::new(GRIDSEAL));
        assert_eq!(service["profiles"], json!([name]));
        let here = |word| text(word).replace("/etc/gridseal", "deploy");
        (bridge.0)
            .current_dir(repository(""))
            .args(items(&service["command"]).iter().map(here));
        let empty = tempfile::tempdir().unwrap();
        let bridge = bridge.arg("--dir").arg(empty.path());
        bridge.fails(&["the bridge has no login"]).await;
    }
}

async fn prometheus_sees_the_handshakes_of_ghz(containers: &Containers) {
    let mut targets = Vec::new();
    for service in SERVICES {
        let inspected = containers.inspect(&container(service)).await;
        let mut networks = inspected["NetworkSettings"]["Networks"]
            .as_object()
            .unwrap()
            .values();
        targets.push(format!(
            "{}:9400",
            text(&networks.next().unwrap()["IPAddress"])
        ));
    }
    let config = json!({
        "global": { "scrape_interval": "2s", "evaluation_interval": "2s" },
        "rule_files": [repository("deploy/prometheus/alerts.yaml")],
        "scrape_configs": [{ "job_name": "gridseal", "static_configs": [{ "targets": targets }] }],
    });
    let dir = containers.network.dir();
    std::fs::write(dir.join("prometheus.yml"), config.to_string()).unwrap();
    let prometheus = (containers.run("prometheus"))
        .words("--config.file prometheus.yml --storage.tsdb.path tsdb --log.level error")
        .words("--web.listen-address 127.0.0.1:9090")
        .spawn();
    let query = async |expression: &str| {
        let curl = containers
            .run("curl")
            .words("--silent --noproxy * 127.0.0.1:9090/api/v1/query");
        let mut curl = curl
            .arg("--data-urlencode")
            .arg(format!("query={expression}"));
        let answer: Value = serde_json::from_slice(&curl.output().await.stdout).unwrap_or_default();
        answer["data"]["result"][0]["value"][1].clone()
    };

    // No other meter here uses this suite. The empty frame after theirs makes a refusal.
    let frames = "bench frames --dir bench --meters 4 --suite ban --output frames.json";
    containers.cli(frames).succeeds().await;
    std::os::unix::fs::symlink(repository("proto"), dir.join("proto")).unwrap();
    let ghz = containers
        .run("ghz")
        .words("--cacert operator/operator/ca.pem --total 60 --config");
    ghz.arg(repository("deploy/ghz/handshakes.json"))
        .succeeds()
        .await;
    (containers.run("grpcurl"))
        .words("-cacert operator/operator/ca.pem -import-path proto -proto gridseal/v1/meter.proto")
        .words("localhost:7402 gridseal.v1.MeterService/Exchange")
        .output()
        .await;

    let answered = r#"sum(gridseal_handshakes_total{suite="ban",outcome="answered"})"#;
    for (expression, expected) in [(r#"sum(up{job="gridseal"})"#, "5"), (answered, "64")] {
        eventually(&format!("{expression} is {expected}"), async || {
            query(expression).await == expected
        })
        .await;
    }
    let rules = std::fs::read_to_string(repository("deploy/prometheus/alerts.yaml")).unwrap();
    let metrics: BTreeSet<_> = rules
        .split(|c: char| !c.is_ascii_lowercase() && c != '_')
        .filter(|word| word.starts_with("gridseal_"))
        .collect();
    assert!(metrics.len() > 5);
    for metric in metrics {
        eventually(&format!("the rules' {metric} exists"), async || {
            query(metric).await.is_string()
        })
        .await;
    }
    prometheus.stop().await;
}
