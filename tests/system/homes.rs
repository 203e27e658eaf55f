//! Attributes and tenants, and finding the meters that have gone silent.

use std::fs;

use gridseal_api::v1::Role;
use serde_json::{Value, json};

use crate::support::{System, column, eventually, free_address, http};

async fn names(system: &System, flags: &str) -> Vec<String> {
    column(
        &system.cli("meter list").words(flags).json().await["meters"],
        "name",
    )
}

async fn attributes(system: &System, meter: &str) -> Value {
    system.cli("meter show").arg(meter).json().await["attributes"].take()
}

#[tokio::test]
async fn an_import_keeps_other_columns_and_an_export_of_them_can_be_imported() {
    let system = System::start().await;
    let table = "Name;Address;Connection No.;Phone;Token;Tenant;Moved in;\n\
                 a;\"1 Mill Lane\nLeeds\";007;+44 113;gs1_x;Ann Öst;2024-01-15;x\n\
                 b;=2+3;;;;;;\n\
                 c;;;;;Cy;;\n";
    fs::write(system.path("meters.csv"), table).unwrap();
    let import = system.cli("meter import meters.csv --output tokens.csv");
    let said = import.fails(&["some rows were refused"]).await;
    for words in [
        "kept as attributes: address, connection_no, phone\n",
        "left out: Token, number 8, which has no header\n",
        "line 5: a tenant needs a date",
    ] {
        assert!(said.contains(words), "{said}");
    }
    let kept = json!({"address": "1 Mill Lane, Leeds", "connection_no": "007", "phone": "+44 113"});
    assert_eq!(attributes(&system, "a").await, kept);
    for (flags, found) in [
        ("--search MILL", "a"),
        ("--search öst", "a"),
        ("--attribute connection_no=007", "a"),
        ("--attribute connection_no=", "b"),
    ] {
        assert_eq!(names(&system, flags).await, [found], "{flags}");
    }
    assert!(
        names(&system, "--attribute connection_no=7")
            .await
            .is_empty()
    );

    let csv = system.cli("meter list --format csv").succeeds().await;
    let lines: Vec<_> = csv.lines().collect();
    assert!(
        lines[0].ends_with(
            ",tenant,moved_in,never_disconnect,attribute.address,attribute.connection_no,attribute.phone"
        )
    );
    assert!(
        lines[1].ends_with(",Ann Öst,2024-01-15,false,\"1 Mill Lane, Leeds\",007,'+44 113"),
        "{csv}"
    );
    assert!(lines[2].ends_with(",,,false,'=2+3,,"), "{csv}");
    fs::write(
        system.path("edited.csv"),
        csv.replace("'=2+3", "2 Mill Lane"),
    )
    .unwrap();
    for (flags, address) in [
        ("--dry-run", "=2+3"),
        ("--output tokens.csv", "2 Mill Lane"),
    ] {
        let again = system
            .cli("meter import edited.csv")
            .words(flags)
            .json()
            .await;
        assert_eq!(
            (&again["existing"], &again["updated"]),
            (&json!(2), &json!(1))
        );
        assert_eq!(
            attributes(&system, "b").await,
            json!({ "address": address })
        );
    }
    assert_eq!(attributes(&system, "a").await, kept);
}

#[tokio::test]
async fn details_outlast_swaps_and_moves_stay_at_the_registry_and_can_be_erased() {
    let mut system = System::start().await;
    let meter = system
        .meter("m", "--attribute address=Quince-Court --attribute floor=2")
        .await;
    for words in [
        "tenant move-in m Zebedee --on 2024-01-01",
        "tenant move-in m Yolanda --on 2024-06-01",
        "meter set-attributes m Floor= ean=871",
        "meter move m --station aggregator",
    ] {
        system.cli(words).succeeds().await;
    }
    meter.send(0..1, "").succeeds().await;
    system.summary_at("m", 1).await;
    system.cli("meter replace m").succeeds().await;
    system.kill("registry").await;
    system.launch("registry").await;
    assert_eq!(
        attributes(&system, "m").await,
        json!({"address": "Quince-Court", "ean": "871"})
    );

    let mut elsewhere = system.cli("audit list --service registry").succeeds().await;
    assert!(
        elsewhere.contains("tenant.move-in") && elsewhere.contains("ean -floor"),
        "{elsewhere}"
    );
    for name in ["ca", "gateway", "aggregator", "provider", "registry"] {
        let backup = fs::read(system.back_up(name).await).unwrap();
        let holds = |text: &str| {
            [text.to_owned(), hex::encode(text)]
                .iter()
                .any(|form| String::from_utf8_lossy(&backup).contains(form))
        };
        assert_eq!(
            [holds("Quince"), holds("Zebedee")],
            [name == "registry"; 2],
            "{name}"
        );
        elsewhere += &system.log(name);
    }
    assert!(!elsewhere.contains("Quince") && !elsewhere.contains("Zebedee"));

    let erase = |flags| system.cli("meter erase-details m").words(flags);
    erase("").fails(&["--yes"]).await;
    erase("--yes --tenant Zeb")
        .fails(&["no tenant of that name"])
        .await;
    erase("--yes --tenant=")
        .fails(&["no tenant of that name"])
        .await;
    erase("--yes --tenant Zebedee").succeeds().await;
    let tenancies = async || system.cli("tenant list m").json().await["tenancies"].take();
    assert_eq!(
        column(&tenancies().await, "tenant"),
        ["(erased)", "Yolanda"]
    );
    erase("--yes").succeeds().await;
    assert_eq!(
        (attributes(&system, "m").await, tenancies().await),
        (json!({}), json!([]))
    );
}

#[tokio::test]
async fn a_tenancy_can_be_corrected_and_a_slip_changes_none() {
    let system = System::start().await;
    system.cli("meter add m").succeeds().await;
    let tenant = |words| system.cli("tenant").words(words);
    tenant("move-out m --on 2024-01-01")
        .fails(&["nobody has moved in"])
        .await;
    for words in [
        "move-in m Bob --on 2024-03-01",
        "move-in m Anm --on 2024-01-01",
        "move-in m Ann --on 2024-01-01",
        "move-out m --on 2024-02-10",
        "undo m --on 2024-02-10",
        "move-out m --on 2024-02-20",
    ] {
        tenant(words).succeeds().await;
    }
    for (words, why) in [
        (
            "move-in m Bob --on 2024-03-02",
            "already recorded on 2024-03-01",
        ),
        (
            "move-out m --on 2024-02-19",
            "already recorded on 2024-02-20",
        ),
        (
            "move-out m --on 2024-03-01",
            "a tenant moves in on 2024-03-01",
        ),
        ("undo m --on 2024-02-10", "nobody moved in or out"),
        ("move-in m Cy --on 0024-05-01", "is not a date"),
        ("list n", "no meter"),
    ] {
        tenant(words).fails(&[why]).await;
    }
    assert_eq!(
        tenant("list m").json().await["tenancies"],
        json!([
            {"from": "2024-01-01", "to": "2024-02-20", "vacant": false, "tenant": "Ann"},
            {"from": "2024-02-20", "to": "2024-03-01", "vacant": true, "tenant": null},
            {"from": "2024-03-01", "to": null, "vacant": false, "tenant": "Bob"},
        ])
    );
}

#[tokio::test]
async fn meters_with_the_largest_details_are_imported_and_listed_and_larger_ones_refused() {
    let system = System::start().await;
    let header: String = (0..32).map(|n| format!(",{n:a>64}")).collect();
    let cells = format!(",{}", "x".repeat(256)).repeat(32);
    let rows: String = (0..450).map(|n| format!("m{n:03}{cells}\n")).collect();
    fs::write(system.path("meters.csv"), format!("name{header}\n{rows}")).unwrap();
    system
        .cli("meter import meters.csv --output tokens.csv")
        .succeeds()
        .await;
    let all: Vec<_> = (0..450).map(|n| format!("m{n:03}")).collect();
    assert_eq!(names(&system, "").await, all);

    system
        .cli("meter set-attributes m000 one=more")
        .fails(&["at most 32 attributes"])
        .await;
    let long = "x".repeat(257);
    system
        .cli(&format!("meter add n --attribute a={long}"))
        .fails(&["at most 256 bytes"])
        .await;
    system
        .cli(&format!("tenant move-in m000 {long} --on 2024-01-01"))
        .fails(&["at most 128 bytes"])
        .await;
}

#[tokio::test]
async fn silent_meters_are_listed_by_page_and_counted_at_every_provider() {
    let (mut system, monitor) = (
        System::with(&[("SILENT_AFTER", "1s")]).await,
        free_address().to_string(),
    );
    for (name, setting, value) in [
        ("patient", "SILENT_AFTER", "1h"),
        ("watched", "MONITOR_LISTEN", &monitor),
    ] {
        system
            .cluster
            .environment
            .push((format!("{name}/GRIDSEAL_{setting}"), value.to_owned()));
        system.add(Role::Provider, name, "").await;
    }
    let began = jiff::Timestamp::now().as_second();
    for (name, provider) in [
        ("a", "watched"),
        ("b", "patient"),
        ("c", "provider"),
        ("revoked", "watched"),
    ] {
        let meter = system.meter(name, &format!("--provider {provider}")).await;
        meter.send(0..1, "").succeeds().await;
        system.summary_at(name, 1).await;
    }
    system.meter("never-heard", "--provider watched").await;
    system
        .cli("meter add invited --provider watched")
        .succeeds()
        .await;
    let silent = async |expected: &[&str]| names(&system, "--silent").await == expected;
    eventually("they are missed", async || {
        silent(&["a", "c", "never-heard", "revoked"]).await
    })
    .await;
    system.cli("meter revoke revoked").succeeds().await;
    assert_eq!(names(&system, "--silent --limit 2").await, ["a", "c"]);
    let rest = system.cli("meter list --silent --after c").json().await["meters"].take();
    assert_eq!(
        (column(&rest, "name"), &rest[0]["last_seen"]),
        (vec!["never-heard".to_owned()], &Value::Null)
    );
    let heard = system.cli("meter show b").json().await;
    let last_seen: jiff::Timestamp = heard["last_seen"].as_str().unwrap().parse().unwrap();
    assert!(
        last_seen.as_second() >= began && heard["silent"] == false,
        "{heard}"
    );
    eventually("the gauge has them", async || {
        let metrics = http::get(&monitor, "/metrics").await.1;
        let is_it = |line: &str| {
            line.starts_with("gridseal_meters{")
                && line.contains("\"silent\"")
                && line.ends_with(" 2")
        };
        metrics.lines().any(is_it)
    })
    .await;

    // A list of the silent would be wrong without one of the providers; a plain one is only poorer.
    system.stop("watched").await;
    system
        .cli("meter list --silent")
        .fails(&["cannot ask watched"])
        .await;
    let all = system.cli("meter list").json().await["meters"].take();
    assert_eq!(
        [&all[0]["silent"], &all[1]["silent"], &all[2]["silent"]],
        [&Value::Null, &json!(false), &json!(true)]
    );
}

#[tokio::test]
async fn an_export_of_readings_has_the_attributes_that_are_asked_for() {
    let system = System::start().await;
    for (name, flags) in [("a", "--attribute ean==871 --attribute phone=1"), ("b", "")] {
        system
            .meter(name, flags)
            .await
            .send(0..1, "")
            .succeeds()
            .await;
        system.summary_at(name, 1).await;
    }
    let export = |flags| {
        system
            .cli("readings export --all --attribute EAN")
            .words(flags)
    };
    let csv = export("--by day").succeeds().await;
    let last_cells: Vec<_> = csv
        .lines()
        .flat_map(|line| line.rsplit(',').next())
        .collect();
    assert_eq!(last_cells, ["attribute.ean", "'=871", ""]);
    let lines = export("--format jsonl").succeeds().await;
    let found: Vec<_> = lines
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap()["attributes"].take())
        .collect();
    assert_eq!(found, [json!({"ean": "=871"}), json!({"ean": null})]);
    export("--format nem12")
        .fails(&["only CSV and JSON Lines"])
        .await;
}
