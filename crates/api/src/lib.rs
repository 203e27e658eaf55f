//! Gridseal's gRPC API: the generated code, its conversions, and the errors that it reports.

mod alarm;
mod command;
pub mod details;
mod error;
pub mod names;
pub mod paging;
mod placement;
mod profile;
mod reading;
mod role;
mod series;
pub mod time;
mod token;
mod trust;

pub use error::{Error, Result};
pub use gridseal_protocol::credential::RENEWAL_CONTEXT;
pub use token::hash_secret;
pub use trust::draw_serial;

/// The messages, clients and servers of `proto/gridseal/v1`.
#[allow(clippy::all, unreachable_pub)]
pub mod v1 {
    tonic::include_proto!("gridseal.v1");
}

/// The most revocations in one call. Each call has every service fetch the whole list anew.
pub const MAX_REVOCATIONS: usize = 10_000;

/// The encoded descriptors of the whole API.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

macro_rules! redact_debug {
    ($($message:ident),*) => {$(
        impl std::fmt::Debug for v1::$message {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($message)).finish_non_exhaustive()
            }
        }
    )*};
}
redact_debug!(
    JoinToken,
    EnrollRequest,
    StationSecrets,
    MeterProfile,
    StationAccess
);
