//! What billing systems get from `readings export` and `readings gaps`.

use std::collections::BTreeMap;
use std::fs;

use gridseal_api::time;
use gridseal_meter::{Agent, Settings};
use gridseal_protocol::reading::{Quantity, Reading};
use serde_json::{Value, json};

use crate::support::{METER, Program, System, column, eventually};

const HOUR: u32 = 3600;
const DAY: u32 = 24 * HOUR;
/// The start of 2024 in UTC.
const NEW_YEAR: u32 = 1_704_067_200;

/// `home` has 96 half hours less three, with 4,620 Wh. `=shop` has a register that counts a
/// watt-hour an hour and is silent from 20 January to 10 March. `idle` has sent nothing.
async fn fleet() -> System {
    let system = System::start().await;
    let home = system.meter("home", "--group north").await;
    home.send(0..10, "").succeeds().await;
    home.send(13..96, "").succeeds().await;

    let shop = system.meter("=shop", "").await;
    let registers = [0, 1, 19 * 24, 69 * 24, 70 * 24].map(|hour| {
        let value = 7_000_000 + 1000 * u64::from(hour);
        Reading::register(Quantity::Import, NEW_YEAR + hour * HOUR, value)
    });
    let outbox = Agent::open(&shop.dir, Settings::default())
        .unwrap()
        .outbox();
    outbox.add(&registers).await.unwrap();
    drop(outbox);
    shop.once("").succeeds().await;

    system.cli("meter add idle --group north").succeeds().await;
    system.summary_at("home", 93).await;
    system.summary_at("=shop", 5).await;
    system
}

async fn rows(system: &System, flags: &str) -> Vec<Value> {
    let text = system.cli("readings export --json").words(flags).succeeds();
    let parse = |line| serde_json::from_str(line).unwrap();
    text.await.lines().map(parse).collect()
}

fn values(rows: &[Value]) -> Vec<f64> {
    rows.iter()
        .map(|row| row["value"].as_f64().unwrap())
        .collect()
}

#[tokio::test]
async fn monthly_exports_add_up_across_an_outage_and_days_follow_the_zone() {
    let system = fleet().await;
    let whole = values(&rows(&system, "=shop --by month").await);
    assert_eq!(whole, [31.0 * 24.0, 29.0 * 24.0, 10.0 * 24.0]);
    for (month, expected) in (1..).zip(whole) {
        let range = format!("--from 2024-0{month}-01 --to 2024-0{}-01", month + 1);
        let found = rows(&system, &format!("=shop --by month {range}")).await;
        assert_eq!(values(&found), [expected]);
        assert_eq!(found[0]["quality"], "estimated");
    }
    let raw = rows(&system, "=shop --from 2024-01-02 --to 2024-02-01").await;
    assert_eq!(values(&raw), [7456.0]);

    let days = rows(&system, "--group north --by day --timezone Europe/Berlin").await;
    assert_eq!(values(&days), [1045.0, 3384.0, 191.0]);
    assert_eq!(days[1]["start"], "2024-01-02T00:00:00+01:00");
}

#[tokio::test]
async fn a_file_appears_only_when_whole_and_every_format_reads_back() {
    let system = fleet().await;
    let (dir, file) = (system.path("out"), system.path("out/export"));
    fs::create_dir(&dir).unwrap();
    let export = |flags| {
        system
            .cli("readings export --output out/export")
            .words(flags)
    };
    for flags in [
        "home --format csv",
        "home --format nem12",
        "home --format greenbutton",
    ] {
        assert_eq!(export(flags).json().await["written"], 93);
        let found = Program::new(METER).arg("inspect").arg(&file).json().await;
        assert_eq!(found["import_wh"], 4620, "{flags}");
    }

    export("--all").succeeds().await;
    let whole = fs::read_to_string(&file).unwrap();
    assert_eq!(whole.lines().count(), 1 + 93 + 5);
    assert_eq!(whole.matches("\n'=shop,0,import,register,").count(), 5);
    export("home nobody").fails(&["nobody"]).await;
    export("--group south").fails(&["no meter matches"]).await;
    export("home --from 2024-02-01 --to 2024-01-01")
        .fails(&["--to"])
        .await;
    assert_eq!(fs::read_to_string(&file).unwrap(), whole);
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
}

/// Of a NEM12 export of m: each 200 record's configuration and suffix, and by `SUFFIX DATE` each
/// day's UpdateDateTime. It returns only once a later change would get a later time.
async fn nem12(system: &System, flags: &str) -> (Vec<String>, BTreeMap<String, String>) {
    let export = system.cli("readings export m --format nem12").words(flags);
    let (file, mut streams, mut days) = (export.succeeds().await, Vec::new(), BTreeMap::new());
    let mut suffix = "";
    for line in file.lines() {
        match line.split(',').collect::<Vec<_>>()[..] {
            ["200", _, configuration, _, own, ..] => {
                streams.push(format!("{configuration} {own}"));
                suffix = own;
            }
            ["300", date, .., updated, _] => {
                days.insert(format!("{suffix} {date}"), updated.to_owned());
            }
            _ => {}
        }
    }
    let now = time::now();
    eventually("the second is over", async || time::now() > now).await;
    (streams, days)
}

#[tokio::test]
async fn nem12_names_all_suffixes_and_dates_each_day_by_its_last_change() {
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    // Market days begin at 14:00 UTC. The register's first two readings span the 1st and the 2nd.
    let load = async |import_on_the_2nd: u32, second_register: u32| {
        let rows = format!(
            "meter,device,quantity,kind,tariff,start,end,value,unit,quality,restarted
m,0,import,interval,1,2024-01-01T13:30:00Z,2024-01-01T14:00:00Z,100,Wh,actual,false
m,0,import,interval,1,2024-01-01T14:00:00Z,2024-01-01T14:30:00Z,{import_on_the_2nd},Wh,actual,false
m,0,import,interval,2,2024-01-05T01:00:00Z,2024-01-05T01:30:00Z,5,Wh,actual,false
m,0,import,interval,2,2024-01-05T02:00:00Z,2024-01-05T02:30:00Z,5,Wh,actual,false
m,0,export,register,0,2024-01-01T13:00:00Z,2024-01-01T13:00:00Z,1000,Wh,actual,false
m,0,export,register,0,2024-01-01T15:00:00Z,2024-01-01T15:00:00Z,{second_register},Wh,actual,false
"
        );
        fs::write(system.path("m.csv"), rows).unwrap();
        let run = meter.once("--input").arg(system.path("m.csv"));
        run.succeeds().await;
        system.drained().await;
    };
    let stamp = |seconds: u64| {
        let market_time = jiff::Timestamp::from_second(seconds as i64 + 10 * 3600).unwrap();
        market_time.strftime("%Y%m%d%H%M%S").to_string()
    };
    let began = stamp(time::now());
    load(200, 1400).await;
    system.summary_at("m", 6).await;
    let loaded = began..=stamp(time::now());
    let (streams, mut before) = nem12(&system, "").await;
    assert_eq!(streams, ["B1E1E2 E1", "B1E1E2 E2", "B1E1E2 B1"]);
    assert!(before.values().all(|it| loaded.contains(it)), "{before:?}");
    let (streams, days) = nem12(&system, "--from 2024-01-05").await;
    assert_eq!(streams, ["B1E1E2 E2"]);
    assert_eq!(days["E2 20240105"], before["E2 20240105"]);

    let mut later_days = async || {
        let (_, days) = nem12(&system, "").await;
        let mut changed = days.clone();
        changed.retain(|day, updated| *updated != before[day]);
        assert!(changed.iter().all(|(day, updated)| *updated > before[day]));
        before = days;
        Vec::from_iter(changed.into_keys())
    };
    let until_used = async |field: &str, wh: u64| {
        eventually("the correction has come", async || {
            system.cli("readings summary m").json().await[field] == wh
        })
        .await;
    };
    load(300, 1400).await;
    until_used("import_wh", 410).await;
    assert_eq!(later_days().await, ["E1 20240102"]);
    load(300, 1800).await;
    until_used("export_wh", 800).await;
    assert_eq!(later_days().await, ["B1 20240101", "B1 20240102"]);
    let void = "readings void m --from 2024-01-05T02:00 --to 2024-01-05T03:00 --reason x --yes";
    system.cli(void).succeeds().await;
    let changed = later_days().await;
    assert!(changed.contains(&"E2 20240105".into()), "{changed:?}");
    assert!(!changed.iter().any(|day| day.starts_with("E1")));
}

#[tokio::test]
async fn gaps_are_listed_between_readings_at_the_edges_and_for_a_silent_meter() {
    let system = fleet().await;
    let gaps = async |flags| system.cli("readings gaps").words(flags).json().await["gaps"].take();
    assert_eq!(
        gaps("home --to 2024-01-03").await,
        json!([{
            "meter": "home", "quantity": "import", "start": "2024-01-01T05:00:00Z",
            "end": "2024-01-01T06:30:00Z", "seconds": 5400, "intervals": 3,
        }])
    );
    let north = gaps("--group north --from 2024-01-02T00:10 --to 2024-01-04").await;
    assert_eq!(column(&north, "meter"), ["home", "idle"]);
    assert_eq!(
        column(&north, "start"),
        ["2024-01-03T00:00:00Z", "2024-01-02T00:10:00Z"]
    );
    assert_eq!(north[0]["intervals"], 48);
    let outage = gaps("=shop --register-spacing 20d --to 2024-03-11").await;
    assert_eq!(column(&outage, "start"), ["2024-01-20T00:00:00Z"]);
    assert_eq!(outage[0]["seconds"], 50 * DAY);
    // Its use is known, so none of that time is missing.
    let missing = gaps("=shop --register-spacing 10y --to 2024-03-11").await;
    assert_eq!(missing, json!([]));
}

#[tokio::test]
#[ignore = "needs nemreader and greenbutton-objects"]
async fn other_parsers_find_the_totals_that_went_in() {
    let python = std::env::var("GRIDSEAL_FORMATS_PYTHON")
        .expect("GRIDSEAL_FORMATS_PYTHON names an interpreter");
    let script = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/crates/formats/tests/interop/totals.py"
    );
    let system = fleet().await;
    for (format, shop) in [("nem12", "'=shop"), ("greenbutton", "=shop")] {
        for sums in ["", "--by hour"] {
            let export = format!("readings export --all --output file --format {format} {sums}");
            system.cli(&export).succeeds().await;
            let parser = Program::new(&python).arg(script).arg(format);
            let totals = parser.arg(system.path("file")).succeeds().await;
            assert_eq!(
                serde_json::from_str::<Value>(&totals).unwrap(),
                json!({ "home": { "import": 4_620_000 }, shop: { "import": 1_680_000 } }),
                "{export}"
            );
        }
    }
}
