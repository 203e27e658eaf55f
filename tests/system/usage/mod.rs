//! The one calculation of use, through every command that shows it.

mod agreement;
mod feeders;
#[path = "../../../crates/formats/tests/formats/history.rs"]
mod history;
mod reports;

use serde_json::Value;

use crate::support::{Meter, System};

/// Sends a file with these rows of `quantity,start,end,value`, in Wh or litres. A register's
/// reading has no end.
async fn load(meter: &Meter, rows: &[(&str, &str, &str, u64)]) {
    let mut file =
        "meter,device,quantity,kind,tariff,start,end,value,unit,quality,restarted\n".to_owned();
    for (quantity, start, end, value) in rows {
        let (kind, end) = if end.is_empty() {
            ("register", start)
        } else {
            ("interval", end)
        };
        let unit = if *quantity == "gas" { "L" } else { "Wh" };
        file += &format!("m,0,{quantity},{kind},0,{start},{end},{value},{unit},actual,false\n");
    }
    let path = meter.dir.join("input.csv");
    std::fs::write(&path, file).unwrap();
    meter.once("--input").arg(path).succeeds().await;
}

async fn totals(system: &System, flags: &str) -> Vec<Value> {
    let mut answer = system.cli("readings totals").words(flags).json().await;
    serde_json::from_value(answer["totals"].take()).unwrap()
}

async fn export(system: &System, flags: &str) -> Vec<Value> {
    let text = system.cli("readings export --json").words(flags).succeeds();
    let parse = |line| serde_json::from_str(line).unwrap();
    text.await.lines().map(parse).collect()
}

/// The `fields` of each row.
fn pick<'a>(rows: impl IntoIterator<Item = &'a Value>, fields: &[&str]) -> Value {
    let of = |row: &Value| Value::from_iter(fields.iter().map(|field| row[field].clone()));
    rows.into_iter().map(of).collect()
}
