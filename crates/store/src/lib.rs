//! Everything that touches the disk: transactions that are durable when they return, queues,
//! key files and backups. Each carries a [`Format`], and a newer one is refused.

#[cfg(feature = "api")]
mod api;
pub mod backup;
mod buffer;
mod claim;
mod disk;
mod encrypted;
mod error;
pub mod file;
mod format;
mod overlay;
pub mod passphrase;
pub mod postgres;
mod queue;
mod redo;
mod store;
mod table;
mod txn;
mod vault;
mod writer;

pub use claim::{Claim, Written};
pub use disk::exists;
pub use error::Error;
pub use format::Format;
pub use queue::Queue;
pub use store::Store;
pub use table::{Span, Table, key, name_in};
pub use txn::Txn;
