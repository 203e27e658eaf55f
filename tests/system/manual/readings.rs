//! docs/readings.md

use super::{Page, enrol, running_system};

#[tokio::test]
#[ignore = "needs root"]
async fn readings() {
    let (mut page, shell) = (Page::open("docs/readings.md"), running_system().await);
    enrol(&shell, "flat-1", "flat-1").await;
    for (file, kwh) in [("wrong.csv", 9), ("right.csv", 2)] {
        let row = format!("2024-01-01T10:00Z,2024-01-01T10:30Z,{kwh}");
        shell.write(file, &format!("start,end,import_kWh\n{row}\n"));
    }
    let summary = "gridseal readings summary flat-1";
    shell
        .run("gridseal-meter run --dir flat-1 --input wrong.csv --once")
        .await;
    shell.soon_prints(summary, "import_wh 9000").await;

    let [limit] = page.commands("What is left out");
    shell.prints(limit, "provider 25").await;
    let [void, list, load] = page.commands("Voiding");
    shell.prints(void, "voided 1 readings").await;
    shell.prints(list, "the neighbour's file").await;
    shell.run(load).await;
    shell.soon_prints(summary, "import_wh 2000").await;
    let [period, all] = page.commands("Erasure and retention");
    shell.prints(period, "erased 2 readings").await;
    shell.prints(all, "erased 0 readings").await;
}
