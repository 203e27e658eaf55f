//! docs/ports.md

use super::{Page, enrol, private_dev, running_system};
use crate::ports::frames::{self, AUTH_KEY, KEY};
use crate::support::p1::{Cable, telegrams};

#[tokio::test]
#[ignore = "needs root"]
async fn connecting_a_meter() {
    let (mut page, mut shell) = (Page::open("docs/ports.md"), running_system().await);
    enrol(&shell, "meter", "flat-1").await;
    let port = private_dev(&mut shell, "meter-dev").join("ttyUSB0");

    let [inspect, run] = page.commands("Connecting a meter");
    let cable = Cable::plug(&port);
    let play = async move {
        cable
            .play(frames::sml_frame(&frames::sml_messages(1234)))
            .await
    };
    tokio::join!(shell.prints(inspect, "SML ... Import 1.234 kWh"), play);
    let (cable, agent) = (Cable::plug(&port), shell.start(run));
    cable.play(telegrams([7])).await;
    shell
        .soon_prints("gridseal readings list flat-1", "import register")
        .await;
    agent.stop().await;

    shell.write("keys", &format!("{KEY}\n{AUTH_KEY}\n"));
    let capture = frames::encrypted(0x30, &frames::dlms_list(5));
    std::fs::write(shell.path("capture.bin"), capture).unwrap();
    let [protect, inspect] = page.commands("Keys");
    shell.run(protect).await;
    shell.prints(inspect, "Import 0.005 kWh").await;
}
