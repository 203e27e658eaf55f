//! Each family of meter, from its port to the provider.

#[path = "../../../crates/ports/tests/ports/frames.rs"]
pub(crate) mod frames;
mod modbus;
mod samples;

use std::fs::{self, File};

use serde_json::Value;

use self::frames::{AUTH_KEY, FAMILIES, KEY, noise};
use crate::support::p1::Cable;
use crate::support::{METER, Program, System, eventually};

/// The milliwatt-hours of each total of `quantity` at the provider, or else of each tariff, in order.
async fn registers(system: &System, meter: &str, quantity: &str) -> Vec<u64> {
    let list = system.cli("readings list").arg(meter).try_json().await;
    let rows = list["readings"].as_array().into_iter().flatten();
    let own: Vec<_> = rows.filter(|row| row["quantity"] == quantity).collect();
    let has_total = own.iter().any(|row| row["tariff"] == 0);
    let counted = own
        .into_iter()
        .filter(|row| !has_total || row["tariff"] == 0);
    counted.map(|row| row["value"].as_u64().unwrap()).collect()
}

async fn await_import(system: &System, meter: &str, watt_hours: u64) {
    let has_arrived =
        async || registers(system, meter, "import").await.last() == Some(&(watt_hours * 1000));
    eventually(&format!("{meter} has {watt_hours} Wh"), has_arrived).await;
}

#[tokio::test]
async fn each_family_reaches_the_provider_through_noise_and_an_unplugging() {
    let system = &System::start().await;
    fs::write(system.path("keys"), format!("{KEY}\n{AUTH_KEY}\n")).unwrap();
    let play = async |(name, frame): (&str, frames::Family)| {
        let (meter, port, log) = (
            system.meter(name, "").await,
            system.path(&format!("{name}.port")),
            system.path(&format!("{name}.log")),
        );
        let mut run = meter
            .command("run --log debug --report-interval 0")
            .arg("--key-file")
            .arg(system.path("keys"));
        run.0
            .arg("--input")
            .arg(&port)
            .stderr(File::create(&log).unwrap());
        let agent = run.spawn();
        for base in [1000, 1020] {
            let (cut, cable) = (frame(base + 9), Cable::plug(&port));
            let (cut, gap) = (&cut[..cut.len() / 2], noise(base.into(), 200));
            cable
                .play([&gap, &frame(base), &gap, cut, &frame(base + 10), cut].concat())
                .await;
            await_import(system, name, u64::from(base) + 10).await;
        }
        agent.stop().await;
        assert_eq!(
            registers(system, name, "import").await,
            [1_000_000, 1_010_000, 1_020_000, 1_030_000],
            "{name}"
        );
        assert_eq!(
            system.cli("readings summary").arg(name).json().await["import_wh"],
            30,
            "{name}"
        );
        let log = fs::read_to_string(&log).unwrap().to_lowercase();
        assert!(
            !log.contains(&KEY[..8]) && !log.contains(&AUTH_KEY[..8]) && !log.contains("75, 75")
        );
    };
    futures_util::future::join_all(FAMILIES.map(play)).await;
}

#[tokio::test]
async fn inspect_names_what_is_missing_and_never_a_key() {
    let dir = tempfile::tempdir().unwrap();
    let inspect = |bytes: &[u8], flags: &str| {
        fs::write(dir.path().join("capture"), bytes).unwrap();
        Program::new(METER)
            .arg("inspect")
            .arg(dir.path().join("capture"))
            .words(flags)
    };
    let sealed = frames::hdlc(&frames::encrypted(0x30, &frames::dlms_list(5)), 500).concat();
    inspect(&sealed, "")
        .fails(&["encrypted", "no key", "--key-file"])
        .await;
    let told = inspect(&sealed, &format!("--key {AUTH_KEY}"))
        .fails(&["wrong key"])
        .await;
    assert!(!told.contains(AUTH_KEY));
    let found = inspect(&sealed, &format!("--key {KEY} --auth-key {AUTH_KEY}"))
        .json()
        .await;
    assert_eq!(
        (&found["import_wh"], &found["timestamp_utc"]),
        (&5.into(), &Value::Null)
    );

    let mistyped = inspect(&sealed, &format!("--key {}", &KEY[1..]))
        .output()
        .await;
    let told = String::from_utf8(mistyped.stderr).unwrap();
    assert!(
        told.contains("32 hex digits") && !told.contains(&KEY[1..9]),
        "{told}"
    );

    inspect(&frames::sml_frame(&frames::sml_list(&[])), "")
        .fails(&["no energy"])
        .await;
    inspect(&noise(1, 999), "--input-format sml")
        .fails(&["no frames"])
        .await;
    let port = dir.path().join("port");
    let _silent = Cable::plug(&port);
    Program::new(METER)
        .words("inspect --timeout 1")
        .arg(port)
        .fails(&["no bytes"])
        .await;
}

#[tokio::test]
async fn a_key_that_is_given_in_place_of_its_file_is_not_repeated() {
    let key = "00112233445566778899AABBCCDDEEFF";
    let inspect = crate::support::Program::new(crate::support::METER).words("inspect - --key-file");
    let said = String::from_utf8(inspect.arg(key).output().await.stderr).unwrap();
    assert!(said.contains("--key-file") && !said.contains(key), "{said}");
}
