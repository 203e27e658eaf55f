//! docs/tutorial.md.

use super::{Page, quiet_shell, save};

const PAGE: &str = "docs/tutorial.md";

#[tokio::test]
#[ignore = "needs root"]
async fn tutorial() {
    let (mut page, mut shell) = (Page::open(PAGE), quiet_shell().await);
    save(&shell, PAGE, "csv", &["day.csv"]);
    save(&shell, PAGE, "toml", &["tariff.toml"]);
    let [dev] = page.commands("Start the services");
    let mut dev = shell.start(dev);
    assert_eq!(dev.line().await, "ready");
    for heading in ["Start the services", "Add a home"] {
        shell.paste(page.block(heading)).await;
    }

    let [send @ .., summary] = page.commands::<3>("Send readings");
    shell.paste(send).await;
    shell.soon_prints(&summary, &summary.shown).await;
    let [bill] = page.commands("Bill them");
    shell.prints(&bill, &bill.shown).await;
    let month = shell.command("gridseal bill flat-1 --tariff tariff.toml --month 2025-01");
    assert!(month.fails(&[]).await.contains("missing"));
    dev.stop().await;
}
