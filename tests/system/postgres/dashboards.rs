//! The queries of the Grafana dashboards, against PostgreSQL and Prometheus.

use serde_json::{Value, json};

use crate::support::{Program, System, database, eventually, free_address, repository};

/// The text of `field` in every target, and of every variable that is a query, by title.
fn queries(dashboard: &str, field: &str) -> Vec<(String, String)> {
    let text = std::fs::read_to_string(repository("deploy/grafana").join(dashboard)).unwrap();
    let dashboard: Value = serde_json::from_str(&text).unwrap();
    let list = |value: &Value| value.as_array().unwrap().clone();
    let pair = |title: &Value, query: &Value| {
        (
            title.as_str().unwrap().to_owned(),
            query.as_str().unwrap().to_owned(),
        )
    };
    let mut queries = Vec::new();
    for panel in list(&dashboard["panels"]) {
        queries.extend(
            list(&panel["targets"])
                .iter()
                .map(|target| pair(&panel["title"], &target[field])),
        );
    }
    for variable in list(&dashboard["templating"]["list"]) {
        queries.extend(
            (variable["type"] == "query").then(|| pair(&variable["label"], &variable["query"])),
        );
    }
    queries
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_TEST_DATABASE_URL"]
async fn the_energy_dashboard_shows_what_the_meter_sent() {
    let system = System::start().await;
    let (meter, file) = (system.meter("m", "").await, system.path("m.csv"));
    let rows = "start,end,import_kWh,export_kWh\n2024-01-01T10:00Z,2024-01-01T10:15Z,1.5,0.25\n";
    std::fs::write(&file, rows).unwrap();
    meter.once("--input").arg(file).succeeds().await;
    system.summary_at("m", 2).await;

    let database = &system.databases["provider"];
    let as_grafana_does = [
        ("provider.", &format!("{}.", database.schema)[..]),
        ("${meter:sqlstring}", "'m'"),
        ("${zone:sqlstring}", "'UTC'"),
        (
            "$__timeFilter(time)",
            "time BETWEEN $__timeFrom() AND $__timeTo()",
        ),
        ("$__timeFrom()", "'2024-01-01T10:00:00Z'"),
        ("$__timeTo()", "'2024-01-01T11:00:00Z'"),
    ]
    .map(|(from, to)| (from, to.to_owned()));
    for (title, query) in queries("energy.json", "rawSql") {
        let query = as_grafana_does
            .iter()
            .fold(query, |query, (from, to)| query.replace(from, to));
        let printed = database::psql(database)
            .arg("--command")
            .arg(query)
            .succeeds()
            .await;
        let expected = match &title[..] {
            "Meter" => "m",
            "Imported" => "1.50",
            "Exported" => "0.25",
            "Import that is estimated" => "0.00",
            "Time without import data" => "2700",
            "The first 100 homes" => "m|1.50",
            _ => "|import|1.50",
        };
        assert!(printed.contains(expected), "{title}: {printed}");
    }
}

#[tokio::test]
#[ignore = "needs Prometheus and curl"]
async fn every_panel_of_the_operations_dashboard_has_data() {
    let (mut system, web) = (System::planned(), free_address());
    let mut targets = Vec::new();
    for name in system.cluster.names() {
        let address = free_address().to_string();
        let variable = format!("{name}/GRIDSEAL_MONITOR_LISTEN");
        system.cluster.environment.push((variable, address.clone()));
        targets.push(address);
    }
    system.cluster.start().await.unwrap();
    let config = json!({
        "global": { "scrape_interval": "1s" },
        "scrape_configs": [{ "job_name": "gridseal", "static_configs": [{ "targets": targets }] }],
    });
    std::fs::write(system.path("prometheus.yml"), config.to_string()).unwrap();
    let mut prometheus = Program::new("prometheus")
        .words("--config.file prometheus.yml --storage.tsdb.path tsdb --log.level error")
        .words(&format!("--web.listen-address {web}"));
    prometheus.0.current_dir(system.path(""));
    let _prometheus = prometheus.spawn();

    system.meter("m", "").await.send(0..3, "").succeeds().await;
    let noise = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    noise
        .send_to(b"noise", system.cluster.address("gateway").unwrap())
        .unwrap();
    for (title, query) in queries("operations.json", "expr") {
        let query = format!("query={}", query.replace("$__rate_interval", "5m"));
        eventually(&format!("{title} has data"), async || {
            let curl = format!("--silent --noproxy * {web}/api/v1/query --data-urlencode");
            let output = Program::new("curl").words(&curl).arg(&query).output().await;
            let answer: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
            answer["data"]["result"][0]["value"][1].is_string()
        })
        .await;
    }
}
