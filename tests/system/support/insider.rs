use clap::Parser;
use gridseal_api::v1::Role;
use gridseal_runtime::{JoinOptions, Node};
use gridseal_store::{Format, Store};
use tokio_util::sync::CancellationToken;

use super::System;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    join: JoinOptions,
}

/// The keys of the service `name` in the test's hands, as if that service had been captured.
pub(crate) async fn insider(system: &System, role: Role, name: &str) -> Node {
    system
        .cli(&format!("backup {name} --output {name}.captured"))
        .succeeds()
        .await;
    system
        .cli(&format!("restore {name}.captured --dir captured-{name}"))
        .succeeds()
        .await;
    let format = Format {
        kind: format!("{role} store").leak(),
        version: 1,
    };
    let store = Store::open(&system.path(&format!("captured-{name}")), format, 1 << 20).unwrap();
    Node::join(
        store,
        role,
        &Flags::parse_from(["test"]).join,
        "",
        CancellationToken::new(),
    )
    .await
    .unwrap()
}
