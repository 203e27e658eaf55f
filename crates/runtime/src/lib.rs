//! What every service shares: settings, an identity that renews itself, mutual TLS with roles,
//! limits, the directory, the audit log and a clean stop. [`Node`] ties them together.

pub mod audit;
mod backoff;
pub mod client;
mod database;
pub mod directory;
pub mod identity;
pub mod invitation;
mod node;
mod operations;
mod options;
mod peer;
pub mod process;
mod replicas;
mod revocations;
pub mod secret;
pub mod server;
pub mod settings;
mod sweep;
pub mod telemetry;
mod tls;

pub use backoff::Backoff;
pub use database::DatabaseOptions;
pub use node::{Node, Outlet, ResponseStream};
pub use operations::Operations;
pub use options::{JoinOptions, ServiceOptions, TokenOptions, default_port};
pub use peer::{Peer, spiffe_uri};
pub use revocations::Revocations;
