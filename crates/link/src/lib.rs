//! Links between services. Batches go up one at a time, each answered once it is on disk;
//! commands, their withdrawals and meters' receipts come down whenever there are any.

mod accept;
mod answers;
mod arrivals;
mod dial;
mod doorbells;
pub mod mailbox;
mod receipts;
pub mod withdrawals;

use std::time::Duration;

use gridseal_api::v1::Role;
use gridseal_api::{Error, Result};
use gridseal_protocol::Certificate;
use gridseal_runtime::Node;

pub use accept::{Intake, server};
pub use arrivals::NoticeArrivals;
pub use dial::Uplink;
pub use doorbells::{Doorbell, Doorbells};
pub use mailbox::Mailbox;
pub use receipts::Receipts;

/// The most that one batch should hold. gRPC refuses a message of more than 4 MiB.
pub const BATCH_BYTES: usize = 512 << 10;

/// Enough for a line of 9.6 kbit/s that the directory shares.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);

/// About 20 kB of commands, so that on a slow link a receipt does not wait long behind them.
const COMMANDS_PER_MESSAGE: usize = 100;
const COMMANDS_PER_PAGE: usize = 1000;
/// Each look for news of commands reads all that wait, so it is followed by this many times its own length of rest.
const REST_FACTOR: u32 = 4;

/// The link's certificate must name the same service as the TLS connection around it.
fn check_peer(node: &Node, certificate: &Certificate, role: Role, name: &str) -> Result<()> {
    if role.entity() != Some(certificate.entity()) || certificate.name() != name {
        return Err(Error::Denied(format!(
            "the link's certificate does not name {role}/{name}, as TLS does"
        )));
    }
    if node.revocations().contains(certificate.serial()) {
        return Err(revoked());
    }
    Ok(())
}

fn revoked() -> Error {
    Error::Denied("the link's certificate is revoked".into())
}

fn decode<M: prost::Message + Default>(bytes: &[u8]) -> Result<M> {
    M::decode(bytes)
        .map_err(|error| Error::Invalid(format!("a link message cannot be read: {error}")))
}
