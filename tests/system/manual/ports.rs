//! Connecting and swapping a meter, and docs/ports.md.

use super::{Page, private_dev, running_system};
use crate::ports::frames::{self, AUTH_KEY, KEY};
use crate::support::eventually;
use crate::support::p1::{Cable, telegrams};

#[tokio::test]
#[ignore = "needs root"]
async fn connecting_a_meter() {
    let (mut page, mut shell) = (Page::task("connect-a-meter"), running_system().await);
    let port = private_dev(&mut shell, "meter-dev").join("ttyUSB0");

    let [inspect] = page.commands("Try the port");
    let cable = Cable::plug(&port);
    let play = async move {
        cable
            .play(frames::sml_frame(&frames::sml_messages(1234)))
            .await
    };
    tokio::join!(shell.prints(inspect, "SML ... Import 1.234 kWh"), play);
    for heading in ["Add the meter", "Enrol it"] {
        page.follow(&mut shell, heading).await;
    }
    let cable = Cable::plug(&port);
    page.follow(&mut shell, "Run the agent").await;
    cable.play(telegrams([7])).await;
    let list = "gridseal readings list flat-1";
    shell.soon_prints(list, "import register").await;
    assert!(page.finish(&mut shell).await.contains("register"));
    shell.stop("gridseal-meter run").await;
    drop(cable);

    let before = shell.run(list).await.lines().count();
    let cable = Cable::plug(&port);
    Page::task("swap-a-meter").finish(&mut shell).await;
    cable.play(telegrams([9])).await;
    eventually("the new computer reports", async || {
        shell.run(list).await.lines().count() > before
    })
    .await;
    shell.stop("gridseal-meter run").await;

    shell.write("keys", &format!("{KEY}\n{AUTH_KEY}\n"));
    let capture = frames::encrypted(0x30, &frames::dlms_list(5));
    std::fs::write(shell.path("capture.bin"), capture).unwrap();
    let [protect, inspect] = Page::open("docs/ports.md").commands("Keys");
    shell.run(protect).await;
    shell.prints(inspect, "Import 0.005 kWh").await;
}
