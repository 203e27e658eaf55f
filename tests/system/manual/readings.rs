//! Correcting wrong readings.

use super::{Page, enrol, running_system};

#[tokio::test]
#[ignore = "needs root"]
async fn readings() {
    let (mut page, mut shell) = (Page::task("correct-readings"), running_system().await);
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

    page.follow(&mut shell, "Void them").await;
    shell.prints(summary, "readings 0").await;
    page.finish(&mut shell).await;
    shell.soon_prints(summary, "import_wh 2000").await;
}
