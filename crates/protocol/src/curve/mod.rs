//! P-256 keys.

mod keys;

pub use keys::{PublicKey, SecretKey};
pub(crate) use keys::{hash_to_scalar, parse_scalar};
