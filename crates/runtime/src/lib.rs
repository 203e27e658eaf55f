//! What every service shares: flags, an identity that renews itself, mutual TLS with roles,
//! limits, the directory, the audit log and a clean stop. [`Node`] ties them together.

pub mod audit;
mod database;
pub mod directory;
pub mod identity;
pub mod invitation;
mod node;
mod operations;
mod options;
mod replicas;
mod revocations;
pub mod seal_key;
pub mod secret;
pub mod server;
mod sweep;
pub mod telemetry;

pub use database::DatabaseOptions;
pub use node::{Node, Outlet, ResponseStream};
pub use operations::Operations;
pub use options::{JoinOptions, ServiceOptions, default_port};
pub use revocations::Revocations;
