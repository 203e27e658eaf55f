//! docs/use.md

use super::{Page, enrol, running_system};

#[tokio::test]
#[ignore = "needs root"]
async fn usage() {
    let (mut page, shell) = (Page::open("docs/use.md"), running_system().await);
    for (name, choices, kwh) in [("flat-1", "--group north", 9.5), ("feeder-1", "", 10.0)] {
        enrol(&shell, name, &format!("{name} {choices}")).await;
        let row = format!("2026-01-15T00:00Z,2026-01-16T00:00Z,{kwh}");
        shell.write("day.csv", &format!("start,end,import_kWh\n{row}\n"));
        let run = format!("gridseal-meter run --dir {name} --input day.csv --once");
        shell.run(run).await;
    }

    let [summary, export] = page.commands("One meter");
    shell.soon_prints(summary, "import_wh 9500").await;
    shell
        .prints(export, "2026-01-16T00:00:00Z,9500,Wh,actual,86400,0,0")
        .await;

    let [group, feeder] = page.commands("Totals and feeder loss");
    shell.prints(group, "2026-01-01T00:00:00Z 9500 0 1").await;
    shell.soon_prints(feeder, "LOSS_WH ... 10000 500 500").await;

    let [completeness, gaps] = page.commands("What is missing");
    shell
        .prints(completeness, "flat-1,import,3.22,86400,0,2592000,9500")
        .await;
    shell
        .prints(gaps, "2026-01-16T00:00:00Z 2026-02-01T00:00:00Z 1382400 16")
        .await;
}
