//! docs/operations.md, and the start by hand in docs/deploy.md.

use super::{Page, quiet_shell, until_customer};
use crate::support::markdown::shows;
use crate::support::{Shell, eventually, repository};

#[tokio::test]
#[ignore = "needs root"]
async fn operations() {
    let (mut page, mut shell) = (Page::open("docs/operations.md"), quiet_shell().await);
    shell.paste(page.block("Starting a system by hand")).await;
    let healthy = "7400 yes ... 7401 yes ... 7402 yes ... 7403 yes ... 7404 yes";
    shell.soon_prints("gridseal status", healthy).await;

    shell.paste(page.block("People")).await;
    let as_billing = |words| format!("gridseal {words} --context billing/context.toml");
    let (query, change) = (as_billing("operator list"), as_billing("meter add m"));
    shell.prints(query, "billing read-only enrolled").await;
    shell.command(change).fails(&["read-only"]).await;

    meters(&mut page, &shell).await;
    let agent = shell.start("gridseal-meter run --dir flat-1 --simulate --poll-interval 200ms");
    let [disconnect, limit, list] = page.commands("Commands");
    shell.prints(disconnect, "state executed").await;
    shell.prints(limit, "flat-1 ... flat-2").await;
    let executed = "disconnect - executed ... set-load-limit 3500 executed";
    shell.soon_prints(list, executed).await;
    streams(&mut page, &shell).await;
    agent.stop().await;

    let [list, verify] = page.commands("Audit");
    shell.prints(list, "admin/admin meter.add flat-1").await;
    shell.prints(verify, "HASH registry ... provider").await;

    shell.paste(page.block("Backup and restore")).await;
    shell.stop("serve registry").await;
    let _restored = shell.start("gridseal serve registry --dir restored");
    shell.soon_prints("gridseal meter list", "flat-3").await;
}

/// Leaves flat-1 and flat-2 enrolled, in the group north.
async fn meters(page: &mut Page, shell: &Shell) {
    shell.write("meters.csv", "name,groups\nflat-2,north\nflat-3,south\n");
    let [add, dry_run, import, list] = page.commands("Meters");
    let first = shell.run(add).await;
    shell.run(dry_run).await;
    assert!(!shell.run(&list).await.contains("flat-2"));
    shell.run(import).await;
    shell.prints(list, "flat-1 ... flat-2 ... flat-3").await;
    let second = shell.run("grep flat-2 tokens.csv | grep -o 'gs1_[^,]*'");
    for (dir, token) in [("flat-1", first), ("flat-2", second.await)] {
        let enroll = format!("gridseal-meter enroll --dir {dir} --token {token}");
        shell.run(enroll).await;
        until_customer(shell, dir).await;
    }
}

async fn streams(page: &mut Page, shell: &Shell) {
    let [list, alarms, readings] = page.commands("Alarms and the live stream");
    // A stream shows only what comes after it has begun, so more keeps coming.
    let tampering = "sh -c 'while gridseal-meter alarm tamper --dir flat-1; do sleep 0.2; done'";
    let _tampering = shell.start(tampering);
    let every_second = "gridseal command send flat-1 set-reporting-interval 1";
    shell.run(every_second).await;
    for (watch, shown) in [(alarms, r#""tamper""#), (readings, r#""import""#)] {
        // It may begin between the import and the export of one interval.
        let (mut watch, mut line) = (shell.start(watch), String::new());
        eventually("more than exports come", async || {
            line = watch.line().await;
            !shows(&line, r#""export""#)
        })
        .await;
        assert!(shows(&line, shown) && shows(&line, "flat-1"), "{line}");
    }
    shell.prints(list, "tamper").await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn joining_by_secrets() {
    let (mut page, shell) = (Page::open("docs/deploy.md"), quiet_shell().await);
    let text = std::fs::read_to_string(repository("docs/deploy.md")).unwrap();
    let (_, section) = text.split_once("## Joining by secrets").unwrap();
    let (_, members) = section.split_once("```toml\n").unwrap();
    shell.write("members.toml", members.split_once("```").unwrap().0);

    let [secrets, services @ .., login] = page.commands::<5>("Joining by secrets");
    shell.run(secrets).await;
    // Each has a terminal of its own, and the reader sees it serve before going on.
    let mut running = Vec::new();
    for (service, port) in services.iter().zip([9400, 9401, 9403]) {
        let (line, monitor) = (&service.command, format!("127.0.0.1:{port}"));
        running.push(shell.start(format!("env GRIDSEAL_MONITOR_LISTEN={monitor} {line}")));
        shell
            .run(format!("gridseal probe {monitor} --wait 1m"))
            .await;
    }
    shell.run(login).await;
    let list = "gridseal service list --context admin/context.toml";
    shell.prints(list, "aggregator aggregator enrolled").await;
}
