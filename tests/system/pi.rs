//! What the agent needs on a small computer: a status, and few writes to its card.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;
use std::time::Duration;

use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;

use crate::ports::frames;
use crate::support::p1::telegrams;
use crate::support::{Background, Meter, System, eventually};

fn fed_agent(meter: &Meter) -> Background {
    let mut run = meter.command("run --log error --radio-only --report-interval 0 --input -");
    run.0.stdin(Stdio::piped());
    run.spawn()
}

async fn feed(agent: &mut Background, bytes: impl AsRef<[u8]>) {
    let input = agent.child.stdin.as_mut().unwrap();
    input.write_all(bytes.as_ref()).await.unwrap();
}

/// Until then `status` opens the store itself, and a starting agent does not wait long for that.
async fn until_listening(meter: &Meter) {
    let dir = meter.dir.metadata().unwrap();
    let socket = format!("\0gridseal-meter/{}/{}", dir.dev(), dir.ino());
    let listens = async || UnixStream::connect(&socket).await.is_ok();
    eventually("the agent listens", listens).await;
}

#[tokio::test]
async fn status_says_what_the_agent_waits_for_whether_or_not_it_runs() {
    let mut system = System::start().await;
    let meter = system.meter("m", "").await;
    let status = meter.command("status").json().await;
    assert_eq!(
        (&status["name"], &status["running"], &status["last_reading"]),
        (&"m".into(), &false.into(), &Value::Null)
    );
    let shows = async |what, check: fn(&Value) -> bool| {
        until_listening(&meter).await;
        eventually(what, async || {
            check(&meter.command("status").try_json().await)
        })
        .await;
    };

    system.stop("gateway").await;
    let mut agent = fed_agent(&meter);
    feed(&mut agent, frames::encrypted(0x30, &frames::dlms_list(5))).await;
    shows("the key is missed", |status| {
        status["input_trouble"].to_string().contains("no key")
    })
    .await;
    feed(&mut agent, telegrams([1])).await;
    shows("the station is missed", |status| {
        status["waiting_payloads"] == 1
            && status["input_trouble"].is_null()
            && status["delivery_trouble"].is_string()
    })
    .await;
    agent.stop().await;
    let text = meter.command("status").succeeds().await;
    for line in [
        "Agent         not running",
        "Last reading  2024-03-01T11:00:01Z",
        "Payloads      1 in the outbox",
    ] {
        assert!(text.lines().any(|found| found == line), "{text}");
    }

    system.launch("gateway").await;
    // With no input, whose end could come before the signal and count as an empty file.
    let agent = meter.command("run --log error --radio-only").spawn();
    shows("all is well", |status| {
        status["clock_confirmed"] == true
            && status["waiting_payloads"] == 0
            && status["delivery_trouble"].is_null()
    })
    .await;
    agent.stop().await;
}

/// A field of a process's or thread's file in `/proc`.
fn proc_field(path: &str, name: &str) -> u64 {
    let text = fs::read_to_string(path).unwrap();
    let value = text.lines().find_map(|line| line.strip_prefix(name));
    value.unwrap().trim().parse().unwrap()
}

/// A report of a Dutch meter: two tariffs in each direction.
fn report(minute: u32) -> Vec<u8> {
    let clock = format!(
        "0-0:1.0.0(240301{:02}{:02}00W)\r\n0-0:96.1.1(4531)\r\n",
        minute / 60,
        minute % 60
    );
    let register = |code| format!("1-0:{code}({:09}*Wh)\r\n", 5_000_000 + 7 * minute);
    frames::p1((clock + &["1.8.1", "1.8.2", "2.8.1", "2.8.2"].map(register).concat()).as_bytes())
}

/// Each page of a file that is made dirty counts, so the files are synced between reports, as the
/// kernel does within the minute that really parts them.
#[tokio::test]
async fn a_report_costs_little_more_than_a_page_and_idleness_nothing() {
    const REPORTS: u32 = 40;
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    let mut agent = fed_agent(&meter);
    let process = format!("/proc/{}", agent.child.id().unwrap());
    let written = || proc_field(&format!("{process}/io"), "write_bytes:");

    let mut before = 0;
    for minute in 0..=REPORTS {
        feed(&mut agent, report(minute)).await;
        system.summary_at("m", 4 * u64::from(minute + 1)).await;
        fs::File::open(meter.dir.join("COMMITS"))
            .unwrap()
            .sync_all()
            .unwrap();
        if minute == 0 {
            before = written();
        }
    }
    let each = (written() - before) / u64::from(REPORTS);
    println!("{each} bytes for a report");
    // A second page for each, as a second commit would take, is 4,096 more.
    assert!(each <= 7000, "{each} bytes for a report");

    let idle = written();
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(written(), idle);
    // That thread of sled's syncs twice a second, even when nothing was written.
    for thread in fs::read_dir(format!("{process}/task")).unwrap() {
        let name = fs::read_to_string(thread.unwrap().path().join("comm")).unwrap_or_default();
        assert_ne!(name.trim(), "log flusher");
    }
    agent.stop().await;
}
