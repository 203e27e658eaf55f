//! docs/meter.md, and pairing a home device.

use super::{Page, enrol, private_dev, running_system};
use crate::support::Shell;
use crate::support::modem::{Modem, air};

const SUMMARY: &str = "gridseal readings summary flat-1";

#[tokio::test]
#[ignore = "needs root"]
async fn the_meter_agent() {
    let (mut page, mut shell) = (Page::open("docs/meter.md"), running_system().await);
    enrol(&shell, "meter", "flat-1").await;

    let readings = "start,import_kWh\n2024-01-01T00:00Z,0.5\n2024-01-01T00:30Z,0.25\n";
    shell.write("readings.csv", readings);
    let [once, simulate] = page.commands("Running");
    shell.run(once).await;
    shell.soon_prints(SUMMARY, "readings 2 import_wh 750").await;
    let agent = shell.start(simulate);
    let list = "gridseal readings list flat-1";
    shell.soon_prints(list, "export").await;
    agent.stop().await;

    transports(&mut page, &mut shell).await;

    Page::task("pair-a-home-device").finish(&mut shell).await;
    shell.soon_prints(list, "32 import register ... 1250").await;

    shell.paste(page.block("Alarms")).await;
    shell.soon_prints("gridseal alarms list", "tamper").await;
    shell.stop("gridseal-meter run").await;
}

/// The station and the meter are two machines, each with its own /dev/ttyUSB0.
async fn transports(page: &mut Page, shell: &mut Shell) {
    let [gateway, agent] = page.commands("Transports");
    shell.stop("serve gateway").await;
    let (station, airs) = (private_dev(shell, "station-dev"), [air(), air()]);
    let plug_in = |n| Modem::plug_in(&airs[n], station.join(format!("ttyUSB{n}")), false);
    let _modems = [0, 1].map(plug_in);
    shell.start_job(gateway);

    let home = private_dev(shell, "meter-dev");
    let agent = format!("env GRIDSEAL_POLL_INTERVAL=200ms {}", agent.command);
    for air in &airs {
        let _modem = Modem::plug_in(air, home.join("ttyUSB0"), false);
        let agent = shell.start(&agent);
        let send = "gridseal command send flat-1 read-now --wait";
        shell.prints(send, "state executed").await;
        agent.stop().await;
    }
}
