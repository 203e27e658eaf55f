//! A failure is one line, which names the cause and what to do.

use crate::support::{Meter, Program, System};

async fn one_line(program: Program, expected: &[&str]) {
    let stderr = program.fails(expected).await;
    assert_eq!(stderr.lines().count(), 1, "{stderr}");
}

#[tokio::test]
async fn a_port_or_a_directory_in_use() {
    let system = System::start().await;
    let taken = system.cluster.address("gateway").unwrap();
    one_line(
        system.cli(&format!("serve ca --dir other --listen {taken}")),
        &[&taken.to_string(), "in use", "choose another port"],
    )
    .await;
    one_line(
        system.cli(&format!("dev --dir other --base-port {}", taken.port())),
        &["in use", "choose another port"],
    )
    .await;
    one_line(
        system.cli("serve gateway --dir gateway --listen 127.0.0.1:0"),
        &["gateway is in use by another process", "stop that one"],
    )
    .await;
}

#[tokio::test]
async fn a_missing_file() {
    let system = System::start().await;
    one_line(
        system.cli("status --context nowhere.toml"),
        &["nowhere.toml", "No such file", "gridseal login"],
    )
    .await;
    one_line(
        system.cli("serve ca --dir new --config nowhere.toml"),
        &["nowhere.toml", "No such file", "--config"],
    )
    .await;
    one_line(
        system.cli("serve ca --dir new --listen 127.0.0.1:0 --passphrase-file nowhere"),
        &["nowhere", "--passphrase-file"],
    )
    .await;
    one_line(
        system.cli("serve gateway --dir new --listen 127.0.0.1:0 --token-file nowhere"),
        &["nowhere", "--token-file"],
    )
    .await;
    one_line(
        Meter::at(system.path("nowhere")).once(""),
        &["meter.key is missing", "gridseal-meter enroll"],
    )
    .await;
    one_line(
        system.meter("m", "").await.once("--input nowhere.csv"),
        &["nowhere.csv", "No such file", "check the path"],
    )
    .await;
}

#[tokio::test]
async fn a_token_that_is_spent_expired_cut_or_for_something_else() {
    let system = System::start().await;
    let (first, second) = (
        Meter::at(system.path("first")),
        Meter::at(system.path("second")),
    );
    let token = system.cli("meter add m").succeeds().await;
    first.enroll(&token).succeeds().await;
    one_line(
        second.enroll(&token),
        &["already been used", "ask an operator for a new one"],
    )
    .await;
    one_line(
        second.enroll(&token[..40]),
        &["not a join token", "copy all of it"],
    )
    .await;
    one_line(
        system.cli("login --dir person --token").arg(&token),
        &["enrols a meter", "gridseal operator add"],
    )
    .await;

    let other = system.cli("meter add other").succeeds().await;
    one_line(
        first.enroll(&other).arg("--replace"),
        &["is for \"other\"", "another --dir"],
    )
    .await;
    Meter::at(system.path("other"))
        .enroll(&other)
        .succeeds()
        .await;

    let brief = system
        .cli("meter add brief --token-lifetime 1s")
        .succeeds()
        .await;
    one_line(
        first.enroll(&brief),
        &["already holds the meter \"m\"", "another --dir"],
    )
    .await;
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    one_line(
        second.enroll(&brief),
        &["has expired", "ask an operator for a new one"],
    )
    .await;
}

#[tokio::test]
async fn an_unreachable_service() {
    let mut system = System::start().await;
    let meter = system.meter("m", "").await;
    let token = system.cli("meter add late").succeeds().await;
    let gateway_token = system
        .cli("service add gateway late --address 127.0.0.1:1")
        .succeeds()
        .await;
    system.cluster.stop().await;

    let remedy = "check that it is running";
    one_line(
        system.cli("meter add other"),
        &["cannot reach the registry at 127.0.0.1:", "refused", remedy],
    )
    .await;
    one_line(
        system.cli("readings summary m"),
        &["cannot reach the provider at 127.0.0.1:", remedy],
    )
    .await;
    one_line(
        Meter::at(system.path("late")).enroll(&token),
        &["cannot reach the registry", remedy],
    )
    .await;
    let join = system
        .cli("serve gateway --dir late-gateway --listen 127.0.0.1:0 --join-timeout 1s --token");
    one_line(
        join.arg(gateway_token),
        &["cannot reach the registry", remedy],
    )
    .await;
    for transport in ["udp", "grpc"] {
        let flags = format!("--transport {transport}");
        let stderr = meter
            .fails_to_send(0..1, &flags, 2, &["cannot reach the station", remedy])
            .await;
        assert_eq!(stderr.lines().count(), 1, "{stderr}");
    }
    assert_eq!(system.status("gateway").await["healthy"], false);
}

#[tokio::test]
async fn flags_beat_variables_which_beat_the_file_and_an_unknown_key_is_an_error() {
    let system = System::planned();
    std::fs::write(
        system.path("ca.toml"),
        "dir = 'new'\nlisten = '127.0.0.1:0'\npassphrase_file = 'from-file'\n",
    )
    .unwrap();
    let serve = |flags: &str, variable: Option<&str>| {
        let mut program = system.cli("serve ca --config ca.toml").words(flags);
        program
            .0
            .envs(variable.map(|value| ("GRIDSEAL_PASSPHRASE_FILE", value)));
        program
    };
    one_line(serve("", None), &["cannot read from-file"]).await;
    one_line(
        serve("", Some("from-variable")),
        &["cannot read from-variable"],
    )
    .await;
    one_line(
        serve("--passphrase-file from-flag", Some("from-variable")),
        &["cannot read from-flag"],
    )
    .await;
    std::fs::write(
        system.path("ca.toml"),
        "dir = 'new'\nlisen = '127.0.0.1:0'\n",
    )
    .unwrap();
    one_line(serve("", None), &["ca.toml", "`lisen` is not a setting"]).await;
}

#[tokio::test]
async fn a_mistyped_name_a_cut_list_and_a_running_provider() {
    let mut system = System::planned();
    system.cluster.start().await.unwrap();
    one_line(system.cli("alarms list nosuch"), &["nosuch"]).await;
    for flag in ["--station", "--provider"] {
        let list = system.cli("meter list").arg(flag).arg("gatway");
        one_line(list, &["no service", "gatway"]).await;
    }
    let migrate = "migrate --dir provider --database-url postgres://localhost/unused";
    let said = system
        .cli(migrate)
        .fails(&["in use by another process"])
        .await;
    assert!(!said.contains("only a registry"), "{said}");

    let meter = system.meter("m", "").await;
    assert_eq!(
        system.cli("alarms list m").json().await["alarms"],
        serde_json::json!([])
    );
    for kind in ["tamper", "power-lost"] {
        meter.command(&format!("alarm {kind}")).succeeds().await;
    }
    meter.once("").succeeds().await;
    let says_more = async |limit: u32| {
        let output = system
            .cli(&format!("alarms list m --limit {limit}"))
            .output()
            .await;
        String::from_utf8_lossy(&output.stderr).contains("raise --limit")
    };
    crate::support::eventually("the list is cut", async || says_more(1).await).await;
    assert!(!says_more(100).await);
}

#[tokio::test]
async fn a_failure_keeps_its_exit_code_when_nobody_reads_it() {
    use crate::support::{GRIDSEAL, METER};
    for (path, words) in [
        (GRIDSEAL, "status --context nowhere.toml"),
        (METER, "inspect nowhere.csv"),
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let status = Program::new(path)
            .words(words)
            .0
            .stderr(writer)
            .status()
            .await;
        assert_eq!(status.unwrap().code(), Some(1));
    }
}
