//! Loading a file, and docs/formats.md.

use super::{Page, enrol, running_system};

/// The first meter has an hour of Irish summer time.
const USAGE: &str = "\
MPRN,start,end,import_kWh
10001234567,2024-01-01 04:30,2024-01-01 05:00,0.5
10001234567,2024-01-01 06:30,2024-01-01 07:00,0.25
10001234567,2024-07-01 00:00,2024-07-01 00:30,1
10007654321,2026-01-15 12:00,2026-01-15 12:30,2
10007654321,2026-02-01 00:00,2026-02-01 00:30,4
";

/// As the page shows it.
const PROFILE: &str = r#"timezone = "Europe/Amsterdam"
unit = "Wh"
label-column = "Code"

[label]
LVR = "import"
TLV = "export"
"#;

#[tokio::test]
#[ignore = "needs root"]
async fn formats() {
    let (mut page, mut shell) = (Page::open("docs/formats.md"), running_system().await);
    shell.write("usage.csv", USAGE);
    enrol(&shell, "meter", "flat-1").await;
    enrol(&shell, "second", "flat-2 --group north").await;
    let second = "--dir second --input usage.csv --timezone UTC --select 10007654321 --once";
    shell.run(format!("gridseal-meter run {second}")).await;

    let inspected = Page::task("load-a-file").finish(&mut shell).await;
    assert!(inspected.contains("7.75 kWh"), "{inspected}");
    let summary = "gridseal readings summary flat-1";
    shell.soon_prints(summary, "import_wh 1750").await;

    let rows = "Time;Code;Value\n2024-01-01 00:00;LVR;40\n2024-01-01 00:30;LVR;60\n2024-01-01 00:00;TLV;7\n";
    shell.write("download.csv", rows);
    shell.write("utility.toml", PROFILE);
    let [profiled] = page.commands("Profiles");
    shell
        .prints(
            profiled,
            "2023-12-31T23:00:00Z ... Import 0.1 kWh Export 0.007 kWh",
        )
        .await;

    let [nem12, months] = page.commands("Exports");
    let january = "flat-2 ... 2026-02-01T00:00:00 ... ,2000,Wh";
    shell.soon_prints(months, january).await;
    shell.run(nem12).await;
    let records = "100,NEM12 ... 200,flat-1 ... 200,flat-2 ... 300,20260115 ... 900";
    shell.prints("cat flats.csv", records).await;
}
