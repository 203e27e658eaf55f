//! Getting meters in: many at once, and over a line that breaks.

use std::collections::HashSet;
use std::net::SocketAddr;

use gridseal_api::v1::{JoinToken, Role};
use gridseal_protocol::Serial;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy};
use tokio::net::{TcpListener, TcpStream};

use crate::support::{Meter, System, column, eventually, insider};

fn tokens(system: &System) -> Vec<(String, String)> {
    let text = std::fs::read_to_string(system.path("tokens.csv")).unwrap();
    text.lines()
        .skip(1)
        .map(|line| line.rsplit_once(',').unwrap())
        .map(|(name, token)| (name.into(), token.into()))
        .collect()
}

#[tokio::test]
async fn ten_thousand_meters_are_added_from_one_file() {
    let system = System::start().await;
    let rows: String = (0..10_000)
        .map(|n| format!("meter-{n:05},{}\n", ["peas", "laka", "salem", "ban"][n % 4]))
        .collect();
    std::fs::write(system.path("meters.csv"), format!("name,suite\n{rows}")).unwrap();
    assert_eq!(
        system
            .cli("meter import meters.csv --output tokens.csv")
            .json()
            .await["added"],
        10_000
    );

    let tokens = tokens(&system);
    assert_eq!(
        tokens
            .iter()
            .map(|(_, token)| token)
            .collect::<HashSet<_>>()
            .len(),
        10_000
    );
    assert_eq!(
        system.cli("meter list").json().await["meters"]
            .as_array()
            .unwrap()
            .len(),
        10_000
    );
    let page = system
        .cli("meter list --search R-0999 --after meter-09994 --limit 2")
        .json()
        .await;
    assert_eq!(
        column(&page["meters"], "name"),
        ["meter-09995", "meter-09996"]
    );

    let last = Meter::at(system.path("last"));
    last.enroll(&tokens[9999].1).succeeds().await;
    last.send(0..3, "").succeeds().await;
    system.summary_at("meter-09999", 3).await;
    assert_eq!(
        column(
            &system.cli("meter list --standing enrolled").json().await["meters"],
            "suite"
        ),
        ["ban"]
    );
}

#[tokio::test]
async fn an_import_reports_by_line_and_can_be_tried_and_repeated() {
    let system = System::start().await;
    let file = "\u{feff}New meters\r\n\r\nMeter ID;Suite;Gateway;Groups\r\none;LAKA;;north south\r\ntwo;rsa;;\r\n=three;;;\r\none;;;\r\nfour;;nowhere;\r\n";
    std::fs::write(system.path("meters.csv"), file).unwrap();
    let import = async |flags| {
        system
            .cli("meter import meters.csv")
            .words(flags)
            .try_json()
            .await
    };

    let dry = import("--dry-run").await;
    assert_eq!(
        dry["errors"]
            .as_array()
            .unwrap()
            .iter()
            .map(|error| error["line"].as_u64().unwrap())
            .collect::<Vec<_>>(),
        [5, 7, 8]
    );
    assert_eq!(
        (&dry["added"], system.cli("meter list").json().await),
        (&json!(2), json!({ "meters": [] }))
    );
    assert_eq!(import("--output tokens.csv").await["errors"], dry["errors"]);
    assert_eq!(
        system.cli("meter show one").json().await["groups"],
        json!(["north", "south"])
    );

    let again = import("--output tokens.csv").await;
    assert_eq!(
        (&again["added"], &again["existing"]),
        (&json!(0), &json!(2))
    );
    let tokens = tokens(&system);
    assert_eq!(
        tokens.iter().map(|(name, _)| name).collect::<Vec<_>>(),
        ["one", "'=three", "one", "'=three"]
    );
    Meter::at(system.path("one"))
        .enroll(&tokens[0].1)
        .succeeds()
        .await;
    Meter::at(system.path("twin"))
        .enroll(&tokens[2].1)
        .fails(&["already been used"])
        .await;
}

/// Passes one connection on to `server`, and breaks it after so many bytes up or down.
async fn breaking_line(server: SocketAddr, up: u64, down: u64) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        let (mut near, mut far) = (
            listener.accept().await.unwrap().0,
            TcpStream::connect(server).await.unwrap(),
        );
        let ((from_meter, mut to_meter), (from_server, mut to_server)) =
            (near.split(), far.split());
        let (mut from_meter, mut from_server) = (from_meter.take(up), from_server.take(down));
        tokio::select! {
            _ = copy(&mut from_meter, &mut to_server) => {}
            _ = copy(&mut from_server, &mut to_meter) => {}
        }
        let _ = to_meter.shutdown().await;
    });
    address
}

#[tokio::test]
async fn an_enrolment_cut_off_anywhere_succeeds_on_retry_and_for_nobody_else() {
    let system = System::start().await;
    let registry = system.cluster.address("registry").unwrap();
    let mut answers_lost = 0;
    for cut_going_up in [true, false] {
        for bytes in (0..).step_by(200) {
            let name = format!("m-{cut_going_up}-{bytes}");
            let token: JoinToken = system
                .cli("meter add")
                .arg(&name)
                .succeeds()
                .await
                .parse()
                .unwrap();
            let (up, down) = if cut_going_up {
                (bytes, u64::MAX)
            } else {
                (u64::MAX, bytes)
            };
            let broken = JoinToken {
                address: breaking_line(registry, up, down).await.to_string(),
                ..token.clone()
            };
            if gridseal_meter::enroll(&system.path(&name), &broken, false)
                .await
                .is_ok()
            {
                break;
            }
            if system.cli("meter show").arg(&name).json().await["standing"] == "enrolled" {
                answers_lost += 1;
                gridseal_meter::enroll(&system.path("thief"), &token, false)
                    .await
                    .unwrap_err();
            }
            assert_eq!(
                gridseal_meter::enroll(&system.path(&name), &token, false)
                    .await
                    .unwrap(),
                name
            );
            gridseal_meter::enroll(&system.path("thief"), &token, false)
                .await
                .unwrap_err();
            Meter::at(system.path(&name)).once("").succeeds().await;
        }
    }
    assert!(
        answers_lost > 0,
        "no cut fell between the registry's commit and the meter's"
    );
}

#[tokio::test]
async fn a_token_outlasts_an_absent_ca_and_is_stored_only_as_a_hash() {
    let mut system = System::start().await;
    let (meter, token) = (
        Meter::at(system.path("m")),
        system.cli("meter add m").succeeds().await,
    );
    system.kill("ca").await;
    meter.enroll(&token).fails(&["CA"]).await;
    system.launch("ca").await;
    meter.enroll(&token).succeeds().await;

    let stored = hex::encode(std::fs::read(system.back_up("registry").await).unwrap());
    let secret = token.parse::<JoinToken>().unwrap().secret;
    // A dump of PostgreSQL spells bytes out in hex.
    let holds = |bytes: &[u8]| {
        stored.contains(&hex::encode(bytes)) || stored.contains(&hex::encode(hex::encode(bytes)))
    };
    assert!(
        holds(&gridseal_api::hash_secret(&secret)) && !holds(&secret) && !holds(token.as_bytes())
    );
}

#[tokio::test]
async fn a_login_into_a_used_directory_keeps_the_earlier_one() {
    let system = System::start().await;
    let as_newest = system.person("boss", "admin").await;
    let token = system
        .cli("operator add clerk --role read-only")
        .succeeds()
        .await;
    let login = system
        .cli("login --dir boss --token")
        .arg(token)
        .output()
        .await;
    assert!(login.status.success());

    let said = String::from_utf8(login.stderr).unwrap();
    let (_, rest) = said.split_once("as admin/boss, is now ").expect(&said);
    let kept = rest.lines().next().unwrap();
    let add = |flag: &str| system.cli("meter add flat-1").words(flag);
    add(&as_newest).fails(&["read-only/clerk"]).await;
    add("--context").arg(kept).succeeds().await;
}

#[tokio::test]
async fn only_a_meter_that_has_never_enrolled_is_removed_and_its_name_begins_anew() {
    let mut system = System::start().await;
    let add = "meter add m --group north --attribute address=wrong";
    let token = system.cli(add).succeeds().await;
    system.stop("gateway").await;
    assert_eq!(system.cli("meter remove m").json().await["removed"], "m");
    system.cli("meter remove m").fails(&["no meter"]).await;
    // It catches up across the place that the meter had among the changes.
    system.launch("gateway").await;
    let early = Meter::at(system.path("early"));
    early.enroll(&token).fails(&["withdrawn"]).await;

    let fresh = system.cli("meter add m").succeeds().await;
    early.enroll(&token).fails(&["withdrawn"]).await;
    assert!(
        !system
            .cli("meter show m")
            .succeeds()
            .await
            .contains("wrong")
    );
    system.back_up("registry").await;
    let meter = Meter::at(system.path("m"));
    meter.enroll(&fresh).succeeds().await;
    meter.send(0..2, "").succeeds().await;
    system.summary_at("m", 2).await;

    system.meter("old", "").await;
    for words in ["meter show old", "meter revoke old", "meter replace old"] {
        system.cli(words).succeeds().await;
        let remove = system.cli("meter remove old");
        remove.fails(&["has enrolled", "meter revoke"]).await;
    }
    let mark = system.cli("meter add clinic --never-disconnect");
    mark.succeeds().await;
    let remove = system.cli("meter remove clinic");
    remove.fails(&["allow-disconnect"]).await;

    // This registry has forgotten the enrolment, whose certificate must not outlast the name.
    let serial = system.cli("meter show m").json().await["serial"].take();
    system.restore("registry").await;
    system.cli("meter remove m").succeeds().await;
    let serial = hex::decode(serial.as_str().unwrap()).unwrap();
    let serial = Serial::from_bytes(&serial).unwrap();
    eventually("it is on the list", async || {
        let node = insider(&system, Role::Registry, "registry").await;
        node.shutdown().cancel();
        node.revocations().contains(serial)
    })
    .await;
    let log = system.cli("audit list --service registry").succeeds().await;
    assert_eq!(log.matches("meter.remove").count(), 2);
}
