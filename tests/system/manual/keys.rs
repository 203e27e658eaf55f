//! docs/keys.md

use super::{Page, running_system};

#[tokio::test]
#[ignore = "needs root"]
async fn keys() {
    let (mut page, shell) = (Page::open("docs/keys.md"), running_system().await);
    let [prepare, activate, status, retire] = page.commands("Rotation");
    shell.prints(prepare, "stage prepared").await;
    shell.soon_prints(activate, "stage activated").await;
    shell.prints(status, "next_key_set 1").await;
    shell.soon_prints(retire, "stage steady key_set 1").await;
}
