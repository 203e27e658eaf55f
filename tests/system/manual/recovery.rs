//! Backing up, and recovering from each kind of loss.

use super::{Page, enrol, running_system};
use crate::support::{Shell, eventually};

/// Stops the service, and takes its disk away.
async fn lose(shell: &mut Shell, service: &str) {
    shell.stop(&format!("serve {service}")).await;
    shell.run(format!("rm -r {service}")).await;
}

/// Sends a kilowatt-hour for this day of January, and waits until the provider has every day's so far.
async fn report(shell: &Shell, day: u32) {
    let row = format!("2025-01-{day:02}T00:00Z,2025-01-{day:02}T06:00Z,1");
    shell.write("day.csv", &format!("start,end,import_kWh\n{row}\n"));
    let run = "gridseal-meter run --dir meter --input day.csv --once";
    eventually("the provider has every day", async || {
        shell.run(run).await;
        let mut summary = shell.command("gridseal readings summary flat-1 --json");
        let summary = String::from_utf8(summary.output().await.stdout).unwrap();
        summary.contains(&format!(r#""import_wh":{day}000,"#))
    })
    .await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn every_kind_of_loss() {
    let mut shell = running_system().await;
    enrol(&shell, "meter", "flat-1").await;
    report(&shell, 1).await;
    Page::task("back-up").finish(&mut shell).await;
    report(&shell, 2).await;

    let pages = ["a-gateway", "a-provider", "the-registry", "the-ca"];
    let mut pages = pages.map(|what| Page::task(&format!("recover-{what}")));
    for (page, service) in pages
        .iter_mut()
        .zip(["gateway", "provider", "registry", "ca"])
    {
        lose(&mut shell, service).await;
        page.follow(&mut shell, "With a backup").await;
    }
    report(&shell, 3).await;

    let [gateway, mut provider, _registry, mut ca] = pages;
    lose(&mut shell, "gateway").await;
    gateway.finish(&mut shell).await;
    lose(&mut shell, "provider").await;
    provider.follow(&mut shell, "Without a backup").await;
    report(&shell, 4).await;
    provider.finish(&mut shell).await;

    shell.run("rm -r me meter").await;
    shell.stop("serve registry").await;
    Page::task("recover-a-login").finish(&mut shell).await;
    let gaps = Page::task("recover-a-meter").finish(&mut shell).await;
    assert!(gaps.contains("2025-01-04T06:00:00Z"), "{gaps}");

    // The meter's journal is gone by now, so the earlier days can come only from the provider's disk.
    lose(&mut shell, "ca").await;
    ca.follow(&mut shell, "Save the list of homes").await;
    for service in ["gateway", "aggregator", "provider", "registry"] {
        shell.stop(&format!("serve {service}")).await;
    }
    ca.finish(&mut shell).await;
    report(&shell, 5).await;
}
