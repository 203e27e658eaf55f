//! Rotating the CA's keys.

use super::{Page, running_system};

#[tokio::test]
#[ignore = "needs root"]
async fn keys() {
    let mut shell = running_system().await;
    Page::task("rotate-the-keys").finish(&mut shell).await;
}
