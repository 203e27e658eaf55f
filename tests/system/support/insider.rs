//! A test in a service's place, with its keys.

use clap::Parser;
use gridseal_api::v1::Role;
use gridseal_runtime::{JoinOptions, Node};
use gridseal_store::Store;
use tokio_util::sync::CancellationToken;

use super::System;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    join: JoinOptions,
}

/// What the running service `name` has stored by now.
pub(super) async fn store_of(system: &System, role: Role, name: &str) -> Store {
    let dir = format!("captured-{:x}", rand::random::<u64>());
    if !system.databases.contains_key(name) {
        system
            .cli("restore --dir")
            .arg(&dir)
            .arg(system.back_up(name).await)
            .succeeds()
            .await;
    }
    system.store(role, name, &dir)
}

/// The keys of the service `name` in the test's hands, as if that service had been captured.
pub(crate) async fn insider(system: &System, role: Role, name: &str) -> Node {
    Node::join(
        store_of(system, role, name).await,
        role,
        &Flags::parse_from(["test"]).join,
        "",
        CancellationToken::new(),
    )
    .await
    .unwrap()
    .unwrap()
}
