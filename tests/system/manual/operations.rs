//! The tasks of a running fleet, docs/operations.md, and the start by hand in docs/deploy.md.

use super::{Page, enrol, quiet_shell, running_system, save, until_customer};
use crate::support::markdown::shows;
use crate::support::{Shell, eventually};

#[tokio::test]
#[ignore = "needs root"]
async fn operations() {
    let mut shell = running_system().await;
    people(&mut shell).await;

    for name in ["flat-1", "flat-2"] {
        enrol(&shell, name, &format!("{name} --group north")).await;
        until_customer(&shell, name).await;
    }
    let agent = shell.start("gridseal-meter run --dir flat-1 --simulate --poll-interval 200ms");
    Page::task("switch-a-home").finish(&mut shell).await;
    let mut page = Page::open("docs/operations.md");
    streams(&mut page, &shell).await;
    agent.stop().await;

    let [list, verify] = page.commands("Audit");
    shell.prints(list, "admin/admin meter.add flat-1").await;
    shell.prints(verify, "HASH registry ... provider").await;

    for task in ["add-a-standby", "move-a-meter"] {
        Page::task(task).finish(&mut shell).await;
    }
    shell.run("gridseal meter add falt-1").await;
    let printed = Page::task("retire-a-meter").finish(&mut shell).await;
    let retired = "removed falt-1 revoked flat-1 ... 1 revoked, 1 already revoked";
    assert!(shows(&printed, retired), "{printed}");
}

async fn people(shell: &mut Shell) {
    let mut page = Page::task("add-a-person");
    page.follow(shell, "Make the login").await;
    let as_billing = |words| format!("gridseal {words} --context billing/context.toml");
    let (query, change) = (as_billing("operator list"), as_billing("meter add m"));
    shell.prints(&query, "billing read-only enrolled").await;
    shell.command(change).fails(&["read-only"]).await;
    page.finish(shell).await;
    shell.command(query).fails(&["revoked"]).await;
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
    save(&shell, "docs/deploy.md", "toml", &["members.toml"]);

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
