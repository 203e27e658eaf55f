//! Backups, the audit log, retention and erasure.

use std::os::unix::fs::PermissionsExt;

use gridseal_api::v1::{AuditEntry, Role};
use gridseal_store::Table;

use crate::support::{System, column, eventually};

#[tokio::test]
async fn every_service_comes_back_from_its_backup() {
    // Never on PostgreSQL, which has its own backups.
    let mut system = System::planned();
    system.cluster.start().await.unwrap();
    let meter = system.meter("m", "").await;
    meter.send(0..10, "").succeeds().await;
    system.summary_at("m", 10).await;
    system.stop("aggregator").await;
    meter.send(10..20, "").succeeds().await;

    system.cli("secrets phrase wrong").succeeds().await;
    let mut all = system.cli("backup --all --output . --passphrase-file phrase --json");
    let all = all.output().await;
    let written =
        serde_json::from_slice::<serde_json::Value>(&all.stdout).unwrap()["backups"].take();
    assert!(String::from_utf8_lossy(&all.stderr).contains("no new backup of aggregator"));
    assert!(!String::from_utf8_lossy(&all.stderr).contains("unencrypted"));
    assert_eq!(all.status.code(), Some(1));
    let names = ["gateway", "aggregator", "provider", "ca", "registry"];
    assert_eq!(column(&written, "service"), names);
    let gateways = std::fs::read(system.path("gateway.backup")).unwrap();
    assert_eq!(written[0]["bytes"], gateways.len());
    assert!(!String::from_utf8_lossy(&gateways).contains("gateway store"));
    for source in [
        "provider --output one",
        "--dir aggregator --output aggregator.backup",
    ] {
        assert_eq!(system.cli("backup").words(source).succeeds().await, "");
    }
    for (words, refusal) in [
        ("gateway.backup", "is encrypted"),
        ("gateway.backup --passphrase-file wrong", "does not open"),
        (
            "aggregator.backup --passphrase-file phrase",
            "is not encrypted",
        ),
    ] {
        system
            .cli("restore --dir new")
            .words(words)
            .fails(&[refusal])
            .await;
    }
    assert_eq!(
        std::fs::metadata(system.path("ca.backup"))
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    system
        .cli("restore aggregator.backup --dir gateway")
        .fails(&["not empty"])
        .await;
    system.cluster.stop().await;
    system.unpack("aggregator").await;
    for name in names.into_iter().filter(|name| *name != "aggregator") {
        std::fs::remove_dir_all(system.path(name)).unwrap();
        let restore = format!("restore {name}.backup --dir {name} --passphrase-file phrase");
        system.cli(&restore).succeeds().await;
    }

    system.cluster.start().await.unwrap();
    for name in names {
        let log = system.cli("audit list --service").arg(name).json().await;
        let mut entries = log["entries"].as_array().unwrap().iter();
        let backup = entries
            .find(|entry| entry["action"] == "backup.create")
            .expect(name);
        let by = if name == "aggregator" {
            "local/uid-"
        } else {
            "admin/admin"
        };
        assert!(
            backup["actor"].as_str().unwrap().starts_with(by),
            "{backup}"
        );
    }
    let logs = system.cli("audit verify").json().await["logs"].take();
    assert_eq!(
        column(&logs, "log"),
        ["registry", "provider", "ca", "gateway", "aggregator"]
    );
    meter.send(20..30, "").succeeds().await;
    system.summary_at("m", 30).await;
    system.meter("new", "").await.once("").succeeds().await;
}

#[tokio::test]
async fn a_full_backup_replaces_none_and_restores_where_a_start_on_an_empty_disk_failed() {
    let mut system = System::planned();
    system.cluster.start().await.unwrap();
    let token = system.cli("service replace gateway").succeeds().await;
    system.stop("gateway").await;
    let serve = |flags: &str| {
        let listen = system.cluster.address("gateway").unwrap();
        system.cli(&format!(
            "serve gateway --dir gateway --listen {listen} {flags}"
        ))
    };
    let with_token = format!("--token {token}");
    let gateway = serve(&with_token).spawn();
    eventually("it has joined again", async || {
        system.status("gateway").await["healthy"] == true
    })
    .await;

    let mut runs = Vec::new();
    for _ in 0..2 {
        let all = system.cli("backup --all --json").output().await;
        assert!(all.status.success());
        assert!(String::from_utf8_lossy(&all.stderr).contains("private keys unencrypted"));
        let written =
            serde_json::from_slice::<serde_json::Value>(&all.stdout).unwrap()["backups"].take();
        for row in written.as_array().unwrap() {
            let file = std::fs::metadata(system.path(row["file"].as_str().unwrap()));
            assert_eq!(row["bytes"], file.unwrap().len());
        }
        runs.push(column(&written, "file"));
    }
    assert_eq!(runs[0].len(), 5);
    assert!(runs[0].iter().all(|file| !runs[1].contains(file)));
    assert!(runs[0][0].starts_with("backup-2") && runs[0][0].ends_with("/gateway.backup"));

    gateway.stop().await;
    system.wipe("gateway");
    let remedies = ["already been used", "gridseal restore", "service replace"];
    for (flags, says) in [(&with_token[..], &remedies[..]), ("", &["token"][..])] {
        serve(flags).fails(says).await;
        let left = std::fs::read_dir(system.path("gateway")).unwrap();
        assert_eq!(left.count(), 0);
    }
    let restore = system.cli("restore --dir gateway").arg(&runs[0][0]);
    restore.succeeds().await;
    let _gateway = serve(&with_token).spawn();
    system.meter("m", "").await.send(0..1, "").succeeds().await;
    system.summary_at("m", 1).await;
}

#[tokio::test]
async fn the_audit_log_says_who_did_what_and_shows_tampering() {
    let mut system = System::start().await;
    let as_them = system.person("them", "operator").await;
    system.meter("m", "").await.send(0..1, "").succeeds().await;
    system.summary_at("m", 1).await;
    system.back_up("registry").await;
    system
        .cli("command send m disconnect")
        .words(&as_them)
        .succeeds()
        .await;
    system
        .cli("meter revoke m")
        .words(&as_them)
        .succeeds()
        .await;

    let entries = system.cli("audit list").json().await["entries"].clone();
    let about_m = entries
        .as_array()
        .unwrap()
        .iter()
        .filter(|entry| entry["subject"] == "m");
    let deeds: Vec<_> = about_m
        .map(|entry| format!("{} {}", entry["actor"], entry["action"]).replace('"', ""))
        .collect();
    assert_eq!(
        deeds,
        [
            "admin/admin meter.add",
            "meter/m meter.enroll",
            "operator/them meter.revoke",
            "operator/them command.send"
        ]
    );
    let head = column(&system.cli("audit verify").json().await["logs"], "hash").remove(0);
    system
        .cli("audit verify --expect")
        .arg(&head)
        .succeeds()
        .await;

    system.stop("provider").await;
    let store = system.store(Role::Provider, "provider", "provider");
    let blame = store.write(|txn| {
        let (log, first) = (Table::<AuditEntry>::new("audit"), 1u64.to_be_bytes());
        let entry = txn.get(&log, first)?.unwrap();
        txn.put(
            &log,
            first,
            &AuditEntry {
                actor: "admin/admin".into(),
                ..entry
            },
        );
        anyhow::Ok(())
    });
    blame.await.unwrap();
    drop(store);
    system.launch("provider").await;
    system
        .cli("audit verify")
        .fails(&["log of provider has been changed after entry 0"])
        .await;
    system.restore("registry").await;
    system
        .cli("audit verify --service registry --expect")
        .arg(&head)
        .fails(&["rewritten, cut or restored"])
        .await;
}

#[tokio::test]
async fn erasure_takes_one_customers_data_and_retention_everyones_old_data() {
    let mut system = System::start().await;
    for name in ["m", "m2"] {
        let meter = system.meter(name, "").await;
        meter.command("alarm tamper").succeeds().await;
        meter.send(0..700, "").succeeds().await;
        system.summary_at(name, 700).await;
        system
            .cli(&format!("command send {name} read-now"))
            .succeeds()
            .await;
    }
    system.drained().await;
    system.cli("readings erase m").fails(&["--yes"]).await;
    assert_eq!(
        system.cli("readings erase m --yes").json().await["erased_readings"],
        700
    );
    system.summary_at("m", 0).await;
    system.summary_at("m2", 700).await;
    assert_eq!(
        column(&system.cli("alarms list").json().await["alarms"], "meter"),
        ["m2"]
    );
    assert_eq!(
        column(
            &system.cli("command list").json().await["commands"],
            "meter"
        ),
        ["m2"]
    );

    system
        .cluster
        .environment
        .push(("GRIDSEAL_RETENTION".into(), "1h".into()));
    system.stop("provider").await;
    system.launch("provider").await;
    eventually("the old readings are gone", async || {
        system.cli("readings summary m2").json().await["readings"] == 0
    })
    .await;
    assert_eq!(
        column(&system.cli("alarms list").json().await["alarms"], "meter"),
        ["m2"]
    );
}
