//! docs/billing.md.

use super::{Page, running_system, save};

const PAGE: &str = "docs/billing.md";

#[tokio::test]
#[ignore = "needs root"]
async fn billing() {
    let (mut page, shell) = (Page::open(PAGE), running_system().await);
    save(&shell, PAGE, "csv", &["homes.csv", "prices.csv"]);
    save(&shell, PAGE, "toml", &["tariff.toml", "dynamic.toml"]);

    let [add, set, import, list] = page.commands("Homes");
    let first = shell.run(add).await;
    shell.run(set).await;
    shell.run(import).await;
    shell
        .prints(list, "1 Mill Lane,871687120000000011 ... C. Okafor")
        .await;
    let second = shell.run("grep -o 'gs1_.*' tokens.csv").await;
    // Both homes draw 500 watts all January.
    let start = |n: i64| jiff::Timestamp::from_second(1_735_689_600 + 1800 * n).unwrap();
    let rows: String = (0..31 * 48)
        .map(|n| format!("{},250\n", start(n)))
        .collect();
    shell.write("readings.csv", &format!("start,import_Wh\n{rows}"));
    for (name, token) in [("flat-1", first), ("flat-2", second)] {
        shell
            .run(format!(
                "gridseal-meter enroll --dir {name} --token {token}"
            ))
            .await;
        shell
            .run(format!(
                "gridseal-meter run --dir {name} --once --values interval --input readings.csv"
            ))
            .await;
        shell
            .soon_prints(format!("gridseal readings summary {name}"), "372000")
            .await;
    }

    for heading in ["Tenants", "Bills", "Dynamic prices"] {
        for example in page.block(heading) {
            shell.prints(&example, &example.shown).await;
        }
    }
    shell
        .prints("cat january.csv", "B. Novak ... flat-2,C. Okafor")
        .await;
    let [silent] = page.commands("Who is missing");
    assert_eq!(shell.run(silent).await, "");
    let [one, all] = page.commands("Personal data");
    shell.run(one).await;
    shell
        .prints("gridseal tenant list flat-1", "(erased) ... B. Novak")
        .await;
    shell
        .prints(all, "tenant - moved_in - never_disconnect no attributes -")
        .await;
}
