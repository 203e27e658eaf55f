//! The pages that begin with `gridseal dev`.

use std::path::Path;

use super::{Page, quiet_shell, until_customer};
use crate::support::{Shell, repository};

/// Starts the console, and checks that its list of meters has flat-1.
async fn browse(shell: &Shell, command: impl AsRef<str>) {
    let mut console = shell.start(command);
    let address = console.line().await;
    assert!(address.starts_with("http://127.0.0.1:7480/"), "{address}");
    let fetch = format!("curl --fail --silent --show-error --noproxy '*' {address}meters");
    shell.prints(fetch, ">flat-1<").await;
    console.stop().await;
}

#[tokio::test]
#[ignore = "needs root and curl"]
async fn the_readme_and_the_console() {
    let (mut page, mut shell) = (Page::open("README.md"), quiet_shell().await);
    let [dev] = page.commands("Try it");
    let mut dev = shell.start(dev);
    assert_eq!(dev.line().await, "ready");

    let [first @ .., disconnect, summary, console] = page.commands::<6>("Try it");
    shell.keep("export GRIDSEAL_POLL_INTERVAL=200ms");
    shell.paste(first).await;
    until_customer(&shell, "flat-1").await;
    shell.prints(disconnect, "executed").await;
    // A day has 96 readings, and 98 if a half hour has just ended.
    shell.soon_prints(summary, "flat-1 readings 9").await;
    browse(&shell, console).await;

    let [console] = Page::open("docs/console.md").commands("The console");
    browse(&shell, console).await;
    shell.stop("gridseal-meter run").await;
    dev.stop().await;
}

#[tokio::test]
#[ignore = "needs root and GRIDSEAL_EXAMPLES_PYTHON"]
async fn the_python_meter() {
    let mut page = Page::open("examples/python-meter/README.md");
    let mut shell = quiet_shell().await;
    let python = std::env::var("GRIDSEAL_EXAMPLES_PYTHON").unwrap();
    let venv = Path::new(&python).parent().unwrap().display();
    shell.keep(format!(
        "export PATH='{venv}':$PATH PYTHONDONTWRITEBYTECODE=1"
    ));
    let script = repository("examples/python-meter/meter.py");
    std::os::unix::fs::symlink(script, shell.path("meter.py")).unwrap();
    let mut dev = shell.start("gridseal dev --dir dev 2>dev.log");
    assert_eq!(dev.line().await, "ready");
    shell.keep(shell.run("grep ^export dev.log").await);

    let [first @ .., list] = page.commands::<4>("A meter in Python");
    shell.paste(first).await;
    let readings = "2026-01-01T00:00:00Z ... 509 ... 2026-01-01T00:30:00Z ... 453";
    shell.soon_prints(list, readings).await;
    dev.stop().await;
}
