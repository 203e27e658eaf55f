//! From a list of homes to their bills and their erasure, and docs/billing.md.

use super::{Page, running_system, save};
use crate::support::markdown::shows;

const PAGE: &str = "docs/billing.md";

#[tokio::test]
#[ignore = "needs root"]
async fn billing() {
    let mut shell = running_system().await;
    save(&shell, "docs/tasks/add-homes.md", "csv", &["homes.csv"]);
    let tariff = "docs/tasks/bill-a-month.md";
    save(&shell, tariff, "toml", &["tariff.toml"]);
    save(&shell, PAGE, "csv", &["prices.csv"]);
    save(&shell, PAGE, "toml", &["dynamic.toml"]);

    Page::task("add-homes").finish(&mut shell).await;
    let mut silent = Page::task("find-silent-meters");
    let [silent_ones, invited] = silent.commands("List them");
    assert_eq!(shell.run(silent_ones).await, "");
    shell.prints(invited, "flat-1 ... flat-2").await;
    let status = silent.finish(&mut shell).await;
    let healthy = "7400 yes ... 7401 yes ... 7402 yes ... 7403 yes ... 7404 yes";
    assert!(shows(&status, "HEALTHY ... gateway"), "{status}");
    shell.soon_prints("gridseal status", healthy).await;

    let first = shell.run("cat flat-1.token").await;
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

    let incomplete = Page::task("bill-a-month").finish(&mut shell).await;
    assert!(!incomplete.contains("flat-"), "{incomplete}");
    shell
        .prints("cat january.csv", "B. Novak ... flat-2,C. Okafor")
        .await;
    Page::open(PAGE).finish(&mut shell).await;

    // Ten days of January were the first tenant's.
    let mut page = Page::task("erase-personal-data");
    let tenant = page.follow(&mut shell, "Erase one tenant").await;
    assert!(shows(&tenant, "erased 480 readings"), "{tenant}");
    shell
        .prints("gridseal tenant list flat-1", "(erased) ... B. Novak")
        .await;
    let home = page.finish(&mut shell).await;
    let nothing = "erased 1008 readings ... tenant - moved_in - never_disconnect no attributes -";
    assert!(shows(&home, nothing), "{home}");
}
